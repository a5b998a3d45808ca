import itertools

import numpy as np
import pytest

import islandpf as ipf
from islandpf.filters.registry import METHODS
from tests.support.black_boxes import Simulator
from tests.support.exact import NILE
from tests.support.tiers import quick

FAMILIES = [
    {"method": "bootstrap", "exchange": "always"},
    {"method": "branching-combined"},
    {"method": "branching-dynamic", "exchange": "balance"},
]
SHIP = ipf.simulate("range-only", 25, seed=1)["y"]


@pytest.mark.system
def test_workers_and_threads_change_nothing(site):
    def outputs(**where):
        settings = {"particles": 70_001, "islands": 7, "seed": 5} | where
        return [ipf.run("range-only", SHIP, **settings, **family).rows.tobytes() for family in FAMILIES]

    expected, running = outputs(threads=1), site().up(1)
    for threads in (2, 3, 8):
        assert outputs(threads=threads) == expected
    for threads in (2, 3):
        assert outputs(cluster=running.cluster) == expected
        running.start_worker("--threads", threads)
        running.joined()
    assert outputs(cluster=running.cluster, min_workers=3) == expected


@pytest.mark.parametrize(
    ("method", "exchange"),
    quick(31, [(name, rule) for name, method in METHODS.items() for rule in method.exchanges], spread=True),
)
def test_every_method_and_rule_is_the_same_on_workers(method, exchange, cluster):
    settings = {"method": method, "exchange": exchange, "particles": 300, "islands": 6, "seed": 1}
    y = np.random.default_rng(1).normal(size=(8, 5)) * 2
    y[0, 1] = y[3] = y[5, :4] = np.nan
    model = ipf.load_model("lattice", {"size": 5})
    here, there = (ipf.run(model, y, **settings, cluster=where) for where in (None, cluster))
    assert here.rows.tobytes() == there.rows.tobytes()
    assert here.traffic.interactions == there.traffic.interactions


def test_a_black_box_is_the_same_on_workers(cluster):
    here, there = (
        ipf.run(Simulator(level_sd=30), NILE, particles=900, islands=3, seed=1, cluster=c) for c in (None, cluster)
    )
    assert here.rows.tobytes() == there.rows.tobytes()


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_interleaving_settling_and_forecasting_disturb_nothing(family, cluster):
    settings = {"particles": 2000, "islands": 5, "seed": 2, "predict": family is FAMILIES[0]} | family
    expected = ipf.run("range-only", SHIP, **settings)
    with (
        ipf.Filter("range-only", **settings) as one,
        ipf.Filter("range-only", cluster=cluster, **settings) as other,
    ):
        for (t, y), stream in itertools.product(enumerate(SHIP), (one, other)):
            assert stream.update(y).rows.tobytes() == expected.rows[t].tobytes()
            [stream.settle, stream.sample, lambda: stream.forecast(2)][t % 3]()  # noqa: B023
        assert one.traffic.interactions == other.traffic.interactions == expected.traffic.interactions


def test_islands_and_seeds_differ(cluster):
    levels = [
        ipf.run("local-level", [1000], particles=40, islands=4, seed=s, cluster=cluster, keep_sample=True).sample
        for s in (0, 1)
    ]
    assert len(np.unique([sample.states["level"] for sample in levels])) == 80
