"""A graph as data: a list of nodes, each an operation on earlier ones. Besides those of `algebra`, there are:

    constant, table    numbers that all particles share, as `values` or by the digest `table`
    state, given       a stretch of the inputs, from row numbers[0]
    normal, uniform    draws, from number numbers[0] of their scope on; inside a loop, that is their operand
    loop               (count) or (count, the loop around it): the number of the turn
    carry              (loop, start): what the turn begins with
    repeat             (carry, next): what is carried after the last turn

A node lies inside the innermost loop that it depends on. So what does not change between turns is computed once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import msgspec

from islandpf.compiler.algebra import Count, Turn, Untraceable

OUTSIDE = -1
"""The scope of a node that is in no loop. Any other scope is the position of its `loop` node."""


class Node(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    op: str
    width: int
    operands: tuple[int, ...] = ()
    numbers: tuple[int, ...] = ()
    values: tuple[float, ...] = ()
    table: str = ""


def scopes(nodes: Sequence[Node], roots: Iterable[int] = ()) -> list[int]:
    """Of each node. Raises `Untraceable` if one of them, or a root, is wanted after its loop has ended."""
    found: list[int] = []
    within = [OUTSIDE]
    for position, node in enumerate(nodes):
        own = [found[operand] for operand in node.operands]
        if not set(own) <= set(within) or (node.op == "repeat" and own[0] != within[-1]):
            raise _leak()
        if node.op == "loop":
            within.append(position)
        elif node.op == "repeat":
            within.pop()
        found.append(within[-1] if node.op in ("loop", "repeat") else max(own, default=OUTSIDE))
    if len(within) > 1 or any(found[root] != OUTSIDE for root in roots):
        raise _leak()
    return found


def _leak() -> Untraceable:
    return Untraceable(
        "it keeps a value from inside step.substeps; to take one out, put it in the state of the substeps"
    )


def interpret(
    nodes: Sequence[Node],
    compute: Callable[[Node, list[Any]], Any],
    repeat: Callable[[int, Count, Any, Turn], Any],
    known: Sequence[Any] = (),
) -> list[Any]:
    """A term for each node, after those that are `known`. Inside a loop, it is that of the last turn.

    `compute` makes a node's term from its operands', and `repeat` runs the loop that ends at a position.
    """
    terms, members = [*known, *[None] * (len(nodes) - len(known))], defaultdict(list)
    new = range(len(known), len(nodes))
    scope = scopes(nodes) if any(nodes[position].op == "loop" for position in new) else [OUTSIDE] * len(nodes)
    for position in new:
        if nodes[position].op not in ("loop", "carry"):
            members[scope[position]].append(position)

    def run(loop: int) -> None:
        for position in members[loop]:
            node = nodes[position]
            terms[position] = (
                looped(position) if node.op == "repeat" else compute(node, [terms[i] for i in node.operands])
            )

    def looped(position: int) -> Any:
        carry, following = nodes[position].operands
        loop, start = nodes[carry].operands

        def turn(index: Any, carried: Any) -> Any:
            terms[loop], terms[carry] = index, carried
            run(loop)
            return terms[following]

        return repeat(position, Count(terms[nodes[loop].operands[0]], fixed_count(nodes, loop)), terms[start], turn)

    run(OUTSIDE)
    return terms


def fixed_count(nodes: Sequence[Node], loop: int) -> int | None:
    count = nodes[nodes[loop].operands[0]]
    return int(count.values[0]) if count.op == "constant" else None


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


def fingerprints(nodes: Sequence[Node]) -> list[int]:
    """For each node, a hash of what it computes, in whatever order its graph was made."""
    found: list[int] = []
    for node in nodes:
        bare = msgspec.structs.replace(node, operands=tuple(found[operand] for operand in node.operands))
        found.append(hash(msgspec.msgpack.encode(bare)))
    return found
