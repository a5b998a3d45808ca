import numpy as np
import pytest
from scipy import stats

import islandpf as ipf
from tests.support.exact import (
    NILE,
    assert_agrees,
    assert_filters_like,
    fixed_lag_smoother,
    forward,
    kalman,
    local_level,
)

LEVELS = [0.05, 0.5, 0.95]


@pytest.fixture(params=["here", "on workers"])
def where(request):
    return {"cluster": request.getfixturevalue("cluster")} if request.param == "on workers" else {}


def test_quantiles_predictions_forecasts_and_expectations_agree_with_kalman(where):
    settings = {"particles": 8000, "islands": 4, "quantiles": LEVELS, "predict": True, "forecast": 3} | where
    square = {"square": lambda x: (x.level / 1000) ** 2}
    runs = [ipf.run("local-level", NILE[:12], expectations=square, seed=s, **settings) for s in range(10)]
    exact = local_level(np.r_[NILE[:12], [np.nan] * 3])
    mean, sd = exact.mean[:, 0], exact.sd[:, 0]

    def joined(column):
        return [np.r_[run[column], run.forecast[column]] for run in runs]

    for level in LEVELS:
        assert_agrees(joined(f"level_q{level}"), stats.norm.ppf(level, mean, sd), 3.0)
    assert_agrees(joined("level_sd"), sd, 1.0)
    assert_agrees(joined("y_predicted_mean"), exact.predicted_mean[:, 0], 2.5)
    assert_agrees(joined("y_predicted_sd"), exact.predicted_sd[:, 0], 2.0)
    assert_agrees(joined("square_mean"), (mean**2 + sd**2) / 1e6, 0.004)
    assert (runs[0].forecast.time.tolist(), runs[0].forecast["loglik"][-1]) == ([12, 13, 14], runs[0].loglik)


@pytest.mark.parametrize(("model", "method"), [("range-only", "branching-residual"), ("finite-state", "systematic")])
@pytest.mark.system
def test_quantiles_are_those_of_all_the_particles_together(model, method):
    y = ipf.simulate(model, 9, seed=3)["y"]
    result = ipf.run(model, y, method=method, particles=3000, islands=40, quantiles=LEVELS, seed=1, keep_sample=True)
    for name, values in result.sample.states.items():
        for level in LEVELS:
            found, weights = result.quantile(level)[name][-1], result.sample.weights
            assert found in values
            assert weights[values < found].sum() - 1e-4 <= level <= weights[values <= found].sum() + 1e-12


@pytest.mark.system
def test_a_finite_chain_agrees_with_the_forward_recursion(where):
    moves, means, sds = np.array([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.5, 0, 0.5]]), [0, 1, 3], [1, 0.5, 2]
    model = ipf.load_model("finite-state", {"moves": moves, "means": means, "sds": sds, "start": [2, 1, 1]})
    y = ipf.simulate(model, 15, seed=1)["y"]
    y[4] = np.nan
    exact = forward(y, np.array([0.5, 0.25, 0.25]), lambda t: moves, stats.norm(means, sds).pdf, np.arange(3))
    runs = [ipf.run(model, y, particles=10_000, islands=4, seed=s, **where) for s in range(10)]
    assert_filters_like(runs, exact)
    assert_agrees([run.mean["chance"][-1] for run in runs], exact.last, 0.005)


@pytest.mark.parametrize(
    "family", [{"exchange": "always"}, {"method": "branching-combined", "exchange": "balance"}], ids=str
)
@pytest.mark.system
def test_smoothing_agrees_with_the_fixed_lag_kalman_smoother(family, cluster):
    settings = {"lag": 4, "particles": 20_000, "islands": 4} | family
    runs = [ipf.run("local-level", NILE[:20], seed=s, **settings).smoothed for s in range(10)]
    assert_filters_like(runs, fixed_lag_smoother(NILE[:20], 4), loglik_precision=None, rows=range(20))
    assert (
        ipf.run("local-level", NILE[:20], seed=0, cluster=cluster, **settings).smoothed.rows.tobytes()
        == runs[0].rows.tobytes()
    )


class Heading(ipf.Model):
    def initial(self):
        return {"heading": ipf.WrappedNormal(np.radians(179), np.radians(2))}

    def transition(self, x, step):
        return {"heading": ipf.WrappedNormal(x.heading + step.inputs.turn, np.radians(1))}

    def observation(self, x, step):
        return {"compass": ipf.WrappedNormal(x.heading, np.radians(2))}


@pytest.mark.parametrize("method", ["systematic", "ekf", "enkf"])
@pytest.mark.system
def test_179_degrees_seen_as_minus_179_is_an_innovation_of_2(method):
    seen, turns = np.array([-179.0, -177, 178]), np.array([0.0, 1, -3])
    result = ipf.run(
        Heading(), np.radians(seen), inputs={"turn": np.radians(turns)}, method=method, particles=100_000, seed=1,
        quantiles=[0.05, 0.95], predict=True,
    )  # fmt: skip
    exact = kalman(seen % 360 - turns.cumsum(), 1, 1, 1, 4, 179, 4)
    assert exact.mean[0] == 180
    assert np.degrees(result.mean["heading"]) % 360 == pytest.approx(exact.mean[:, 0] + turns.cumsum(), abs=0.03)
    assert np.degrees(result.sd["heading"]) == pytest.approx(exact.sd[:, 0], abs=0.03)
    assert np.degrees(result["heading_q0.95"] - result["heading_q0.05"]) == pytest.approx(
        3.29 * exact.sd[:, 0], abs=0.1
    )
    assert np.degrees(result.predicted_mean["compass"][0]) == pytest.approx(179, abs=0.05)
    assert result.loglik + 3 * np.log(np.pi / 180) == pytest.approx(exact.loglik, abs=0.03)
