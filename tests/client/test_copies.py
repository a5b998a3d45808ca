"""A copy of a filter goes on as the original does, and apart from it."""

import copy
import pickle

import numpy as np
import pytest

import islandpf as ipf
from islandpf.client import local
from islandpf.filters.registry import METHODS
from tests.support.black_boxes import Simulator
from tests.support.exact import NILE
from tests.support.tiers import quick

CLONES = [copy.copy, copy.deepcopy, lambda stream: pickle.loads(pickle.dumps(stream))]


def assert_clones_go_on(model, y, **settings):
    settings |= {"particles": 300, "islands": 4, "seed": 1, "quiet": True}
    whole = ipf.run(model, y, **settings)
    with ipf.Filter(model, **settings) as original:
        for row in y[:3]:
            original.update(row)
        for clone in [*(make(original) for make in CLONES), original]:
            with clone:
                assert clone.forecast(1).time.tolist() == [3]
                assert np.array([clone.update(row).rows for row in y[3:]]).tobytes() == whole.rows[3:].tobytes()
                assert (clone.loglik, clone.loglik_se) == (whole.loglik, whole.loglik_se)


@pytest.mark.parametrize("method", quick(2, dict.fromkeys(["systematic", "branching-combined", *METHODS])))
def test_every_method_is_copied_whole(method):
    y = np.random.default_rng(1).normal(size=(6, 5)) * 2
    assert_clones_go_on(ipf.load_model("lattice", {"size": 5}), y, method=method)


def test_so_are_a_black_box_and_expectations_given_as_functions():
    assert_clones_go_on(Simulator(), NILE[:6], exchange="always")
    assert_clones_go_on("local-level", NILE[:6], expectations={"twice": lambda x: 2 * x.level}, lag=1)


@pytest.mark.system
def test_a_map_is_copied_too():
    assert_clones_go_on(ipf.load_model("terrain", {"size": 40, "start": 5.0, "start_sd": 1.0}), [120.0] * 6)


def test_what_cannot_be_copied_says_why(cluster, monkeypatch):
    with (
        ipf.Filter("local-level", particles=9, cluster=cluster) as remote,
        pytest.raises(ipf.InputError, match="on a cluster"),
    ):
        copy.copy(remote)
    with ipf.Filter("local-level", particles=9) as stream:
        stored = pickle.dumps(stream)
    with pytest.raises(ipf.InputError, match="closed"):
        pickle.dumps(stream)
    monkeypatch.setattr(local, "__version__", "9.0.0")
    with pytest.raises(ipf.InputError, match=f"pickled by islandpf {ipf.__version__}, and this is 9.0.0"):
        pickle.loads(stored)
