"""Turn a graph into the source of one function, with the calling convention of `kernels.blocks`.

`schedule` says what each pass computes. The particles lie along the innermost loop, in rows of `w`, and what they share
is in `s`. Vectors and substeps are loops too, so the source grows with neither their length nor their count.

The source is made of the templates in this file, those in `operations`, and integers.
"""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import MAX_TURNS, ZERO_COLUMN, ZERO_PIVOT
from islandpf.compiler.eager import axes
from islandpf.compiler.graph import Graph
from islandpf.compiler.nodes import OUTSIDE, pruned
from islandpf.compiler.operations import ELEMENTWISE
from islandpf.compiler.schedule import ON_ROWS, Copy, Pass, Schedule
from islandpf.compiler.tables import Tables
from islandpf.kernels.blocks import STRIDE
from islandpf.kernels.samplers import SAMPLERS

_HEADER = f"""\
import math
import numpy as np
from islandpf.kernels import interpolation, maths, special
from islandpf.kernels.bits import call_address, choose, fma, pointer
from islandpf.kernels.random import key_of_turn

def program(work, shared, count, key, first):
    w, s, n, turns = pointer(work), pointer(shared), (count + {STRIDE - 1}) & -{STRIDE}, 1.0
"""

_L1_DOUBLES = 3072  # Three quarters of a 32 KiB cache.
_FEWEST, _FEWEST_TO_SAMPLE, _MOST = 64, 256, 512
"""Particles in a block. A sampler packs the lanes that it rejects, and needs enough of them to fill its vectors."""

_POLYNOMIAL, _MOST_INTERLEAVED = re.compile(r"maths\.|special\."), 40
"""A loop with a polynomial, and so few statements that it has little else to do meanwhile, gains by interleaving: see
`kernels.jit`. LLVM allows that only once it can see that the loop is too short to reach from one row to the next."""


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
    functions: dict[str, int]
    """Where `shared` is to hold the address of each that is called."""
    tables: Tables
    """It holds their addresses, so they must outlive it."""


