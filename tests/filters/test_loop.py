"""Gaps, times, outliers and length."""

import tracemalloc

import numpy as np
import pytest

import islandpf as ipf
from tests.support.exact import NILE, assert_filters_like, kalman, lattice, local_level

ROWS = np.arange(15)[:, None]


@pytest.mark.parametrize(
    "missing",
    [np.zeros(5) == ROWS, ROWS % 2 != [0, 1, 2, 2, 2], ROWS % [1, 2, 7, 99, 99] != 0],
    ids=["the first row", "two sensors take turns", "every 1, 2 and 7 rows"],
)
def test_only_the_observed_components_are_weighed(missing):
    y = np.where(missing, np.nan, 0.7 * np.random.default_rng(1).normal(size=missing.shape))
    runs = [ipf.run(ipf.load_model("lattice", {"size": 5}), y, particles=20_000, seed=s) for s in range(10)]
    assert_filters_like(runs, lattice(y), loglik_precision=0.06)


def test_irregular_gaps_reach_the_model():
    class Stopwatch(ipf.Model):
        def initial(self):
            return {"dt": 0.0, "time": 0.0}

        def transition(self, x, step):
            return {"dt": step.dt, "time": step.time}

        def observation(self, x, step):
            return {"y": ipf.Normal(0, 1)}

    result = ipf.run(Stopwatch(), [0, 0, 0], time=[1, 1.5, 40], particles=1)
    assert (result.mean["dt"].tolist(), result.mean["time"].tolist()) == ([0, 0.5, 38.5], [0, 1.5, 40])
    exact = local_level(NILE[:3], gaps=[1, 0.5, 38.5])
    assert ipf.run("local-level", NILE[:3], time=[1, 1.5, 40], method="kalman").loglik == pytest.approx(exact.loglik)


def test_an_observation_40_sd_out_gives_a_finite_likelihood_and_a_warning(caplog):
    result = ipf.run("local-level", [1000, 1000, 1000 + 40 * 160, 1000], seed=1)
    assert np.isfinite(result.rows).all()
    assert result.warnings[0].startswith("row 3: the sample collapsed")
    assert result.warnings == caplog.messages
    assert not ipf.run("local-level", NILE, seed=1).warnings


def test_a_faulty_observation_is_refused_and_the_filter_goes_on():
    with ipf.Filter("local-level", method="kalman") as stream:
        stream.update(1000, time=5)
        for fault, message in [
            ({"y": np.inf}, "infinite"),
            ({"y": "ten"}, "not a number"),
            ({"y": 1, "time": 4}, "goes back"),
            ({"y": [1, 2]}, "observes y"),
        ]:
            with pytest.raises(ipf.InputError, match=message):
                stream.update(**fault)
        estimate = stream.update({"y": 900}, time=7)
    exact = kalman([1000, 900], 1, 2 * 1469.1, 1, 15099, 1000, 1e5)
    assert (estimate.index, estimate.time, estimate.loglik) == (1, 7, pytest.approx(exact.loglik))


def test_100_000_steps_hold_on_to_nothing():
    from islandpf.tables.table import Batch

    batch, held = Batch(np.column_stack([np.full(1000, np.nan), np.tile(NILE, 10)])), []
    with ipf.Filter("local-level", particles=8, quiet=True) as stream:
        for thousands in (95, 1, 4):
            assert sum(len(block.rows) for block in stream.feed([batch] * thousands)) == 1000 * thousands
            held.append(tracemalloc.get_traced_memory()[0])
            tracemalloc.start()
    tracemalloc.stop()
    assert held[2] - held[1] < 4000


def test_an_observation_by_name_may_leave_components_out_but_not_misspell_them():
    rows = [{"y": [1, None]}, {}, {"y_1": 2}, {"y": None}]
    with ipf.Filter("linear-gaussian", method="kalman") as stream:
        with pytest.raises(ipf.InputError, match="unknown observation 'z'"):
            stream.update({"y_0": 1, "z": 2})
        last = [stream.update(row) for row in rows][-1]
    assert (
        last.rows.tolist()
        == ipf.run("linear-gaussian", [[1, None], None, [None, 2], None], method="kalman").rows[-1].tolist()
    )
