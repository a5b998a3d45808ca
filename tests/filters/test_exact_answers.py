import functools

import numpy as np
import pytest

import islandpf as ipf
from tests.support.exact import NILE, assert_agrees, assert_filters_like, built_in_on_grid, local_level
from tests.support.tiers import quick

RESAMPLING = ["bootstrap", "residual", "stratified", "systematic", "combined"]
BRANCHING = ["branching-residual", "branching-combined", "branching-dynamic", "branching-effective"]
GAPPY = np.where(np.isin(np.arange(100) // 20, (1, 3)), np.nan, NILE)


@functools.cache
def case(name):
    """A model, data and the exact filter."""
    if name.startswith("nile"):
        y = GAPPY if name == "nile with gaps" else NILE
        return "local-level", y, local_level(y)
    y = ipf.simulate(name, 15, seed=4)["y"]
    return name, y, built_in_on_grid(name, y)


def test_the_oracle_gives_the_published_figures():
    assert (round(case("nile")[2].loglik, 4), round(case("nile with gaps")[2].loglik, 4)) == (
        -639.3007,
        -387.3418,
    )


@pytest.mark.parametrize("name", quick(3, ["nile", "nile with gaps", "volatility", "growth", "cauchy"]))
@pytest.mark.parametrize("method", RESAMPLING + BRANCHING)
def test_a_method_matches_the_exact_filter(method, name):
    model, y, exact = case(name)
    particles = 90_000 if name == "growth" else 20_000
    runs = [ipf.run(model, y, method=method, particles=particles, islands=3, seed=s, threads=1) for s in range(10)]
    assert_filters_like(runs, exact, precision=0.03)


def test_the_weighted_filter_matches_on_a_short_series_and_never_resamples():
    runs = [ipf.run("local-level", NILE[:10], method="weighted", particles=50_000, seed=s) for s in range(10)]
    assert_filters_like(runs, local_level(NILE[:10]))
    assert ipf.run("local-level", NILE, method="weighted", particles=1000, seed=1).ess[-1] < 5


@pytest.mark.parametrize(
    "settings",
    quick(
        2,
        [
            *({"exchange": rule} for rule in ("ess", "always", "epsilon", "never")),
            *({"method": method, "exchange": "always", "resample_below": 1} for method in RESAMPLING),
            *({"method": method} for method in BRANCHING[:2]),
            {"method": "branching-combined", "exchange": "balance"},
            *({"method": method} for method in ("auxiliary", "space-time")),
        ],
    ),
    ids=str,
)
def test_the_likelihood_is_unbiased_on_tiny_uneven_islands(settings):
    y = NILE[:8]
    logliks = [ipf.run("local-level", y, particles=43, islands=10, seed=s, **settings).loglik for s in range(500)]
    ratios = np.exp(np.array(logliks) - local_level(y).loglik)
    assert_agrees(ratios, 1.0, 0.05)
    assert np.log(ratios).mean() < -0.03, "the islands are too large for a bias to show"


@pytest.mark.parametrize("below", [0.5, 1])
def test_the_threshold_does_not_move_the_likelihood(below):
    runs = [ipf.run("local-level", NILE, particles=10_000, resample_below=below, seed=s) for s in range(10)]
    assert_filters_like(runs, case("nile")[2], loglik_precision=0.06)
