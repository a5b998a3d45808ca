"""The widths that operations give, and the check of a whole graph. Generated code checks no index, and relies on it."""

import math
from collections.abc import Sequence

from islandpf.compiler.algebra import Untraceable, check_turns
from islandpf.compiler.nodes import OUTSIDE, Node, fixed_count, scopes
from islandpf.compiler.operations import ELEMENTWISE
from islandpf.compiler.tables import MAX_ENTRIES
from islandpf.errors import ModelError

MAX_NODES = 4000
MAX_DEPTH = 1000
MAX_NUMBERS = 1 << 22
"""The most numbers that all the nodes of a graph may stand for, per particle. Tables do not count."""
MAX_NESTED_LOOPS = 4
MAX_AXES = 8

TABLE_PLACES = {"lookup": 1, "interp": 2, "slope": 2}
"""How many of an operation's first operands may be tables."""


class TooManyOperations(ModelError):
    def __init__(self, finding: str) -> None:
        super().__init__(f"{finding}; in place of a Python loop, use step.substeps for time, or else vectors")


class TooManyNumbers(ModelError):
    def __init__(self) -> None:
        super().__init__(
            f"the model computes more than {MAX_NUMBERS:,} numbers per particle; read a large array with ipf.lookup, "
            "ipf.interpolate or np.interp, or make the model smaller"
        )


def width_of(op: str, widths: Sequence[int], numbers: Sequence[int]) -> int:
    """The width of an operation's result, or 0 if the operation is malformed."""
    match op, widths, numbers:
        case _, _, [] if op in ELEMENTWISE and len(widths) == ELEMENTWISE[op].arity:
            return _common(widths)
        case "take", [width], [_, *_] if min(numbers) >= 0 and max(numbers) < width:
            return len(numbers)
        case "concat", _, []:
            return sum(widths)
        case "lookup", [table, *indices], [columns, *_] if len(indices) == len(numbers) <= MAX_AXES:
            sound = min(numbers) > 0 and table % math.prod(numbers) == 0 and 1 in (columns, _common(indices))
            return sound * columns * _common(indices)
        case "interp" | "slope", [xs, ys, width], [] if xs == ys:
            return width
        case "matmul", [left, right], [p, q, r] if q > 0 and (left, right) == (p * q, q * r):
            return p * r
        case "cholesky", [width], [m] if m > 0 and width == m * m:
            return width
        case "solve", [factor, right], [m] if (factor, right) == (m * m, m):
            return m
        case "loop", [1] | [1, 1], [ordinal] if 0 <= ordinal < MAX_NUMBERS:
            return 1
        case "carry", [1, width], []:
            return width
        case "repeat", [carry, following], [] if carry == following:
            return carry
    return 0


def _common(widths: Sequence[int]) -> int:
    return max(widths) if set(widths) <= {1, max(widths)} else 0


def validate(nodes: Sequence[Node], roots: Sequence[int], states: int, step_width: int) -> None:
    """Refuse a graph that is malformed or too large."""
    if len(nodes) > MAX_NODES:
        raise TooManyOperations(f"the model has {len(nodes):,} operations and the limit is {MAX_NODES:,}")
    depths: list[int] = []
    limits = {"state": states, "given": step_width, "normal": MAX_NUMBERS, "uniform": MAX_NUMBERS}
    for position, node in enumerate(nodes):
        earlier = all(0 <= operand < position for operand in node.operands)
        if not (earlier and node.width > 0 and _is_sound(node, [nodes[i] for i in node.operands], limits)):
            raise _malformed(f"node {position}")
        depths.append(1 + max((depths[operand] for operand in node.operands), default=0))
    if not all(root in range(len(nodes)) and nodes[root].op != "table" for root in roots):
        raise _malformed("a result")
    if max(depths, default=0) > MAX_DEPTH:
        raise TooManyOperations(f"the model nests {max(depths):,} operations and the limit is {MAX_DEPTH:,}")
    if sum(node.width for node in nodes if node.op != "table") > MAX_NUMBERS:
        raise TooManyNumbers
    _validate_loops(nodes, roots)


def _malformed(what: str) -> ModelError:
    return ModelError(f"{what} of the model's graph is malformed; trace the model again")


def _is_sound(node: Node, operands: list[Node], limits: dict[str, int]) -> bool:
    kinds = [operand.op for operand in operands]
    if "table" in kinds[TABLE_PLACES.get(node.op, 0) :] or (node.op == "table") != bool(node.table):
        return False
    if len(node.values) != node.width * (node.op == "constant"):
        return False
    if node.op in ("constant", "table"):
        return not operands and node.width <= MAX_ENTRIES and len(node.table) in (0, 64)
    if node.op in limits:
        in_range = len(node.numbers) == 1 and 0 <= node.numbers[0] <= limits[node.op] - node.width
        return in_range and (not kinds or (kinds == ["loop"] and node.op in ("normal", "uniform")))
    if width_of(node.op, [operand.width for operand in operands], node.numbers) != node.width:
        return False
    match node.op:
        case "interp" | "slope":
            return set(kinds[:2]) <= {"constant", "table"}
        case "loop":
            return kinds[1:] in ([], ["loop"])
        case "carry" | "repeat":
            return kinds[0] == ("loop" if node.op == "carry" else "carry")
    return True


def _validate_loops(nodes: Sequence[Node], roots: Sequence[int]) -> None:
    """Each opens with its one carry, inside the loop that it names, and has a count that the particles share."""
    try:
        scope = scopes(nodes, roots)
    except Untraceable:
        raise _malformed("a loop") from None
    varies: list[bool] = []
    within: list[int] = []
    for position, node in enumerate(nodes):
        varies.append(node.op in ("state", "normal", "uniform", "carry") or any(varies[i] for i in node.operands))
        sound = True
        if node.op == "loop":
            count, following = nodes[node.operands[0]], nodes[position + 1]
            whole = all(value >= 1 and value % 1 == 0 for value in count.values)
            sound = whole and not varies[-1] and list(node.operands[1:]) == within[-1:] and following.op == "carry"
            within.append(position)
            if len(within) > MAX_NESTED_LOOPS:
                raise ModelError(f"substeps nest at most {MAX_NESTED_LOOPS} deep; merge some")
            if sound:
                check_turns(math.prod(fixed_count(nodes, loop) or 1 for loop in within))
        elif node.op == "carry":
            sound = node.operands[0] == position - 1 != scope[node.operands[1]]
        elif node.op == "repeat":
            within.pop()
        elif node.op in ("normal", "uniform"):
            sound = [scope[position]] == (within[-1:] or [OUTSIDE])
        if not sound:
            raise _malformed("a loop")
