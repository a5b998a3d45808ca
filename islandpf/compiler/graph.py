"""The algebra that records: an expression becomes a list of nodes, which is data and can cross a network.

Every number in a model, parameters included, becomes a `constant` node whose values are handed to the
compiled code at run time. No rewrite here looks at those values, so changing them compiles nothing.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler import eager
from islandpf.compiler.algebra import Algebra, Noise, Source
from islandpf.compiler.operations import ELEMENTWISE
from islandpf.errors import ModelError

MAX_NODES = 4000
MAX_DEPTH = 1000
MAX_NUMBERS = 1 << 22
"""The most numbers that all the nodes of a graph may stand for, per particle."""


class Node(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """An operation on earlier nodes. A leaf's `numbers` hold its first row among the inputs or draws."""

    op: str
    width: int
    operands: tuple[int, ...] = ()
    numbers: tuple[int, ...] = ()
    values: tuple[float, ...] = ()


class Graph(Algebra):
    """A term is the position of a node."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.drawn = {"normal": 0, "uniform": 0}
        self._known: dict[Node, int] = {}

    def constant(self, values: Floats) -> int:
        self.nodes.append(Node("constant", len(values), values=tuple(values.tolist())))
        return len(self.nodes) - 1

    def read(self, source: Source, start: int, width: int) -> int:
        return self._add(Node(source, width, numbers=(start,)))

    def noise(self, kind: Noise, width: int) -> int:
        self.drawn[kind] += width
        return self._add(Node(kind, width, numbers=(self.drawn[kind] - width,)))

    def apply(self, op: str, operands: Sequence[int], numbers: Sequence[int] = ()) -> int:
        nodes = [self.nodes[operand] for operand in operands]
        if all(node.op == "constant" for node in nodes):
            columns = [np.array(node.values)[:, None] for node in nodes]
            folded = eager.evaluate(op, columns, numbers)[:, 0]
            if op != "lookup" or not np.isnan(folded).any():  # One that is off its table stays, to be named.
                return self.constant(folded)
        if op == "concat" and len(operands) == 1:
            return operands[0]
        if op == "take" and (shorter := self._shorter_take(operands[0], numbers)) is not None:
            return shorter
        # A scale is often an exponential, whose density would otherwise pay for a logarithm and a division.
        match nodes[0].op, op:
            case "exp", "log":
                return nodes[0].operands[0]
            case "exp", "nonnegative":
                return operands[0]
            case "exp", "reciprocal":
                return self.apply("exp", [self.apply("negative", nodes[0].operands)])
        width = _width_of(op, [node.width for node in nodes], numbers)
        return self._add(Node(op, width, tuple(operands), tuple(numbers)))

    def _shorter_take(self, operand: int, indices: Sequence[int]) -> int | None:
        """Reach through packing and unpacking, which would otherwise split one loop into several."""
        node, first = self.nodes[operand], indices[0]
        if tuple(indices) == tuple(range(first, first + len(indices))):
            if len(indices) == node.width:
                return operand
            if node.op in ("state", "given"):
                return self._add(Node(node.op, len(indices), numbers=(node.numbers[0] + first,)))
        if node.op == "take":
            return self.apply("take", node.operands, [node.numbers[index] for index in indices])
        if node.op == "concat":
            start, low, high = 0, min(indices), max(indices)
            for part in node.operands:
                if start <= low and high < start + self.nodes[part].width:
                    return self.apply("take", [part], [index - start for index in indices])
                start += self.nodes[part].width
        return None

    def _add(self, node: Node) -> int:
        position = self._known.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            self.nodes.append(node)
        return position


def _width_of(op: str, widths: Sequence[int], numbers: Sequence[int]) -> int:
    """The width of an operation's result, or 0 if the operation is malformed."""
    match op, widths, numbers:
        case _, _, [] if op in ELEMENTWISE and len(widths) == ELEMENTWISE[op].arity:
            return max(widths) if set(widths) <= {1, max(widths)} else 0
        case "take", [width], [_, *_] if min(numbers) >= 0 and max(numbers) < width:
            return len(numbers)
        case "concat", _, []:
            return sum(widths)
        case "lookup", [table, 1], [columns] if columns > 0 and table % columns == 0:
            return columns
        case "matmul", [left, right], [p, q, r] if q > 0 and (left, right) == (p * q, q * r):
            return p * r
        case "cholesky", [width], [m] if m > 0 and width == m * m:
            return width
        case "solve", [factor, right], [m] if (factor, right) == (m * m, m):
            return m
    return 0


def replay(nodes: Sequence[Node], algebra: Algebra, state: Any, terms: list[Any]) -> None:
    """Compute the nodes in an algebra, from a term for the state. `terms` gets one for each that it still lacks."""
    for node in nodes[len(terms) :]:
        match node.op:
            case "constant":
                term = algebra.constant(np.array(node.values))
            case "state":
                term = algebra.apply("take", [state], range(node.numbers[0], node.numbers[0] + node.width))
            case "given":
                term = algebra.read("given", node.numbers[0], node.width)
            case "normal" | "uniform":
                term = algebra.noise("normal" if node.op == "normal" else "uniform", node.width)
            case _:
                term = algebra.apply(node.op, [terms[operand] for operand in node.operands], node.numbers)
        terms.append(term)


def pruned(nodes: Sequence[Node], roots: Iterable[int]) -> tuple[tuple[Node, ...], dict[int, int]]:
    """The nodes that the roots depend on, and the new position of each."""
    needed = set(roots)
    for position in reversed(range(len(nodes))):
        if position in needed:
            needed.update(nodes[position].operands)
    moved = {old: new for new, old in enumerate(sorted(needed))}
    kept = (
        msgspec.structs.replace(nodes[old], operands=tuple(moved[operand] for operand in nodes[old].operands))
        for old in moved
    )
    return tuple(kept), moved


def validate(nodes: Sequence[Node], states: int, step_width: int) -> None:
    """Refuse a graph that is malformed or too large. Generated code checks no index, and relies on this."""
    mend = "write the model with vectors instead of Python loops, or make it smaller"
    if len(nodes) > MAX_NODES:
        raise ModelError(f"the model has {len(nodes):,} operations and the limit is {MAX_NODES:,}; {mend}")
    depths: list[int] = []
    limits = {"state": states, "given": step_width, "normal": MAX_NUMBERS, "uniform": MAX_NUMBERS}
    for position, node in enumerate(nodes):
        if not all(0 <= operand < position for operand in node.operands):
            sound = False
        elif node.op == "constant":
            sound = len(node.values) == node.width and not node.operands
        elif node.op in limits:
            sound = len(node.numbers) == 1 and 0 <= node.numbers[0] <= limits[node.op] - node.width
            sound = sound and not node.operands
        else:
            sound = _width_of(node.op, [nodes[i].width for i in node.operands], node.numbers) == node.width
        if not sound or node.width < 1:
            raise ModelError(f"node {position} of the model's graph is malformed; trace the model again")
        depths.append(1 + max((depths[operand] for operand in node.operands), default=0))
    if max(depths, default=0) > MAX_DEPTH:
        raise ModelError(f"the model nests {max(depths):,} operations and the limit is {MAX_DEPTH:,}; {mend}")
    if sum(node.width for node in nodes) > MAX_NUMBERS:
        raise ModelError(f"the model computes more than {MAX_NUMBERS:,} numbers per particle; make it smaller")
