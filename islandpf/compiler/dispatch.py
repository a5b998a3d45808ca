"""What a NumPy call on a value comes to: graph operations with NumPy's types, or else plain arrays."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from islandpf.compiler import functions, reductions, scipy_special
from islandpf.compiler.algebra import Algebra, Untraceable
from islandpf.compiler.functions import entry as entry
from islandpf.compiler.functions import with_entries as with_entries
from islandpf.compiler.operations import ELEMENTWISE
from islandpf.compiler.values import BOOL, FLOAT, Value, apply, lift

_FUNCTIONS = functions.FUNCTIONS | reductions.FUNCTIONS
_BITWISE = (np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert)


def call_function(algebra: Algebra, function: Any, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    if isinstance(out := options.get("out"), Value):
        out[...] = function(*inputs, **_without(options, "out"))
        return out
    return _compiled_or_plain(algebra, _FUNCTIONS.get(function), function, inputs, options)


def call_ufunc(algebra: Algebra, ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    out = options["out"][0] if "out" in options and ufunc.nout == 1 else None
    if isinstance(out, Value) or (out is not None and out.dtype == object):
        result = lift(algebra, getattr(ufunc, method)(*inputs, **_without(options, "out", "where")))
        return _assigned(out, np.where(options["where"], result, out) if "where" in options else result)
    compiled: Callable[..., Any] | None = None
    if ufunc in functions.UFUNCS or (ufunc.__name__ in ELEMENTWISE and ufunc is getattr(np, ufunc.__name__, None)):
        if method == "__call__" and not options:
            return _compiled_or_plain(algebra, functools.partial(_typed, ufunc), ufunc, inputs, options)
        compiled = reductions.ufunc_method(ufunc, method)
    elif algebra.count is None and method == "__call__" and (special := scipy_special.find(ufunc)):
        inputs, compiled = [lift(algebra, thing).typed(FLOAT) for thing in inputs], special
    return _compiled_or_plain(
        algebra, compiled, ufunc if method == "__call__" else getattr(ufunc, method), inputs, options
    )


def _without(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in names}


def _assigned(out: Any, result: Any) -> Any:
    """As for `x += y`."""
    if isinstance(out, Value) and not out.is_array:
        return result
    if isinstance(out, Value) and not np.can_cast(result.dtype, out.dtype, "same_kind"):
        out.dtype = result.dtype  # NumPy would refuse, where release 0.1.0 kept the fractions.
    out[...] = result if isinstance(out, Value) else np.asarray(result)
    return out


def _compiled_or_plain(
    algebra: Algebra, compiled: Callable[..., Any] | None, plain: Any, inputs: Sequence[Any], options: dict[str, Any]
) -> Any:
    try:
        if compiled is None:
            raise Untraceable(f"it calls {plain.__name__}, which is not among the compiled operations")
        try:
            return compiled(*inputs, **options)
        except TypeError:
            if _accepts(compiled, inputs, options):
                raise
            raise Untraceable(f"it calls {plain.__name__} with arguments that do not compile") from None
    except Untraceable:
        if algebra.count is None:
            raise
    return _on_blocks(plain, inputs, options)


def _accepts(function: Callable[..., Any], inputs: Sequence[Any], options: dict[str, Any]) -> bool:
    try:
        inspect.signature(function).bind(*inputs, **options)
    except TypeError:
        return False
    return True


def _on_blocks(function: Any, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Call a function on plain arrays of all the particles. What it writes into one goes back into its value."""
    lent: list[tuple[Value, Any]] = []

    def plain(thing: Any) -> Any:
        if isinstance(thing, list | tuple):
            return type(thing)(map(plain, thing))
        if isinstance(thing, Value):
            lent.append((thing, thing := thing.numbers()))
        return thing

    result = function(*plain(inputs), **{name: plain(value) for name, value in options.items()})
    for value, block in [
        pair for pair in lent if pair[0].is_array and pair[0].numbers().tobytes() != pair[1].tobytes()
    ]:
        value[...] = block
    return result


def _typed(ufunc: np.ufunc, *inputs: Any) -> Any:
    """A ufunc's result, computed on floats and then given the type and the layout that NumPy gives it."""
    algebra = next(thing.algebra for thing in inputs if isinstance(thing, Value))
    operands = [thing if type(thing) in (int, float) else lift(algebra, thing) for thing in inputs]
    kinds: list[Any] = [thing.dtype if isinstance(thing, Value) else type(thing) for thing in operands]
    dtype = _result_type(ufunc, *kinds)
    if ufunc in _BITWISE and not all(map(_is_truth, inputs)):
        raise Untraceable(f"it calls {ufunc.__name__} on numbers, and that compiles for truth values only")
    if dtype == BOOL and ufunc is np.add:
        if any(thing.boxed for thing in inputs if isinstance(thing, Value)):
            raise Untraceable("it adds truth values that were put in a plain array or a list; join them with np.stack")
        ufunc = np.logical_or
    floats = [v.typed(FLOAT) if isinstance(v, Value) and v.dtype != FLOAT else v for v in operands]
    result = functions.UFUNCS[ufunc](*floats) if ufunc in functions.UFUNCS else apply(ufunc.__name__, *floats)
    if dtype.kind in "iu":
        if ufunc in (np.floor_divide, np.remainder):
            result = apply("where", floats[1], result, 0.0)
        result = (result if ufunc is np.reciprocal else result.typed(np.dtype(int))).converted(dtype)
    result = result.converted(dtype) if dtype == BOOL and ufunc is np.matmul else result.typed(dtype)
    return result if ufunc is np.matmul else functions.laid_out_as_operands(result, operands)


def _is_truth(thing: Any) -> bool:
    if isinstance(thing, Value):
        return thing.dtype == BOOL
    plain = np.asarray(thing)
    return plain.dtype == BOOL or (plain.dtype.kind in "iu" and bool(np.isin(plain, (0, 1)).all()))


@functools.cache
def _result_type(ufunc: np.ufunc, *kinds: Any) -> np.dtype[Any]:
    """What NumPy refuses, such as the difference of two truth values, is done on floats."""
    try:
        return ufunc.resolve_dtypes((*kinds, None))[-1]
    except TypeError:
        return FLOAT
