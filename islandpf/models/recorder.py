"""The graph on which a model's own method is called. If it grows too large, it knows which line did that."""

import sys
import traceback
from collections import Counter
from collections.abc import Sequence
from types import FrameType

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Count, Scope, Turn
from islandpf.compiler.graph import Graph
from islandpf.compiler.nodes import Node
from islandpf.compiler.validation import MAX_DEPTH, MAX_NODES, MAX_NUMBERS, TooManyNumbers, TooManyOperations, validate
from islandpf.models.faults import Refused, line_among

_HOPELESS = 10 * MAX_NODES
"""Nodes that nothing comes to depend on do not count, so recording goes on for a while beyond the limit."""


class Recorder(Graph):
    """If `rehearsed`, the body of each loop is called once more beforehand. That should make no difference."""

    def __init__(self, rehearsed: bool = False) -> None:
        super().__init__()
        self._rehearsed = rehearsed
        self._operations, self._numbers = Counter[str](), Counter[str]()

    def constant(self, values: Floats) -> int:
        if len(values) > MAX_NUMBERS:
            raise Refused(f"{_line() or 'with its arrays'}, {TooManyNumbers()}".lstrip())
        return super().constant(values)

    def repeat(self, count: Count, start: int, turn: Turn) -> int:
        def twice(index: int, carried: int) -> int:
            turn(index, carried)
            self.scope = Scope()
            return int(turn(index, carried))

        return super().repeat(count, start, twice if self._rehearsed else turn)

    def _append(self, node: Node) -> int:
        if len(self.nodes) > MAX_DEPTH // 2 or node.width * MAX_NODES > MAX_NUMBERS:
            self._operations[line := _line()] += 1
            self._numbers[line] += node.width * (node.op != "table")
        if len(self.nodes) > _HOPELESS:
            raise self._blamed(TooManyOperations(f"the model goes far beyond the limit of {MAX_NODES:,} operations"))
        return super()._append(node)

    def check_limits(self, nodes: Sequence[Node]) -> None:
        """Of the nodes that are kept."""
        try:
            if self._operations:
                validate(nodes, (), MAX_NUMBERS, MAX_NUMBERS)
        except (TooManyOperations, TooManyNumbers) as error:
            raise self._blamed(error) from None

    def _blamed(self, error: TooManyOperations | TooManyNumbers) -> Refused:
        line = (self._numbers if isinstance(error, TooManyNumbers) else self._operations).most_common(1)[0][0]
        return Refused(f"mostly{line}, {error}" if line else str(error))


def _line() -> str:
    """The user's, among the calls that `dynamics` has made."""
    frames: list[tuple[FrameType, int]] = []
    for frame, line in traceback.walk_stack(sys._getframe()):
        if frame.f_globals.get("__name__") == "islandpf.models.dynamics":
            return line_among(reversed(frames))
        frames.append((frame, line))
    return ""
