"""Keep a lookup off its table from going unnoticed.

It gives NaN, which arithmetic passes on to where the filter finds it. A comparison would swallow it. So beside each
node that follows from a lookup goes a *fault*: not zero where the node's value rests on an entry that does not exist.
The branch that `where` passes over is no fault, so a model may guard its own index.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from islandpf.compiler.algebra import Algebra
from islandpf.compiler.graph import Node
from islandpf.compiler.operations import COMPARISONS, ELEMENTWISE
from islandpf.compiler.values import Value, apply, constant


def strict(nodes: Sequence[Node], terms: Sequence[Any], algebra: Algebra, roots: Sequence[int]) -> dict[int, Any]:
    """The term of each root, made NaN wherever a lookup behind it was off its table."""
    values = [Value(algebra, term, (node.width,)) for node, term in zip(nodes, terms, strict=True)]
    faults: dict[int, Any] = {}
    swallowed: set[int] = set()
    for position, node in enumerate(nodes):
        behind = [faults.get(operand) for operand in node.operands]
        if node.op == "lookup" or any(fault is not None for fault in behind):
            operands = [values[operand] for operand in node.operands]
            own = [constant(algebra, 0.0) if fault is None else fault for fault in behind]
            faults[position] = _fault(node, operands, own).broadcast_to((node.width,))
            swallows = node.op in (*COMPARISONS, "power") or (node.op == "where" and behind[0] is not None)
            if swallows or swallowed.intersection(node.operands):
                swallowed.add(position)
    return {
        root: apply("where", faults[root], np.nan, values[root]).term if root in swallowed else terms[root]
        for root in roots
    }


def _fault(node: Node, operands: list[Any], faults: list[Any]) -> Any:
    if node.op == "where":
        test, yes, no = operands
        return faults[0] * (yes != no) + apply("where", test, faults[1], faults[2])
    if node.op == "multiply":  # A mask guards as well as a branch does.
        (a, b), (of_a, of_b) = operands, faults
        return of_a * ((b != 0) + of_b) + of_b * (a != 0)
    if node.op in ELEMENTWISE:
        return sum(faults[1:], faults[0])
    whole = [fault.broadcast_to(operand.dims) for fault, operand in zip(faults, operands, strict=True)]
    algebra = operands[0].algebra
    if node.op in ("take", "concat"):
        return Value(algebra, algebra.apply(node.op, [fault.term for fault in whole], node.numbers), (node.width,))
    if node.op == "lookup":
        table, index = operands
        entry = Value(algebra, algebra.apply("lookup", [whole[0].term, index.term], node.numbers), (node.width,))
        return np.where((index >= 0) & (index < len(table) // node.width), entry + faults[1], 1.0)
    return sum(np.sum(fault) for fault in whole)
