import numpy as np
import pytest
from scipy import stats

import islandpf as ipf
from islandpf.experiments import dapper
from islandpf.experiments.runner import moments, twin
from tests.support.black_boxes import Simulator
from tests.support.exact import NILE, assert_agrees, assert_filters_like, kalman, local_level
from tests.support.tiers import quick

A = np.array([[0.9, 0.2, 0], [0, 0.7, 0.1], [-0.1, 0, 0.5]])
Q = np.array([[1, 0.5, 0.2], [0.5, 0.8, 0.4], [0.2, 0.4, 0.9]])
H = np.array([[1, 0.5, 0], [0, 1, -1]])
R = np.array([[1, 0.6], [0.6, 0.9]])
LINEAR = ipf.load_model("linear-gaussian", {"a": A, "q": Q, "h": H, "r": R})


@pytest.fixture(scope="module")
def gappy():
    y = 2 * np.random.default_rng(1).normal(size=(7, 2))
    y[0, 1] = y[2, 0] = y[4] = np.nan
    return y, kalman(y, A, Q, H, R, np.zeros(3), np.eye(3))


@pytest.mark.parametrize("method", ["kalman", "ekf"])
def test_the_kalman_filter_is_exact(method, gappy):
    nile = ipf.run("local-level", NILE, method=method)
    assert f"{nile.loglik:.4f} {nile.mean['level'][-1]:.3f} {nile.sd['level'][-1]:.3f}" == "-639.3007 798.370 63.499"
    (y, exact), result = gappy, ipf.run(LINEAR, gappy[0], method=method, predict=True, quantiles=[0.1])
    assert result.loglik == pytest.approx(exact.loglik, rel=1e-12)
    for name, variable in [("mean", "x"), ("sd", "x"), ("predicted_mean", "y"), ("predicted_sd", "y")]:
        np.testing.assert_allclose(getattr(result, name)[variable], getattr(exact, name), atol=1e-12)
    np.testing.assert_allclose(result.quantile(0.1)["x"], stats.norm.ppf(0.1, exact.mean, exact.sd))
    assert len(result) == len(y)


def test_the_ekf_has_the_models_own_derivatives():
    y, mean, variance = ipf.simulate("growth", 12, seed=1)["y"], 0.0, 2.0
    for t, observed in enumerate(y):
        if t:
            slope = 0.5 + 25 * (1 - mean**2) / (1 + mean**2) ** 2
            mean, variance = mean / 2 + 25 * mean / (1 + mean**2) + 8 * np.cos(1.2 * t), slope**2 * variance + 10
        gain = variance * (mean / 10) / ((mean / 10) ** 2 * variance + 1)
        mean, variance = mean + gain * (observed - mean**2 / 20), (1 - gain * mean / 10) * variance
    assert ipf.run("growth", y, method="ekf").rows[-1, :2] == pytest.approx([mean, np.sqrt(variance)], rel=1e-5)


@pytest.mark.parametrize(
    "settings",
    quick(
        2,
        [
            *({"method": name} for name in ("enkf", "enkf-sqrt", "enkpf", "wenkf", "optimal", "auxiliary")),
            *({"method": name, "particles": 3000} for name in ("marginal", "dmpf", "resample-move", "bridging")),
            {"method": "bridging", "particles": 3000, "options": {"kernel": "metropolis", "window": 3, "ess": 0.8}},
            {"method": "enkpf", "options": {"tau_low": 0.9, "tau_high": 0.95}, "exchange": "always"},
        ],
    ),
    ids=str,
)
def test_a_method_converges_to_kalman_with_correlated_noise_and_gaps(settings, gappy):
    runs = [ipf.run(LINEAR, gappy[0], **{"particles": 12_000, "islands": 3, "seed": s} | settings) for s in range(10)]
    assert_filters_like(runs, gappy[1], precision=0.04, loglik_precision=0.06, rows=(2, 4, 6))


@pytest.mark.parametrize("rotate", [False, True])
def test_islands_make_one_ensemble_whose_square_root_update_is_exact(rotate):
    settings = {"method": "enkf-sqrt", "particles": 12, "islands": 4, "seed": 1, "keep_sample": True}
    before = ipf.run(LINEAR, [[np.nan, np.nan]], **settings).sample.states["x"]
    after = ipf.run(LINEAR, [[1, 2]], options={"rotate": rotate, "inflation": 1.5}, **settings).sample.states["x"]
    exact = kalman([[1, 2]], A, Q, H, R, before.mean(axis=0), np.cov(before.T))
    np.testing.assert_allclose([after.mean(axis=0), after.std(axis=0, ddof=1) / 1.5], [*exact.mean, *exact.sd])


@pytest.mark.parametrize("method", ["enkf", "optimal"])
@pytest.mark.system
def test_from_one_point_the_enkf_has_the_optimal_proposals_mean_and_covariance(method):
    """Datta Gupta's Theorems 6.1 and 6.2."""
    h, y = np.array([[4, 5, 1], [3, 7, 2]]), np.array([120.0, 140.0])
    drift = np.array([12 + np.cos(10) + 1.2 * np.sin(16), 11, 13.3])
    cov = np.linalg.inv(np.linalg.inv(Q) + h.T @ np.linalg.inv(R) @ h)
    mean = cov @ (np.linalg.solve(Q, drift) + h.T @ np.linalg.solve(R, y))
    runs = [
        ipf.run("trigonometric", [None, y], method=method, particles=20_000, seed=s, keep_sample=True)
        for s in range(10)
    ]
    assert_agrees([run.sample.states["x"].mean(axis=0) for run in runs], mean, 0.01)
    assert_agrees([np.cov(run.sample.states["x"].T) for run in runs], cov, 0.005)


