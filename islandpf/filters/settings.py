"""Everything besides the model and the data that decides a filter's output."""

import msgspec

MAX_PARTICLES = 10**11
MAX_ISLANDS = 4096
MAX_QUANTILES = 99
MAX_LAG = 1000
MAX_ISLAND_SIZE = 10**9
"""Offspring are counted in 32 bits, and branching may multiply an island's size."""

Option = bool | int | float | str


class Settings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """As `registry.configure` makes them: checked, and with every default filled in."""

    method: str
    options: dict[str, Option]
    particles: int
    islands: int
    resample_below: float
    exchange: str
    seed: int
    quantiles: tuple[float, ...] = ()
    predict: bool = False
    lag: int = 0

    def island_size(self, island: int) -> int:
        """How many particles an island starts with."""
        size, larger = divmod(self.particles, self.islands)
        return size + (island < larger)
