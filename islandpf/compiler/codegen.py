"""Turn a graph into the source of one function, with the calling convention of `kernels.blocks`.

A node *varies* if it depends on a particle's state or noise. Those that do not are computed once a step,
into `s`. The others are computed in rows of `w`, with the particles along the innermost loop. Elementwise
nodes of one width share a loop, and a node is stored only if another loop reads it: a model of scalars
becomes a single loop. Vectors are loops too, so the source does not grow with their length.

The source is made of the templates in this file, those in `operations`, and integers.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import ZERO_COLUMN, ZERO_PIVOT
from islandpf.compiler.graph import Graph, Node, pruned
from islandpf.compiler.operations import ELEMENTWISE
from islandpf.kernels.blocks import STRIDE
from islandpf.kernels.samplers import SAMPLERS

_HEADER = f"""\
import math
import numpy as np
from islandpf.kernels import maths, special
from islandpf.kernels.bits import call_address, choose, fma, pointer

def program(work, shared, count, key, first):
    w, s, n = pointer(work), pointer(shared), (count + {STRIDE - 1}) & -{STRIDE}
"""

_L1_DOUBLES = 3072  # Three quarters of a 32 KiB cache.
_ON_ROWS = ("matmul", "cholesky", "solve", *SAMPLERS)
"""These have loops of their own, from stored operands to a stored result."""


@dataclass(frozen=True)
class Generated:
    """A program's source, and the shape and contents of the memory that it expects."""

    source: str
    block: int
    pitch: int
    rows: int
    normals: int
    uniforms: int
    shared: Floats
    samplers: dict[str, int]
    """Where `shared` is to hold the address of each that is called."""


class _Loop(NamedTuple):
    varies: bool
    stage: int
    width: int


class _Copy(NamedTuple):
    """Write a node to a place that is part of a concatenation or of the outputs."""

    node: int
    place: int


