"""Islands that run ahead give the bits of one row at a time, wherever they are and however far they go."""

import time

import numpy as np
import pytest

import islandpf as ipf
from islandpf.filters import pace
from islandpf.tables.table import Batch
from tests.support.black_boxes import Simulator
from tests.support.exact import NILE, assert_agrees, kalman, local_level
from tests.support.tiers import quick

FLOWS = np.tile(NILE, 3)
FLOWS[[40, 41, 170]] += 700, -500, 900
FLOWS[[7, 90, 91]] = np.nan
SMALL = {"particles": 403, "islands": 10, "seed": 1, "quiet": True}


def singly(model, y, **settings):
    with ipf.Filter(model, **settings) as stream:
        rows = np.array([stream.update(one).rows for one in y])
        return rows, stream.summary(), stream.sample() if rows[-1, stream.columns.index("particles")] else None


def lasting(summary):
    """All that does not depend on the clock or the place."""
    traffic = summary["traffic"]
    kept = {name: summary[name] for name in ("loglik", "loglik_se", "steps", "warnings", "peak_imbalance")}
    return kept | {name: traffic[name] for name in ("interactions", "particles_moved")}


@pytest.mark.parametrize(
    "settings",
    quick(
        5,
        [
            {},
            {"method": "bootstrap", "resample_below": 1, "start_time": 1 / 3},
            {"exchange": "never"},
            {"lag": 2, "predict": True, "mc_error": True, "expectations": {"log": lambda x: np.log(abs(x.level))}},
            {"method": "kalman", "predict": True, "quantiles": [0.1]},
            {"method": "ekf"},
            *({"method": name} for name in ("weighted", "residual", "optimal", "auxiliary", "space-time")),
            {"options": {"jitter": 0.3}},
        ],
    ),
    ids=lambda settings: " ".join(settings) + f" {settings.get('method', '')}",
)
def test_rows_are_the_same_singly_in_batches_and_on_workers(settings, cluster):
    settings = SMALL | settings
    rows, summary, sample = singly("local-level", FLOWS, **settings)
    for where in (None, cluster):
        whole = ipf.run("local-level", FLOWS, cluster=where, keep_sample=sample is not None, **settings)
        assert whole.rows.tobytes() == rows.tobytes()
        assert lasting(whole.summary()) == lasting(summary)
        assert whole.traffic.rounds < 0.7 * summary["traffic"]["rounds"], "the islands did not run ahead"
        assert sample is None or whole.sample.weights.tobytes() == sample.weights.tobytes()
    assert (summary["traffic"]["particles_moved"] > 0) == (sample is not None and whole.job.settings.exchange == "ess")

    cuts = np.sort(np.random.default_rng(1).integers(1, len(FLOWS), 20))
    batches = [Batch(part) for part in np.split(np.column_stack([np.full(len(FLOWS), np.nan), FLOWS]), cuts)]
    with ipf.Filter("local-level", cluster=cluster, **settings) as stream:
        assert np.vstack([block.rows for block in stream.feed(batches)]).tobytes() == rows.tobytes()


def test_a_black_box_runs_ahead_on_workers(cluster):
    rows, summary, _ = singly(Simulator(), FLOWS[:60], **SMALL)
    whole = ipf.run(Simulator(), FLOWS[:60], cluster=cluster, **SMALL)
    assert whole.rows.tobytes() == rows.tobytes()
    assert whole.traffic.rounds < summary["traffic"]["rounds"]


@pytest.mark.parametrize("length", [2, 3, 17, 1000])
def test_no_length_of_order_changes_a_bit(length, monkeypatch):
    rows = singly("local-level", FLOWS, **SMALL)[0]
    monkeypatch.setattr(pace.Pace, "rows", lambda self, horizon: length)
    assert ipf.run("local-level", FLOWS, **SMALL).rows.tobytes() == rows.tobytes()


@pytest.mark.system
def test_each_islands_own_scale_is_undone_for_the_sample_and_the_collectors():
    same = {"same": lambda x: x.level}
    result = ipf.run(
        "local-level", FLOWS[:80], exchange="never", expectations=same, quantiles=[0.3], keep_sample=True, **SMALL
    )
    levels, weights, found = result.sample.states["level"], result.sample.weights, result["level_q0.3"][-1]
    assert weights[:41].sum() != pytest.approx(0.1, rel=0.2), "the islands are too even for a scale to show"
    assert levels @ weights == pytest.approx(result.mean["level"][-1], rel=1e-9)
    np.testing.assert_allclose(result.mean["same"], result.mean["level"], rtol=1e-9)
    assert weights[levels < found].sum() - 1e-4 <= 0.3 <= weights[levels <= found].sum() + 1e-4


class Brittle(ipf.Model):
    """Its sd is negative at row 151, and nothing explains an observation over 99."""

    def initial(self):
        return {"level": ipf.Normal(0, 1)}

    def transition(self, x, step):
        return {"level": ipf.Normal(0.5 * x.level, 1 - 2 * (step.index == 150))}

    def observation(self, x, step):
        return {"y": ipf.Uniform(x.level - 50, x.level + 50)}


