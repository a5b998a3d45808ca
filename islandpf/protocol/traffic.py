"""The counters that a run reports."""

import math
from collections.abc import Sequence
from typing import TypeVar

import msgspec

from islandpf.filters.centre import RunTotals


class Wire(msgspec.Struct):
    """What a stream has really sent, before ZeroMQ's framing and encryption."""

    bytes: int = 0
    messages: int = 0
    upkeep_bytes: int = 0


class Traffic(msgspec.Struct, frozen=True):
    """The first two depend on the seed alone; the others on where the islands are, and how far they run ahead."""

    interactions: int
    """Scalars that passed between islands, as Wang's thesis counts them."""
    particles_moved: int
    """Particles that went from one island to another."""
    wire_bytes: int
    """In orders, reports and particles between workers. In one process there are none."""
    messages: int
    rounds: int
    upkeep_bytes: int
    """In placing islands on workers, and in checkpoints."""

    def __getitem__(self, name: str) -> int:
        return int(msgspec.structs.asdict(self)[name])


class Totals(msgspec.Struct):
    """Where a stream stands."""

    run: RunTotals = msgspec.field(name="tally")
    wire: Wire
    seconds: float = 0.0
    """Spent filtering."""
    upkeep_seconds: float = 0.0
    """Spent on checkpoints."""

    @property
    def traffic(self) -> Traffic:
        run, wire = self.run, self.wire
        counts = run.interactions, run.particles_moved, wire.bytes, wire.messages, run.rounds
        return Traffic(*counts, wire.upkeep_bytes)


_Counts = TypeVar("_Counts", RunTotals, Wire)


def summed(parts: Sequence[Totals]) -> Totals:
    """Of independent filters, without their warnings."""

    def added(kind: type[_Counts], counts: Sequence[_Counts], *others: str) -> _Counts:
        names = [name for name in kind.__struct_fields__ if name not in others]
        return msgspec.convert({name: sum(getattr(one, name) for one in counts) for name in names}, kind)

    run = added(RunTotals, [part.run for part in parts], "peak_imbalance", "warnings", "loglik_se")
    errors = [part.run.loglik_se for part in parts]
    run.peak_imbalance = max((part.run.peak_imbalance for part in parts), default=1.0)
    run.loglik_se = None if None in errors else math.hypot(*filter(None, errors))
    seconds, upkeep = sum(part.seconds for part in parts), sum(part.upkeep_seconds for part in parts)
    return Totals(run, added(Wire, [part.wire for part in parts]), seconds=seconds, upkeep_seconds=upkeep)