def generate(graph: Graph, outputs: Sequence[int], inputs: int, step_width: int) -> Generated:
    """The program that fills the output rows with these nodes, end to end."""
    nodes, moved = pruned(graph.nodes, outputs)
    schedule = _Schedule(nodes, [moved[output] for output in outputs], inputs, step_width, graph.drawn)
    block = min(max(_L1_DOUBLES // schedule.rows // 32 * 32, 64), 512)
    pitch = block + 8  # Rows a power of two apart would fight for the same cache sets.
    source = _Writer(schedule, pitch).source()
    normals, uniforms = graph.drawn["normal"], graph.drawn["uniform"]
    return Generated(
        source, block, pitch, schedule.rows, normals, uniforms, np.array(schedule.shared), schedule.samplers
    )


class _Schedule:
    """Which loop computes each node, and where those that outlive their loop are kept."""

    def __init__(
        self, nodes: Sequence[Node], outputs: Sequence[int], inputs: int, step_width: int, drawn: dict[str, int]
    ) -> None:
        self.nodes = nodes
        self.loops: defaultdict[_Loop, list[int | _Copy]] = defaultdict(list)
        self.home: list[_Loop] = []
        self.place: dict[int, int] = {}
        self.index_table: dict[int, int] = {}
        self.samplers: dict[str, int] = {}
        self.arguments: dict[int, list[int]] = {}
        """For each sampler's node, the first row of each operand, at the node's own width."""
        self.shared = [0.0] * step_width
        self._starts = {"given": 0, "state": 0, "normal": inputs, "uniform": inputs + drawn["normal"]}
        first_output = inputs + drawn["normal"] + drawn["uniform"]
        self.rows = first_output + sum(nodes[output].width for output in outputs)
        self._read_whole = {operand for node in nodes if node.op != "concat" for operand in node.operands}
        for position in range(len(nodes)):
            self._schedule(position)
        self._pack(outputs, first_output, varies=True)

    def _schedule(self, position: int) -> None:
        node = self.nodes[position]
        varies = node.op in ("state", "normal", "uniform") or any(self.home[i].varies for i in node.operands)
        if node.op in SAMPLERS:
            self._schedule_sampler(position)
            return
        if not node.operands:
            self.home.append(_Loop(varies, -1, node.width))
            self.place[position] = self._share(node.values) if node.values else self._starts[node.op] + node.numbers[0]
            return
        if node.op == "concat":
            self.home.append(_Loop(varies, 0, node.width))
            if position in self._read_whole:
                self._store(position)
                stage = self._pack(node.operands, self.place[position], varies)
                self.home[position] = _Loop(varies, stage, node.width)
            return
        self.home.append(self._join(position, node.operands, varies, node.width, node.op in ELEMENTWISE))
        if node.op == "take" and node.width > 1:
            self.index_table[position] = self._share(node.numbers)
        if node.op in _ON_ROWS:
            self._store(position)

    def _schedule_sampler(self, position: int) -> None:
        """It reads whole rows, so an operand that the particles or the components share is first spread over some."""
        node, stage, self.arguments[position] = self.nodes[position], 0, []
        for operand in node.operands:
            if self.home[operand].varies and self.nodes[operand].width == node.width:
                self._store(operand)
                place, ready = self.place[operand], self.home[operand].stage
            else:
                place, self.rows = self.rows, self.rows + node.width
                ready = self._join(_Copy(operand, place), [operand], True, node.width, True).stage
            self.arguments[position].append(place)
            stage = max(stage, ready + 1)
        self.home.append(_Loop(True, stage, node.width))
        self.loops[self.home[position]].append(position)
        self._store(position)
        if node.op not in self.samplers:
            self.samplers[node.op] = self._share([0.0])

    def _join(self, task: int | _Copy, operands: Sequence[int], varies: bool, width: int, fuses: bool) -> _Loop:
        """Put a task in the earliest loop in which its operands are ready."""

        def ready(operand: int) -> int:
            home, op = self.home[operand], self.nodes[operand].op
            if home.varies != varies:
                return 0
            in_a_register = fuses and home.width == width and home.stage >= 0 and op not in (*_ON_ROWS, "concat")
            return home.stage + (not in_a_register)

        loop = _Loop(varies, max(map(ready, operands)), width)
        self.loops[loop].append(task)
        for operand in operands:
            if self.home[operand] != loop:
                self._store(operand)
        return loop

    def _pack(self, parts: Sequence[int], place: int, varies: bool) -> int:
        """Copy nodes end to end, and return the stage by which that is done."""
        stage = 0
        for part in parts:
            node = self.nodes[part]
            if node.op == "concat":
                stage = max(stage, self._pack(node.operands, place, varies))
            else:
                stage = max(stage, self._join(_Copy(part, place), [part], varies, node.width, True).stage)
            place += node.width
        return stage

    def _store(self, position: int) -> None:
        if position in self.place:
            return
        if self.home[position].varies:
            self.place[position] = self.rows
            self.rows += self.nodes[position].width
        else:
            self.place[position] = self._share([0.0] * self.nodes[position].width)

    def _share(self, values: Sequence[float]) -> int:
        self.shared.extend(values)
        return len(self.shared) - len(values)


class _Writer:
    """Writes a schedule's loops. Reads of `s` go before the loop over particles, which LLVM cannot know to do."""

    def __init__(self, schedule: _Schedule, pitch: int) -> None:
        self._schedule, self._pitch = schedule, pitch
        self._lines: list[str] = []
        self._hoisted: dict[str, str] = {}
        self._varies = False

    def source(self) -> str:
        for self._varies in (False, True):
            self._line(1, "else:" if self._varies else "if count == 0:")
            self._line(2, "pass")
            for loop, tasks in sorted(self._schedule.loops.items()):
                if loop.varies == self._varies:
                    self._write(loop, tasks)
        self._line(1, "return 0")
        return _HEADER + "\n".join(self._lines) + "\n"

    def _write(self, loop: _Loop, tasks: list[int | _Copy]) -> None:
        body: list[str] = []
        local: set[int] = set()
        c = "c" if loop.width > 1 else "0"

        def operand(position: int) -> str:
            wide = self._schedule.nodes[position].width > 1
            return f"v{position}" if position in local else self._read(position, c if wide else "0")

        for task in tasks:
            if isinstance(task, _Copy):
                body.append(f"{self._cell(self._varies, task.place, c)} = {operand(task.node)}")
                continue
            node = self._schedule.nodes[task]
            if node.op in _ON_ROWS:
                continue
            if node.op == "take":
                table = self._schedule.index_table.get(task)
                index = f"{node.numbers[0]:d}" if table is None else self._hoist(f"int(s[{table:d} + c])")
                expression = self._read(node.operands[0], index)
            elif node.op == "lookup":
                row, rows = (
                    operand(node.operands[1]),
                    self._schedule.nodes[node.operands[0]].width // node.width,
                )
                valid = f"({row} >= 0.0) & ({row} < {rows:d})"
                entry = self._at(node.operands[0], f"int(choose({valid}, {row}, 0.0)) * {node.width:d} + {c}")
                expression = f"choose({valid}, {entry}, math.nan)"
            else:
                expression = ELEMENTWISE[node.op].source.format(*map(operand, node.operands))
            body.append(f"v{task} = {expression}")
            local.add(task)
            if task in self._schedule.place:
                body.append(f"{self._at(task, c)} = v{task}")
        if body and loop.width > 1:
            self._line(2, f"for c in range({loop.width:d}):")
        if body:
            self._for_each(2 + (loop.width > 1), *body)
        for task in tasks:
            if isinstance(task, int) and (node := self._schedule.nodes[task]).op in _ON_ROWS:
                write = self._sampler if node.op in SAMPLERS else getattr(self, f"_{node.op}")
                write(task, *node.operands, *node.numbers)

    def _sampler(self, out: int, *_: int) -> None:
        schedule, node = self._schedule, self._schedule.nodes[out]
        rows = schedule.arguments[out][0], *schedule.arguments[out][-2:], schedule.place[out]
        addresses = ", ".join(f"work + ({row:d} + c) * {8 * self._pitch:d}" for row in rows)
        self._line(2, f"for c in range({node.width:d}):")
        self._line(3, f"call_address(int(s[{schedule.samplers[node.op]:d}]), {addresses}, n)")

    def _matmul(self, out: int, left: int, right: int, p: int, q: int, r: int) -> None:
        entry = self._at(out, "c")
        self._line(2, f"for c in range({p * r:d}):")
        self._for_each(3, f"{entry} = 0.0")
        self._line(3, f"for k in range({q:d}):")
        a, b = self._read(left, f"c // {r:d} * {q:d} + k"), self._read(right, f"k * {r:d} + c % {r:d}")
        self._for_each(4, f"{entry} = fma({a}, {b}, {entry})")

    def _cholesky(self, out: int, matrix: int, m: int) -> None:
        def at(node: int, row: str, column: str) -> str:
            return self._at(node, f"{row} * {m:d} + {column}")

        entry, pivot, own, other = (
            at(out, "a", "b"),
            at(out, "b", "b"),
            at(matrix, "a", "a"),
            at(matrix, "b", "b"),
        )
        self._line(2, f"for a in range({m:d}):")
        self._line(3, "for b in range(a + 1):")
        self._for_each(4, f"{entry} = {at(matrix, 'a', 'b')}")
        self._line(4, "for k in range(b):")
        self._for_each(5, f"{entry} -= {at(out, 'a', 'k')} * {at(out, 'b', 'k')}")
        self._for_each(
            4,
            f"e = {entry}",
            f"root = np.sqrt(choose(abs(e) <= {ZERO_PIVOT} * {own}, 0.0, e))",
            f"rest = choose(e * e <= {ZERO_COLUMN**2} * {own} * {other}, 0.0, math.nan)",
            f"{entry} = choose(a == b, root, choose({pivot} == 0.0, rest, e / {pivot}))",
        )

    def _solve(self, out: int, factor: int, right: int, m: int) -> None:
        entry = self._at(out, "a")
        self._line(2, f"for a in range({m:d}):")
        self._for_each(3, f"{entry} = {self._read(right, 'a')}")
        self._line(3, "for k in range(a):")
        self._for_each(4, f"{entry} -= {self._read(factor, f'a * {m:d} + k')} * {self._at(out, 'k')}")
        self._for_each(3, f"{entry} /= {self._read(factor, f'a * {m + 1:d}')}")

    def _cell(self, varies: bool, place: int, index: str) -> str:
        return f"w[({place:d} + {index}) * {self._pitch:d} + i]" if varies else f"s[{place:d} + {index}]"

    def _at(self, position: int, index: str) -> str:
        return self._cell(self._schedule.home[position].varies, self._schedule.place[position], index)

    def _read(self, position: int, index: str) -> str:
        cell = self._at(position, index)
        return self._hoist(cell) if self._varies and not self._schedule.home[position].varies else cell

    def _hoist(self, expression: str) -> str:
        return self._hoisted.setdefault(expression, f"u{len(self._lines)}_{len(self._hoisted)}")

    def _for_each(self, depth: int, *body: str) -> None:
        for expression, name in self._hoisted.items():
            self._line(depth, f"{name} = {expression}")
        self._hoisted = {}
        if self._varies:
            self._line(depth, "for i in range(n):")
        for statement in body:
            self._line(depth + self._varies, statement)

    def _line(self, depth: int, text: str) -> None:
        self._lines.append("    " * depth + text)
