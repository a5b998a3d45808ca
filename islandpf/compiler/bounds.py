"""Keep a lookup off its table from going unnoticed.

It gives NaN, which arithmetic passes on to where the filter finds it. A comparison would swallow it. So beside each
node that follows from a lookup goes a *fault*: not zero where the node's value rests on an entry that does not exist.
The branch that `where` passes over is no fault, so a model may guard its own index.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from islandpf.compiler.algebra import Algebra, Count, Turn
from islandpf.compiler.eager import axes
from islandpf.compiler.graph import computing, replay
from islandpf.compiler.nodes import Node, interpret
from islandpf.compiler.operations import COMPARISONS, ELEMENTWISE
from islandpf.compiler.tables import Tables
from islandpf.compiler.values import Value, apply, constant


class _Checked(NamedTuple):
    value: Value
    fault: Any = None
    swallowed: bool = False
    """Whether the value may be a number even where there is a fault."""

    @property
    def term(self) -> Any:
        return apply("where", self.fault, np.nan, self.value).term if self.swallowed else self.value.term


def strict(nodes: Sequence[Node], algebra: Algebra, state: Any, tables: Tables, roots: Sequence[int]) -> dict[int, Any]:
    """Replay a graph. The term of each root is made NaN wherever a lookup behind it was off its table."""
    if not any(node.op == "lookup" for node in nodes):
        terms = replay(nodes, algebra, state, tables)
        return {root: terms[root] for root in roots}
    plain, looked_up = computing(algebra, state, tables), list[bool]()
    for node in nodes:
        looked_up.append(node.op == "lookup" or any(looked_up[operand] for operand in node.operands))

    def compute(node: Node, operands: list[_Checked]) -> _Checked:
        value = Value(algebra, plain(node, [operand.value.term for operand in operands]), (node.width,))
        if node.op != "lookup" and all(operand.fault is None for operand in operands):
            return _Checked(value)
        swallows = node.op in (*COMPARISONS, "power") or (node.op == "where" and operands[0].fault is not None)
        swallowed = swallows or any(operand.swallowed for operand in operands)
        return _Checked(value, _fault(node, operands).broadcast_to(value.dims), swallowed)

    def repeat(position: int, count: Count, start: _Checked, turn: Turn) -> _Checked:
        """A fault goes from one turn to the next as a NaN."""

        def carried(term: Any) -> _Checked:
            value = Value(algebra, term, start.value.dims)
            return _Checked(value, apply("not_equal", value, value).typed(value.dtype) if looked_up[position] else None)

        def checked_turn(index: Any, term: Any) -> Any:
            return turn(_Checked(Value(algebra, index, (1,))), carried(term)).term

        return carried(algebra.repeat(Count(count.term.term, count.fixed), start.term, checked_turn))

    checked = interpret(nodes, compute, repeat)
    return {root: checked[root].term for root in roots}


def _fault(node: Node, checked: list[_Checked]) -> Any:
    algebra = checked[0].value.algebra
    operands: list[Any] = [one.value for one in checked]
    faults = [constant(algebra, 0.0) if one.fault is None else one.fault for one in checked]
    if node.op == "where":
        test, yes, no = operands
        return faults[0] * (yes != no) + apply("where", test, faults[1], faults[2])
    if node.op == "multiply":  # A mask guards as well as a branch does.
        (a, b), (of_a, of_b) = operands, faults
        return of_a * ((b != 0) + of_b) + of_b * (a != 0)
    if node.op in (*ELEMENTWISE, "interp", "slope"):
        return sum(faults[1:], faults[0])
    if node.op == "lookup":
        table, *indices = operands
        total = sum(faults[2:], faults[1])
        if checked[0].fault is not None:
            terms = [faults[0].term, *(index.term for index in indices)]
            total = total + Value(algebra, algebra.apply("lookup", terms, node.numbers), (node.width,))
        lengths = axes(table.width, node.numbers)
        inside = ((index >= 0) & (index < length) for index, length in zip(indices, lengths, strict=True))
        return np.where(functools.reduce(np.logical_and, inside), total, 1.0)
    whole = [fault.broadcast_to(operand.dims) for fault, operand in zip(faults, operands, strict=True)]
    if node.op in ("take", "concat"):
        return Value(algebra, algebra.apply(node.op, [fault.term for fault in whole], node.numbers), (node.width,))
    return sum(np.sum(fault) for fault in whole)
