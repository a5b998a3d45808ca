"""The order in which generated code computes a graph's nodes, and where it keeps them.

A node *varies* if it depends on a particle's state or noise. Those that do not are computed once a step, in the array
`shared`. The others are computed in rows of the work space, in *passes* over a block of particles. Elementwise nodes
of one width share a pass, and a node is stored only if another pass reads it: a model of scalars takes a single pass.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from islandpf.compiler.nodes import OUTSIDE, Node, scopes
from islandpf.compiler.operations import ELEMENTWISE
from islandpf.compiler.validation import TABLE_PLACES
from islandpf.kernels.samplers import SAMPLERS

ON_ROWS = ("matmul", "cholesky", "solve", "repeat", *SAMPLERS)
"""These have loops of their own, from stored operands to a stored result."""

_MEMO_TURNS, _MEMO_NUMBERS = 1024, 1 << 16


class Pass(NamedTuple):
    """Those of a scope run in the order of their fields."""

    scope: int
    varies: bool
    stage: int
    width: int
    scalar: bool = False
    """What LLVM cannot vectorise has a pass of its own, lest it hold up the rest."""


class Copy(NamedTuple):
    """Write a node to a place that is part of a concatenation, of a loop's carry or of the outputs."""

    node: int
    place: int


@dataclass
class Loop:
    stage: int = 0
    """In the scope around it: the first at which all that it reads is ready."""
    noise: list[int] = field(default_factory=list)
    exported: dict[int, None] = field(default_factory=dict)
    """Its nodes that do not vary and are read by some that do."""
    memo: int = 0
    """Where those are kept for the blocks after the first: how many turns are known, and then each turn's numbers."""
    memo_turns: int = 0


