"""The counters that a run reports."""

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
