import numpy as np
import pytest

import islandpf as ipf
from islandpf.experiments.runner import twin
from islandpf.filters.library.moves import passes_for
from islandpf.models.library.lattice import Lattice
from islandpf.models.structure import dependencies
from islandpf.models.tracing import trace
from tests.support.exact import NILE, assert_filters_like, lattice, local_level

pytestmark = pytest.mark.system


def distance(size, steps=8, model=Lattice, **settings):
    y, _ = twin(Lattice(size=size), steps, seed=1)
    y[2, ::3] = np.nan
    return np.sqrt(
        ((ipf.run(model(size=size), y, particles=2000, seed=2, **settings).mean["x"] - lattice(y).mean) ** 2).mean()
    )


@pytest.mark.parametrize(
    "settings",
    [
        *({"method": name} for name in ("space-time", "resample-move", "bridging")),
        {"method": "space-time", "options": {"stride": 2}, "exchange": "always"},
        {"method": "block", "options": {"block": 5}, "islands": 1, "particles": 20_000},
    ],
    ids=str,
)
def test_a_method_converges_on_a_small_lattice(settings):
    y = np.random.default_rng(2).normal(size=(4, 5))
    y[1, :2] = np.nan
    runs = [ipf.run(Lattice(size=5), y, **{"particles": 3000, "seed": s} | settings) for s in range(10)]
    assert_filters_like(runs, lattice(y), precision=0.03, loglik_precision=0.06)


def test_at_size_64_each_method_beats_the_bootstrap_filter():
    assert distance(64) > 0.8
    for method, bound in [("block", 0.1), ("space-time", 0.35), ("resample-move", 0.2), ("bridging", 0.1)]:
        assert distance(64, steps=4, method=method) < bound


def test_a_model_may_give_its_own_blocks():
    class Split(Lattice):
        def blocks(self):
            return [["x_0", "x_2", 1], [4, 3]]

    by_option = [distance(5, model=Split, method="block", options={"block": size}) for size in (3, 4)]
    assert by_option[0] == distance(5, model=Split, method="block") != by_option[1]
    with pytest.raises(ipf.ModelError, match="each state component once"):
        ipf.Filter(Split(size=6))


def test_a_local_model_needs_few_passes_of_coordinate_moves():
    dynamics = trace(Lattice(size=60))[0]
    assert dependencies(dynamics, "transition")[0] == [0, 1, 59]
    dependence = (
        dependencies(dynamics, "transition", of_outcome=True)
        + dependencies(dynamics, "observation")
        + dependencies(dynamics, "transition")
    )
    passes = passes_for(dependence, 60, joint=False)
    assert (len(passes), sorted(np.concatenate([one.components for one in passes]))) == (3, list(range(60)))
    assert all(len(set(one.terms)) == len(one.terms) for one in passes)


def test_block_warns_of_islands_small_enough_to_bias_it():
    exact = local_level(NILE)
    for size, bias in [(10, 0.5), (400, 0)]:
        result = ipf.run("local-level", NILE, method="block", particles=100 * size, islands=100, seed=1)
        assert bias < abs((result.mean["level"] - exact.mean[:, 0]) / exact.sd[:, 0]).max() < 2 * bias + 0.1
        assert ["fewer islands" in warning for warning in result.warnings] == [True] * bool(bias)
