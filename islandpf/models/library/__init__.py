"""The built-in models. To add one, write its file and give it a line here."""

from islandpf.models.library import cauchy, growth, local_level, range_only, volatility
from islandpf.models.model import Model

BUILT_IN: dict[str, type[Model]] = {
    "local-level": local_level.LocalLevel,
    "volatility": volatility.Volatility,
    "cauchy": cauchy.CauchyWalk,
    "range-only": range_only.RangeOnly,
    "growth": growth.Growth,
}