@pytest.mark.system
def test_the_enkf_takes_a_black_box():
    runs = [ipf.run(Simulator(), NILE[:10], method="enkf", seed=seed) for seed in range(10)]
    assert_filters_like(runs, local_level(NILE[:10]))


@pytest.mark.system
def test_the_enkf_tracks_lorenz_96():
    assert dapper.score(dapper.CASES[0], 0) <= 0.25


@pytest.mark.system
def test_on_bernoulli_dmpf_follows_the_posterior_and_the_enkf_does_not():
    y, _ = twin(ipf.load_model("bernoulli"), 41, seed=0)
    reference = moments(ipf.run("bernoulli", y, particles=200_000, seed=1))[0]
    enkf, dmpf = (ipf.run("bernoulli", y, method=method, particles=2500, seed=2) for method in ("enkf", "dmpf"))
    assert abs(moments(dmpf)[0] - reference).mean() < 0.015 < 0.03 < abs(moments(enkf)[0] - reference).mean()
    assert np.median(dmpf["mixture_weight"]) <= 0.15


def test_jitter_parts_the_copies_of_a_model_without_noise():
    still, y = ipf.load_model("local-level", {"level_var": 0}), 1000 + 123 * np.random.default_rng(0).normal(size=200)
    plain, shaken = (
        ipf.run(still, y, particles=500, options={"jitter": j}, seed=1, keep_sample=True) for j in (0, 0.9)
    )
    assert len(set(plain.sample.states["level"])) < 100 < 490 < len(set(shaken.sample.states["level"]))
    exact = local_level(y, level_var=0)
    assert shaken.rows[-1, :2] == pytest.approx([exact.mean[-1, 0], exact.sd[-1, 0]], abs=0.4 * exact.sd[-1, 0])


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        ("growth", "kalman", "linear in the state.*would work: .*ekf"),
        ("bernoulli", "kalman", "a linear transition"),
        ("volatility", "enkf", "Gaussian noise of a size free of the state"),
        ("cauchy", "ekf", "Gaussian noise"),
        ("lorenz96", "resample-move", "a transition density"),
        ("finite-state", "bridging", "continuous"),
        ("linear-gaussian", "space-time", "factorises"),
        (ipf.load_model("linear-gaussian", {"a": np.eye(5), "h": np.ones(5)}), "block", "y_0 depends on several"),
        (Simulator(), "optimal", "only a model that compiles"),
    ],
)
def test_a_model_is_told_what_it_lacks(model, method, message):
    with pytest.raises(ipf.ModelError, match=f"method {method} needs .*{message}"):
        ipf.Filter(model, method=method)


@pytest.mark.parametrize(
    ("method", "parameters"),
    [
        ("kalman", {"h": [[1, 0], [1, 0]], "r": 0}),
        ("dmpf", {"q": [1, 0]}),
        ("wenkf", {"q": 0}),
        ("enkf-sqrt", {"r": 0}),
    ],
)
@pytest.mark.system
def test_a_singular_covariance_is_named(method, parameters):
    with pytest.raises(ipf.ModelError, match=r"row \d: .* is singular; give every component"):
        ipf.run(ipf.load_model("linear-gaussian", parameters), [None, [1, 1]], method=method, particles=100)


@pytest.mark.parametrize("method", ["systematic", "ekf", "enkf", "optimal", "dmpf"])
@pytest.mark.system
def test_an_exploding_path_stops_with_an_error(method):
    with pytest.raises(ipf.ModelError, match=r"row \d+: "):
        ipf.run(
            "lorenz63", 10.0 ** np.minimum(2.0 ** np.arange(30), 300)[:, None] * np.ones(3), method=method, particles=99
        )


class SharedError(ipf.Model):
    def initial(self):
        return {"a": ipf.Normal(0, 1)}

    def transition(self, x, step):
        return {"a": ipf.Normal(x.a, 1)}

    def observation(self, x, step):
        error = step.draw(ipf.Normal(0, 1))
        return {"y": ipf.Normal([x.a + error] * 2, 1)}


@pytest.mark.parametrize("method", ["wenkf", "dmpf"])
@pytest.mark.system
def test_a_draw_in_the_observation_is_fresh_for_every_island_and_row(method):
    y = np.array([[1, 2], [3, 2.5], [1, 0]])
    runs = [ipf.run(SharedError(), y, method=method, particles=800, islands=200, seed=s, threads=1) for s in range(8)]
    assert_filters_like(runs, kalman(y, 1, 1, [[1], [1]], np.eye(2) + 1, 0, 1), precision=0.06, loglik_precision=0.08)


def test_noise_that_turns_out_to_depend_on_the_state_is_refused():
    class Growing(Simulator):
        def initial(self):
            return {"level": 1000.0}

        def observation(self, x, step):
            return {"y": ipf.Normal(x.level, abs(x.level) / 10)}

    with pytest.raises(ipf.ModelError, match="row 2: the size of the observation's noise depends on the state"):
        ipf.run(Growing(), NILE, method="enkf", particles=50)
    with pytest.raises(ipf.ModelError, match="off its values"):
        ipf.Filter("lotka-volterra", options={"jitter": 1})