class Schedule:
    def __init__(
        self, nodes: Sequence[Node], outputs: Sequence[int], inputs: int, step_width: int, drawn: dict[str, int]
    ) -> None:
        self.nodes, self.scope = nodes, scopes(nodes)
        self.passes: defaultdict[Pass, list[int | Copy]] = defaultdict(list)
        self.loops: defaultdict[int, Loop] = defaultdict(Loop)
        self.home: list[Pass] = []
        self.place: dict[int, int] = {}
        self.index_table: dict[int, int] = {}
        self.arguments: dict[int, list[int]] = {}
        """For each sampler's node, the first row of each operand, at the node's own width."""
        self.shared = [0.0] * step_width
        self.functions: dict[str, int] = {}
        """Where `shared` is to hold the address of each sampler that is called."""
        self.tables: dict[str, int] = {}
        """The same for each table."""
        self._starts = {"given": 0, "state": 0, "normal": inputs, "uniform": inputs + drawn["normal"]}
        first_output = inputs + drawn["normal"] + drawn["uniform"]
        self.rows = first_output + sum(nodes[output].width for output in outputs)
        packing = ("concat", "carry", "repeat")
        self._read_whole = {operand for node in nodes if node.op not in packing for operand in node.operands}
        for position in range(len(nodes)):
            self.home.append(self._schedule(position))
            if nodes[position].op in ON_ROWS:
                self._store(position)
        self._pack(outputs, first_output, OUTSIDE, varies=True)

    def _schedule(self, position: int) -> Pass:
        node, scope = self.nodes[position], self.scope[position]
        varies = node.op in ("state", "normal", "uniform", "carry") or any(self.home[i].varies for i in node.operands)
        if node.op in ("loop", "carry", "normal", "uniform") or not node.operands:
            self.place[position] = self._place_of_source(position)
            return Pass(scope, varies, -1, node.width)
        if node.op == "repeat":
            return self._end_loop(position)
        if node.op in SAMPLERS:
            return self._schedule_sampler(position)
        if node.op == "concat":
            if position not in self._read_whole:
                return Pass(scope, varies, 0, node.width)
            self.place[position] = self._allot(node.width, varies)
            return Pass(scope, varies, self._pack(node.operands, self.place[position], scope, varies), node.width)
        if node.op == "take" and node.width > 1:
            self.index_table[position] = self._share(node.numbers)
        if node.op in ELEMENTWISE:
            scalar, streamed = not ELEMENTWISE[node.op].vectorises, node.operands
        else:
            streamed = node.operands[TABLE_PLACES.get(node.op, len(node.operands)) :]
            scalar = any(self.home[index].varies for index in streamed)
        return self._join(position, node.operands, streamed, Pass(scope, varies, 0, node.width, scalar and varies))

    def _place_of_source(self, position: int) -> int:
        """Of a node that no pass computes."""
        node, scope = self.nodes[position], self.scope[position]
        if node.op == "constant":
            return self._share(node.values)
        if node.op == "table":
            return self.tables.setdefault(node.table, self._allot(1, varies=False))
        if scope == OUTSIDE:
            return self._starts[node.op] + node.numbers[0]
        place, loop = self._allot(node.width, varies=node.op != "loop"), self.loops[scope]
        if node.op == "loop":
            self._read_from(node.operands[0], Pass(scope, True, 0, 1))
        elif node.op == "carry":
            loop.stage = self._pack(node.operands[1:], place, self.around(scope), varies=True) + 1
        else:
            loop.noise.append(position)
            self._call(node.op)
        return place

    def around(self, loop: int) -> int:
        """The scope in which a loop lies."""
        return (*self.nodes[loop].operands, OUTSIDE)[1]

    def _end_loop(self, position: int) -> Pass:
        """What is carried on may overwrite the carry only when every pass has read it; if it can, in the last one."""
        node, scope = self.nodes[position], self.scope[self.nodes[position].operands[0]]
        loop, place = self.loops[scope], self.place[node.operands[0]]
        last = max((one for one in self.passes if one.scope == scope and one.varies), default=Pass(scope, True, 0, 1))
        on_rows = any(isinstance(task, int) and self.nodes[task].op in ON_ROWS for task in self.passes[last])
        self.place[position] = place
        for part in self._parts(node.operands[1:]):
            width = self.nodes[part].width
            where = last if width == last.width == 1 and not on_rows else Pass(scope, True, last.stage + 1, width)
            self.passes[where].append(Copy(part, place))
            self._read_from(part, where)
            place += width
        if self.around(scope) == OUTSIDE and (numbers := sum(self.nodes[i].width for i in loop.exported)):
            loop.memo_turns = min(_MEMO_TURNS, _MEMO_NUMBERS // numbers)
            loop.memo = self._allot(1 + loop.memo_turns * numbers, varies=False)
        home = Pass(self.scope[position], True, loop.stage, node.width)
        self.passes[home].append(position)
        return home

    def _schedule_sampler(self, position: int) -> Pass:
        """It reads whole rows, so an operand that the particles or the components share is first spread over some."""
        node, self.arguments[position] = self.nodes[position], []
        anywhere, stage = Pass(self.scope[position], True, 0, node.width), 0
        for operand in node.operands:
            if self.home[operand].varies and self.nodes[operand].width == node.width:
                self._read_from(operand, anywhere._replace(stage=-2))
                place, ready = self.place[operand], self._ready(operand, anywhere, streamed=False)
            else:
                place = self._allot(node.width, varies=True)
                ready = self._join(Copy(operand, place), [operand], [operand], anywhere).stage + 1
            self.arguments[position].append(place)
            stage = max(stage, ready)
        self._call(node.op)
        self.passes[anywhere._replace(stage=stage)].append(position)
        return anywhere._replace(stage=stage)

    def _ready(self, operand: int, kind: Pass, streamed: bool) -> int:
        """The first stage at which a pass of this kind can use an operand."""
        home = self.home[operand]
        if (home.scope, home.varies) != (kind.scope, kind.varies):
            return 0
        computed_in_pass = home.stage >= 0 and self.nodes[operand].op not in (*ON_ROWS, "concat")
        return home.stage + (not (streamed and computed_in_pass and home == kind._replace(stage=home.stage)))

    def _join(self, task: int | Copy, operands: Sequence[int], streamed: Sequence[int], kind: Pass) -> Pass:
        """Put a task in the earliest pass of its kind. It reads only its own component of the `streamed` operands."""
        whole = operands[: len(operands) - len(streamed)]
        where = kind._replace(stage=max(self._ready(operand, kind, operand not in whole) for operand in operands))
        self.passes[where].append(task)
        for operand in operands:
            self._read_from(operand, where)
        return where

    def _read_from(self, operand: int, reader: Pass) -> None:
        home, inner = self.home[operand], reader.scope
        if home == reader:
            return
        self._store(operand)
        if home.scope != OUTSIDE and not home.varies and home.stage >= 0 and (reader.varies or inner != home.scope):
            self.loops[home.scope].exported[operand] = None
        if home.varies and inner != home.scope:
            while self.around(inner) != home.scope:
                inner = self.around(inner)
            self.loops[inner].stage = max(self.loops[inner].stage, home.stage + 1)

    def _parts(self, nodes: Sequence[int]) -> Iterator[int]:
        for position in nodes:
            node = self.nodes[position]
            yield from self._parts(node.operands) if node.op == "concat" else [position]

    def _pack(self, nodes: Sequence[int], place: int, scope: int, varies: bool) -> int:
        """Copy nodes end to end, and return the stage by which that is done."""
        stage = 0
        for part in self._parts(nodes):
            home, width = self.home[part], self.nodes[part].width
            kind = Pass(scope, varies, 0, width, home.scalar and home.scope == scope)
            stage, place = max(stage, self._join(Copy(part, place), [part], [part], kind).stage), place + width
        return stage

    def _call(self, function: str) -> None:
        self.functions.setdefault(function, self._allot(1, varies=False))

    def _store(self, position: int) -> None:
        if position not in self.place:
            self.place[position] = self._allot(self.nodes[position].width, self.home[position].varies)

    def _allot(self, width: int, varies: bool) -> int:
        if not varies:
            return self._share([0.0] * width)
        self.rows += width
        return self.rows - width

    def _share(self, values: Sequence[float]) -> int:
        self.shared.extend(values)
        return len(self.shared) - len(values)