def generate(graph: Graph, outputs: Sequence[int], inputs: int, step_width: int) -> Generated:
    """The program that fills the output rows with these nodes, end to end."""
    (nodes, moved), drawn = pruned(graph.nodes, outputs), graph.scope.drawn
    schedule = Schedule(nodes, [moved[output] for output in outputs], inputs, step_width, drawn)
    fewest = _FEWEST_TO_SAMPLE if schedule.arguments and schedule.rows < 256 else _FEWEST
    block = min(max(_L1_DOUBLES // schedule.rows // 32 * 32, fewest), _MOST)
    pitch = block + 8  # Rows a power of two apart would fight for the same cache sets.
    source, shared = _Writer(schedule, pitch).source(), np.array(schedule.shared)
    for digest, place in schedule.tables.items():
        shared[place] = graph.tables[digest].ctypes.data
    rows = schedule.rows, drawn["normal"], drawn["uniform"]
    return Generated(source, block, pitch, *rows, shared, schedule.functions, graph.tables)


class _Writer:
    """Reads of `s` go before the loop over particles, which LLVM cannot know to do."""

    def __init__(self, schedule: Schedule, pitch: int) -> None:
        self._schedule, self._pitch = schedule, pitch
        self._lines: list[str] = []
        self._hoisted: dict[str, str] = {}
        self._varies, self._depth = False, 1

    def source(self) -> str:
        with self._under("if count == 0:"):
            self._passes(OUTSIDE, varies=False)
            for loop in self._schedule.loops.values():
                if loop.memo_turns:
                    self._line(f"s[{loop.memo:d}] = 0.0")
        with self._under("else:"):
            self._passes(OUTSIDE, varies=True)
        self._line("return 0")
        return _HEADER + "\n".join(self._lines) + "\n"

    def _passes(self, scope: int, varies: bool) -> None:
        for one, tasks in sorted(self._schedule.passes.items()):
            if (one.scope, one.varies) == (scope, varies):
                self._varies = varies
                self._write(one, tasks)

    def _write(self, one: Pass, tasks: list[int | Copy]) -> None:
        body: list[str] = []
        local: set[int] = set()
        nodes, c = self._schedule.nodes, "c" if one.width > 1 else "0"

        def operand(position: int) -> str:
            return (
                f"v{position}" if position in local else self._read(position, c if nodes[position].width > 1 else "0")
            )

        for task in tasks:
            if isinstance(task, Copy):
                body.append(f"{self._cell(one.varies, task.place, c)} = {operand(task.node)}")
            elif nodes[task].op not in ON_ROWS:
                body.append(f"v{task} = {self._expression(task, operand, c)}")
                local.add(task)
                if task in self._schedule.place:
                    body.append(f"{self._at(task, c)} = v{task}")
        if body:
            with self._under(f"for c in range({one.width:d}):") if one.width > 1 else contextlib.nullcontext():
                self._for_each(*body)
        for task in tasks:
            if isinstance(task, int) and (node := nodes[task]).op in ON_ROWS:
                write = self._sampler if node.op in SAMPLERS else getattr(self, f"_{node.op}")
                write(task, *node.operands, *node.numbers)

    def _expression(self, position: int, operand: Callable[[int], str], c: str) -> str:
        node = self._schedule.nodes[position]
        first, *others = node.operands
        size = self._schedule.nodes[first].width
        match node.op:
            case "take":
                table = self._schedule.index_table.get(position)
                return self._read(
                    first, f"{node.numbers[0]:d}" if table is None else self._hoist(f"int(s[{table:d} + c])")
                )
            case "lookup":
                indices = list(zip(map(operand, others), axes(size, node.numbers), strict=True))
                valid, place = " & ".join(f"({index} >= 0.0) & ({index} < {n:d})" for index, n in indices), "0"
                for index, length in indices:
                    place = f"({place}) * {length:d} + int(choose({valid}, {index}, 0.0))"
                place = f"({place}) * {node.numbers[0]:d} + {c}" if node.numbers[0] > 1 else place
                entry = (
                    self._at(first, place) if self._schedule.home[first].varies else f"{self._pointer(first)}[{place}]"
                )
                return f"choose({valid}, {entry}, math.nan)"
            case "interp" | "slope":
                name, (ys, x) = "interp" if node.op == "interp" else "slope", others
                return f"interpolation.{name}({self._pointer(first)}, {self._pointer(ys)}, {size:d}, {operand(x)})"
        return ELEMENTWISE[node.op].source.format(*map(operand, node.operands))

    def _repeat(self, out: int, carry: int, _: int) -> None:
        """A count that is out of range fails the program, and the same loop in NumPy then says why."""
        schedule, scope = self._schedule, self._schedule.scope[carry]
        node, around = schedule.nodes[scope], "" if schedule.around(scope) == OUTSIDE else schedule.around(scope)
        count, key, turn = self._at(node.operands[0], "0"), f"key{scope}", f"turn{scope}"
        with self._under(f"if not 0.0 <= turns{around} * {count} <= {MAX_TURNS:d}:"):
            self._line("return 1")
        self._line(f"turns{scope} = turns{around} * {count}")
        with self._under(f"for {turn} in range(int({count})):"):
            self._line(f"{self._at(scope, '0')}, {key} = {turn}, key_of_turn(key{around}, {node.numbers[0]:d}, {turn})")
            self._shared_by_turn(scope)
            for draw in schedule.loops[scope].noise:
                kind, row = schedule.nodes[draw].op, f"{schedule.nodes[draw].numbers[0]:d} + c"
                self._call(kind, draw, self._row(schedule.place[draw]), key, row, "first")
            self._passes(scope, varies=True)
        self._varies = True

    def _shared_by_turn(self, scope: int) -> None:
        """The first block of a step computes what the particles share in each turn, and the others recall it."""
        loop, turn = self._schedule.loops[scope], f"turn{scope}"
        if not loop.memo_turns:
            self._passes(scope, varies=False)
            return
        widths = {node: self._schedule.nodes[node].width for node in loop.exported}

        def copy(statement: str) -> None:
            place = loop.memo + 1
            for node, width in widths.items():
                with self._under(f"for c in range({width:d}):") if width > 1 else contextlib.nullcontext():
                    c = "c" if width > 1 else "0"
                    kept = f"s[{place:d} + {turn} * {sum(widths.values()):d} + {c}]"
                    self._line(statement.format(live=self._at(node, c), kept=kept))
                place += width

        with self._under(f"if {turn} < s[{loop.memo:d}]:"):
            copy("{live} = {kept}")
        with self._under("else:"):
            self._passes(scope, varies=False)
            with self._under(f"if {turn} < {loop.memo_turns:d}:"):
                copy("{kept} = {live}")
                self._line(f"s[{loop.memo:d}] = {turn} + 1")

    def _sampler(self, out: int, *_: int) -> None:
        rows = self._schedule.arguments[out]
        self._call(self._schedule.nodes[out].op, out, *map(self._row, (rows[0], *rows[-2:], self._schedule.place[out])))

    def _call(self, function: str, out: int, *arguments: str) -> None:
        """For each component of a node."""
        with self._under(f"for c in range({self._schedule.nodes[out].width:d}):"):
            self._line(f"call_address(int(s[{self._schedule.functions[function]:d}]), {', '.join(arguments)}, n)")

    def _matmul(self, out: int, left: int, right: int, p: int, q: int, r: int) -> None:
        entry = self._at(out, "c")
        with self._under(f"for c in range({p * r:d}):"):
            self._for_each(f"{entry} = 0.0")
            with self._under(f"for k in range({q:d}):"):
                a, b = self._read(left, f"c // {r:d} * {q:d} + k"), self._read(right, f"k * {r:d} + c % {r:d}")
                self._for_each(f"{entry} = fma({a}, {b}, {entry})")

    def _cholesky(self, out: int, matrix: int, m: int) -> None:
        def at(node: int, row: str, column: str) -> str:
            return self._at(node, f"{row} * {m:d} + {column}")

        entry, pivot, own, other = at(out, "a", "b"), at(out, "b", "b"), at(matrix, "a", "a"), at(matrix, "b", "b")
        with self._under(f"for a in range({m:d}):"), self._under("for b in range(a + 1):"):
            self._for_each(f"{entry} = {at(matrix, 'a', 'b')}")
            with self._under("for k in range(b):"):
                self._for_each(f"{entry} -= {at(out, 'a', 'k')} * {at(out, 'b', 'k')}")
            self._for_each(
                f"e = {entry}",
                f"root = np.sqrt(choose(abs(e) <= {ZERO_PIVOT} * {own}, 0.0, e))",
                f"rest = choose(e * e <= {ZERO_COLUMN**2} * {own} * {other}, 0.0, math.nan)",
                f"{entry} = choose(a == b, root, choose({pivot} == 0.0, rest, e / {pivot}))",
            )

    def _solve(self, out: int, factor: int, right: int, m: int) -> None:
        entry = self._at(out, "a")
        with self._under(f"for a in range({m:d}):"):
            self._for_each(f"{entry} = {self._read(right, 'a')}")
            with self._under("for k in range(a):"):
                self._for_each(f"{entry} -= {self._read(factor, f'a * {m:d} + k')} * {self._at(out, 'k')}")
            self._for_each(f"{entry} /= {self._read(factor, f'a * {m + 1:d}')}")

    def _row(self, place: int) -> str:
        """The address of component c."""
        return f"work + ({place:d} + c) * {8 * self._pitch:d}"

    def _pointer(self, position: int) -> str:
        """To the numbers of a node that does not vary."""
        place, is_table = self._schedule.place[position], self._schedule.nodes[position].op == "table"
        return self._hoist(f"pointer(int(s[{place:d}]))" if is_table else f"pointer(shared + {8 * place:d})")

    def _cell(self, varies: bool, place: int, index: str) -> str:
        return f"w[({place:d} + {index}) * {self._pitch:d} + i]" if varies else f"s[{place:d} + {index}]"

    def _at(self, position: int, index: str) -> str:
        return self._cell(self._schedule.home[position].varies, self._schedule.place[position], index)

    def _read(self, position: int, index: str) -> str:
        cell = self._at(position, index)
        return self._hoist(cell) if self._varies and not self._schedule.home[position].varies else cell

    def _hoist(self, expression: str) -> str:
        return self._hoisted.setdefault(expression, f"u{len(self._lines)}_{len(self._hoisted)}")

    def _for_each(self, *body: str) -> None:
        for expression, name in self._hoisted.items():
            self._line(f"{name} = {expression}")
        self._hoisted = {}
        with contextlib.ExitStack() as loops:
            if self._varies and len(body) <= _MOST_INTERLEAVED and any(map(_POLYNOMIAL.search, body)):
                loops.enter_context(self._under(f"for j in range(0, n, {STRIDE}):"))
                loops.enter_context(self._under(f"for lane in range({STRIDE}):"))
                self._line("i = j + lane")
            elif self._varies:
                loops.enter_context(self._under("for i in range(n):"))
            for statement in body:
                self._line(statement)

    @contextlib.contextmanager
    def _under(self, heading: str) -> Iterator[None]:
        self._line(heading)
        self._depth, written = self._depth + 1, len(self._lines)
        yield
        if len(self._lines) == written:
            self._line("pass")
        self._depth -= 1

    def _line(self, text: str) -> None:
        self._lines.append("    " * self._depth + text)
