"""The algebra that records: an expression becomes a list of nodes, which is data and can cross a network.

Every number in a model, parameters included, becomes a `constant` node whose values are handed to the
compiled code at run time. No rewrite here looks at those values, so changing them compiles nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler import eager, tables
from islandpf.compiler.algebra import Algebra, Count, Noise, Scope, Source, Turn
from islandpf.compiler.nodes import Node, interpret
from islandpf.compiler.validation import width_of


class Graph(Algebra):
    """A term is the position of a node."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.tables: dict[str, Floats] = {}
        self.scope = Scope()
        self._loop: tuple[int, ...] = ()
        """The innermost that is being recorded, if any."""
        self._known: dict[Node, int] = {}

    def constant(self, values: Floats) -> int:
        return self._append(Node("constant", len(values), values=tuple(values.tolist())))

    def table(self, values: Floats) -> int:
        if len(values) <= tables.LARGEST_INLINE:
            return self.constant(values)
        digest, self.tables[digest] = tables.hold(values)
        return self._add(Node("table", len(values), table=digest))

    def read(self, source: Source, start: int, width: int) -> int:
        return self._add(Node(source, width, numbers=(start,)))

    def noise(self, kind: Noise, width: int) -> int:
        return self._add(Node(kind, width, self._loop, (self.scope.draw(kind, width),)))

    def repeat(self, count: Count, start: int, turn: Turn) -> int:
        around, scope, width = self._loop, self.scope, self.nodes[start].width
        loop = self._append(Node("loop", 1, (count.term, *around), (scope.loops,)))
        carry = self._append(Node("carry", width, (loop, start)))
        self._loop, self.scope = (loop,), Scope()
        try:
            following = turn(loop, carry)
            scope.add_loop(count, self.scope)
        finally:
            self._loop, self.scope = around, scope
        return self._append(Node("repeat", width, (carry, following)))

    def apply(self, op: str, operands: Sequence[int], numbers: Sequence[int] = ()) -> int:
        nodes = [self.nodes[operand] for operand in operands]
        if all(node.op in ("constant", "table") for node in nodes):
            columns = [(self.tables[node.table] if node.table else np.array(node.values))[:, None] for node in nodes]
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
        width = width_of(op, [node.width for node in nodes], numbers)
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
        if node not in self._known:
            self._known[node] = self._append(node)
        return self._known[node]

    def _append(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1


def computing(algebra: Algebra, state: Any, held: tables.Tables) -> Callable[[Node, list[Any]], Any]:
    """How to compute a node in an algebra, from a term for the state."""

    def compute(node: Node, operands: list[Any]) -> Any:
        match node.op:
            case "constant":
                return algebra.constant(np.array(node.values))
            case "table":
                return algebra.table(held[node.table])
            case "state":
                return algebra.apply("take", [state], range(node.numbers[0], node.numbers[0] + node.width))
            case "given":
                return algebra.read("given", node.numbers[0], node.width)
            case "normal" | "uniform":
                return algebra.noise("normal" if node.op == "normal" else "uniform", node.width)
        return algebra.apply(node.op, operands, node.numbers)

    return compute


def replay(
    nodes: Sequence[Node], algebra: Algebra, state: Any, held: tables.Tables, known: Sequence[Any] = ()
) -> list[Any]:
    """The nodes' terms in an algebra. Those of the first nodes may be `known`."""
    return interpret(nodes, computing(algebra, state, held), lambda _, *loop: algebra.repeat(*loop), known)
