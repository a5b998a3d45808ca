"""Forward differentiation: an algebra that carries a tangent beside every term, and records both in a graph."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Algebra, Count, Noise, Source, Turn, Untraceable
from islandpf.compiler.fixed_noise import DrawRows
from islandpf.compiler.graph import Graph
from islandpf.compiler.operations import COMPARISONS
from islandpf.compiler.values import Value, apply, constant, joined, read

_FLAT = (*COMPARISONS, "sign", "floor", "ceil", "rint", "trunc", "floor_divide")

# From the result and the operands, the slope along each operand. Where two are equal, each gets half.
_SLOPES: dict[str, Callable[..., Sequence[Any]]] = {
    "divide": lambda r, a, b: (1 / b, -r / b),
    "reciprocal": lambda r, x: (-r * r,),
    "minimum": lambda r, a, b: (0.5 + 0.5 * np.sign(b - a), 0.5 + 0.5 * np.sign(a - b)),
    "maximum": lambda r, a, b: (0.5 + 0.5 * np.sign(a - b), 0.5 + 0.5 * np.sign(b - a)),
    "exp": lambda r, x: (r,),
    "expm1": lambda r, x: (r + 1,),
    "log": lambda r, x: (1 / x,),
    "log1p": lambda r, x: (1 / (1 + x),),
    "sin": lambda r, x: (np.cos(x),),
    "cos": lambda r, x: (-np.sin(x),),
    "tan": lambda r, x: (1 + r * r,),
    "absolute": lambda r, x: (np.sign(x),),
    "sqrt": lambda r, x: (0.5 / r,),
    "cbrt": lambda r, x: (1 / (3 * r * r),),
    "power": lambda r, a, b: (np.where(b == 0, 0.0, b * a ** (b - 1)), np.where(r == 0, 0.0, r * np.log(a))),
    "remainder": lambda r, a, b: (1.0, -(a // b)),
    "erf": lambda r, x: (2 / np.sqrt(np.pi) * np.exp(-x * x),),
    "erfc": lambda r, x: (-2 / np.sqrt(np.pi) * np.exp(-x * x),),
    "log_ndtr": lambda r, x: (np.exp(-0.5 * x * x - r) / np.sqrt(2 * np.pi),),
    "sinh": lambda r, x: (np.cosh(x),),
    "cosh": lambda r, x: (np.sinh(x),),
    "tanh": lambda r, x: (1 - r * r,),
    "arcsin": lambda r, x: (1 / np.sqrt(1 - x * x),),
    "arccos": lambda r, x: (-1 / np.sqrt(1 - x * x),),
    "arctan": lambda r, x: (1 / (1 + x * x),),
    "arctan2": lambda r, y, x: [np.where(part == 0, 0.0, part / (x * x + y * y)) for part in (x, -y)],
    "arcsinh": lambda r, x: (1 / np.sqrt(x * x + 1),),
    "arccosh": lambda r, x: (1 / np.sqrt(x * x - 1),),
    "arctanh": lambda r, x: (1 / (1 - x * x),),
}


class Dual(NamedTuple):
    value: Value
    tangent: Any = None
    """None stands for zero."""
    is_noise: bool = False
    """A normal draw's value is zero, so the slope of its scale does not count, even where that is infinite."""


class Differentiating(Algebra):
    """At zero noise. After the `states` rows of the state, the inputs hold its tangent, and then that of each draw."""

    def __init__(self, graph: Graph, states: int) -> None:
        self._graph, self._states, self._draws = graph, states, DrawRows(graph, 2 * states)

    def constant(self, values: Floats) -> Dual:
        return Dual(constant(self._graph, values))

    def table(self, values: Floats) -> Dual:
        return Dual(Value(self._graph, self._graph.table(values), values.shape))

    def read(self, source: Source, start: int, width: int) -> Dual:
        tangent = read(self._graph, source, self._states + start, (width,)) if source == "state" else None
        return Dual(read(self._graph, source, start, (width,)), tangent)

    def noise(self, kind: Noise, width: int) -> Dual:
        if kind == "uniform":
            raise Untraceable("its noise is not Gaussian")
        tangent = Value(self._graph, self._draws.take(width), (width,))
        return Dual(constant(self._graph, np.zeros(width)), tangent, is_noise=True)

    def repeat(self, count: Count, start: Dual, turn: Turn) -> Dual:
        """The tangent is carried after the value."""
        graph, width = self._graph, start.value.width

        def packed(dual: Dual) -> Any:
            return joined([dual.value, self._tangent(dual)]).term

        def unpacked(term: Any) -> Dual:
            both = Value(graph, term, (2 * width,))
            return Dual(both[:width], both[width:])

        def dual_turn(index: Any, carried: Any) -> Any:
            return packed(turn(Dual(Value(graph, index, (1,))), unpacked(carried)))

        return unpacked(self._draws.repeat(Count(count.term.value.term, count.fixed), packed(start), dual_turn))

    def _tangent(self, dual: Dual) -> Any:
        return constant(self._graph, np.zeros(dual.value.width)) if dual.tangent is None else dual.tangent

    def apply(self, op: str, operands: Sequence[Dual], numbers: Sequence[int] = ()) -> Dual:
        def linear(*values: Any) -> Value:
            term = self._graph.apply(op, [value.term for value in values], numbers)
            return Value(self._graph, term, (self._graph.nodes[term].width,))

        values = [operand.value for operand in operands]
        result, tangents = linear(*values), [operand.tangent for operand in operands]
        # A Cholesky factor is only ever a scale of noise.
        if op in (*_FLAT, "cholesky") or all(tangent is None for tangent in tangents):
            return Dual(result)
        if op == "lookup":
            return Dual(result, None if tangents[0] is None else linear(tangents[0], *values[1:]))
        if op == "interp":
            slope = self._graph.apply("slope", [value.term for value in values])
            return Dual(result, Value(self._graph, slope, result.dims) * tangents[2])
        whole = list(map(self._tangent, operands))
        if op in ("add", "subtract", "negative", "take", "concat"):
            terms = [linear(*whole)]
        elif op == "where":
            terms = [linear(values[0], *whole[1:])]
        elif op == "nonnegative":
            terms = whole
        elif op in ("multiply", "matmul"):
            a, b = operands
            terms = [] if a.tangent is None or b.is_noise else [linear(a.tangent, b.value)]
            terms += [] if b.tangent is None or a.is_noise else [linear(a.value, b.tangent)]
        elif op in _SLOPES:
            pairs = zip(_SLOPES[op](result, *values), tangents, strict=True)
            terms = [apply("where", tangent, slope * tangent, 0.0) for slope, tangent in pairs if tangent is not None]
        else:
            raise Untraceable(f"{op} has no derivative here")
        return Dual(result, sum(terms[1:], terms[0]).broadcast_to(result.dims) if terms else None)
