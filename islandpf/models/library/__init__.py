"""The built-in models. To add one, write its file and give it a line here."""

from islandpf.models.library import (
    bearings,
    bernoulli,
    car,
    cauchy,
    finite_state,
    growth,
    lattice,
    linear_gaussian,
    local_level,
    lorenz63,
    lorenz96,
    lotka_volterra,
    range_only,
    sensor_grid,
    trigonometric,
    volatility,
)
from islandpf.models.model import Model

BUILT_IN: dict[str, type[Model]] = {
    "local-level": local_level.LocalLevel,
    "volatility": volatility.Volatility,
    "cauchy": cauchy.CauchyWalk,
    "range-only": range_only.RangeOnly,
    "growth": growth.Growth,
    "bearings": bearings.Bearings,
    "linear-gaussian": linear_gaussian.LinearGaussian,
    "finite-state": finite_state.FiniteState,
    "bernoulli": bernoulli.Bernoulli,
    "lorenz63": lorenz63.Lorenz63,
    "lorenz96": lorenz96.Lorenz96,
    "car": car.Car,
    "trigonometric": trigonometric.Trigonometric,
    "sensor-grid": sensor_grid.SensorGrid,
    "lattice": lattice.Lattice,
    "lotka-volterra": lotka_volterra.LotkaVolterra,
}