class BrittleGaussian(Brittle):
    def observation(self, x, step):
        return {"y": ipf.Normal(x.level, 1)}


@pytest.mark.parametrize("on_workers", [False, True])
@pytest.mark.parametrize(
    ("model", "method", "spike", "message"),
    [
        (Brittle, "systematic", 0, "row 151: .* sd is negative"),
        (Brittle, "systematic", 100, r"row 121: no particle .* \(it is 100\)"),
        (BrittleGaussian, "kalman", 0, "row 151: .* sd is negative"),
    ],
)
def test_an_error_names_its_own_row_and_keeps_those_before(model, method, spike, message, on_workers, cluster):
    y, settings = np.where(np.arange(400) == 120, spike, 0.0), SMALL | {"method": method}
    with pytest.raises(ipf.ModelError, match=message) as caught:
        ipf.run(model, y, cluster=cluster if on_workers else None, **settings)
    before, summary, _ = singly(model, y[: 120 if spike else 150], **settings)
    assert caught.value.partial.rows.tobytes() == before.tobytes()
    assert lasting(caught.value.partial.summary()) == lasting(summary)


def test_a_fault_in_an_island_that_an_exchange_removes_first_is_no_error(monkeypatch):
    class Doomed(ipf.Model):
        """Only islands that start near zero survive row 3, and the others would fail at row 4."""

        def initial(self):
            return {"level": ipf.Normal(0, 1)}

        def transition(self, x, step):
            return {"level": ipf.Normal(x.level, np.where((step.index > 2) & (abs(x.level) > 0.3), -1, 0))}

        def observation(self, x, step):
            return {"y": ipf.Uniform(x.level - 0.3, x.level + 0.3)}

    y, settings = [None, None, 0, 0, 0, 0], {"particles": 40, "islands": 40, "seed": 1, "quiet": True}
    monkeypatch.setattr(pace.Pace, "rows", lambda self, horizon: 9)
    assert ipf.run(Doomed, y, **settings).rows.tobytes() == singly(Doomed, y, **settings)[0].tobytes()
    with pytest.raises(ipf.ModelError, match="row 4"):
        ipf.run(Doomed, y, exchange="never", **settings)


@pytest.mark.system
def test_the_likelihood_is_unbiased_when_small_islands_go_back():
    y, settings = np.r_[NILE[:10], 1500, NILE[11:20]], {"particles": 100, "islands": 10, "quiet": True}
    runs = [ipf.run("local-level", y, seed=seed, **settings) for seed in range(300)]
    assert np.mean([run.traffic.particles_moved > 0 for run in runs]) > 0.5
    assert_agrees(np.exp(np.array([run.loglik for run in runs]) - local_level(y).loglik), 1.0, 0.08)


def test_the_default_is_the_rule_ess_itself_with_outliers_too():
    """So their likelihoods have the same variance."""
    assert (
        ipf.run("local-level", FLOWS, **SMALL).loglik
        == singly("local-level", FLOWS, exchange="ess", **SMALL)[1]["loglik"]
    )


def test_an_order_is_bounded_in_time_and_in_memory():
    def rows_after(held, row_seconds):
        one = pace.Pace(held, overhead=1e-3)
        for _ in range(9):
            rows = max(one.rows(np.inf), 1)
            one.took(rows, rows * row_seconds)
        return rows

    assert rows_after(10**6, 2.0**-10) == int(pace.LONGEST_ORDER * 2**10)
    assert rows_after(10**6, 3.0) == rows_after(pace.MOST_HELD + 1, 1e-6) == 1


def test_a_slow_model_reports_as_it_goes():
    class Slow(Simulator):
        def transition(self, x, step):
            time.sleep(0.02)
            return super().transition(x, step)

    with ipf.Filter(Slow(), particles=9, islands=1, quiet=True) as stream:
        blocks = stream.feed([Batch(np.column_stack([np.full(30, np.nan), NILE[:30]]))])
        assert max(len(block.rows) for block in blocks) <= 8


def test_a_converged_kalman_filter_notices_a_change_in_what_is_observed():
    a, q, h, r = np.array([[0.9, 0.2], [0, 0.5]]), np.diag([1.0, 2]), np.array([[1, 0], [1, 1.0]]), np.diag([1.0, 3])
    model = ipf.load_model("linear-gaussian", {"a": a, "q": q, "h": h, "r": r, "start_mean": [0, 0], "start_cov": 1})
    y = np.random.default_rng(1).normal(size=(500, 2))
    y[100, 0] = y[200:300, 1] = y[400] = np.nan
    result, right = ipf.run(model, y, method="kalman"), kalman(y, a, q, h, r, [0, 0], np.eye(2))
    np.testing.assert_allclose(result.rows[:, :4], np.dstack([right.mean, right.sd]).reshape(-1, 4), 1e-11, 1e-12)
    assert result.loglik == pytest.approx(right.loglik, rel=1e-12)
    assert result.rows.tobytes() == singly(model, y, method="kalman")[0].tobytes()
