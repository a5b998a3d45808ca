"""Single machine operations that numba has no name for."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from islandpf.arrays import Floats

DOUBLE, WORD = ir.DoubleType(), ir.IntType(64)
STACK_DOUBLES = 256


def instruction(result: Any, *operands: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn `emit(builder, *values)`, which writes LLVM IR, into a function for kernels to call."""

    def decorate(emit: Callable[..., Any]) -> Callable[..., Any]:
        typed = result(*operands), lambda context, builder, signature, values: emit(builder, *values)
        # numba reads an intrinsic's number of operands off its Python signature.
        typers = {
            0: lambda context: typed,
            1: lambda context, a: typed,
            2: lambda context, a, b: typed,
            3: lambda context, a, b, c: typed,
            6: lambda context, a, b, c, d, e, f: typed,
        }
        typer = typers[len(operands)]
        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        function: Callable[..., Any] = intrinsic(typer)
        return function

    return decorate


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Emit a call of one of LLVM's own intrinsics."""
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


@instruction(types.int64, types.float64)
def as_bits(builder: Any, x: Any) -> Any:
    """The 64 bits of a double."""
    return builder.bitcast(x, WORD)


@instruction(types.float64, types.int64)
def as_float(builder: Any, bits: Any) -> Any:
    """The double with these 64 bits."""
    return builder.bitcast(bits, DOUBLE)


@instruction(types.int64, types.int64, types.int64)
def shift_down(builder: Any, bits: Any, places: Any) -> Any:
    """Shift right, filling with zeros. It spares us uint64, which numba mixes with int64 into floats."""
    return builder.lshr(bits, places)


@instruction(types.int64, types.int64, types.int64)
def wrapping_add(builder: Any, a: Any, b: Any) -> Any:
    """a + b modulo 2^64. numba's own operators let LLVM assume that they never overflow."""
    return builder.add(a, b)


@instruction(types.int64, types.int64, types.int64)
def wrapping_multiply(builder: Any, a: Any, b: Any) -> Any:
    """a b modulo 2^64."""
    return builder.mul(a, b)


@instruction(types.int64, types.int64)
def lowest_bit(builder: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return builder.cttz(bits, ir.IntType(1)(0))


@instruction(types.float64, types.float64, types.float64, types.float64)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once."""
    return call_llvm(builder, "llvm.fma.f64", DOUBLE, a, b, c)


@instruction(types.float64, types.boolean, types.float64, types.float64)
def choose(builder: Any, condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no`, without a branch."""
    return builder.select(condition, yes, no)


@instruction(types.CPointer(types.float64), types.int64)
def pointer(builder: Any, address: Any) -> Any:
    """The doubles at an address."""
    return builder.inttoptr(address, DOUBLE.as_pointer())


@instruction(types.CPointer(types.float64))
def stack_doubles(builder: Any) -> Any:
    """Room for `STACK_DOUBLES` doubles, until the calling function returns."""
    room = cgutils.alloca_once(builder, DOUBLE, size=STACK_DOUBLES, zfill=False)
    room.align = 64
    return room


@instruction(types.int64, *[types.int64] * 6)
def call_address(builder: Any, address: Any, *words: Any) -> Any:
    """Call the C function at an address, which takes five 64-bit words and returns one."""
    return builder.call(builder.inttoptr(address, ir.FunctionType(WORD, [WORD] * 5).as_pointer()), words)


def _polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, unrolled, on a tuple of coefficients that starts with the constant term."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *lower, total = cgutils.unpack_tuple(builder, values[1])
        for coefficient in reversed(lower):
            total = call_llvm(builder, "llvm.fma.f64", DOUBLE, total, values[0], coefficient)
        return total

    return types.float64(types.float64, coefficients), emit


def _matrix_at(context: Any, address: Any, rows: Any, columns: Any) -> Any:
    """The C-ordered matrix of doubles at an address. `numba.carray` would need reference counts."""
    kind = types.float64[:, ::1]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, data = (
            context.make_array(kind)(context, builder),
            builder.inttoptr(values[0], DOUBLE.as_pointer()),
        )
        strides = [builder.mul(values[2], WORD(8)), WORD(8)]
        context.populate_array(array, data=data, shape=values[1:], strides=strides, itemsize=WORD(8), meminfo=None)
        return array._getvalue()

    return kind(types.int64, types.int64, types.int64), emit


matrix_at: Callable[[int, int, int], Floats] = intrinsic(_matrix_at)
polynomial: Callable[[float, tuple[float, ...]], float] = intrinsic(_polynomial)
