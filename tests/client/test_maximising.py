import json
import math
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import islandpf as ipf
from examples.consett import Consett
from islandpf.inference import profile
from tests.support import black_boxes, exact
from tests.support.exact import NILE, NILE_FILE, ROOT, local_level
from tests.support.processes import command

WIDE = {"level_var": (1, 1e6), "noise_var": (1, 1e6)}
FAR = ipf.load_model("local-level", {"level_var": 1e5, "noise_var": 10})
SMALL = {"particles": 300, "starts": 3, "iterations": 7, "seed": 1}
TOP, LEVEL_VAR_INTERVAL = -639.3007, (249.3, 5963)


def test_bfgs_finds_the_known_maximum_of_the_nile():
    found = ipf.mle(FAR, NILE, bounds=WIDE, method="kalman", starts=3, seed=1)
    assert found.parameters == pytest.approx({"level_var": 1456.8, "noise_var": 15114.8}, rel=1e-3)
    assert (found.loglik, found.loglik_se, found.warnings) == (pytest.approx(TOP, abs=1e-4), 0, [])


@pytest.mark.system
def test_an_exact_profile_ends_where_the_likelihood_has_fallen_by_half_the_chi_square():
    found = pickle.loads(pickle.dumps(ipf.mle(FAR, NILE, bounds=WIDE, method="kalman", starts=1)))
    assert found.profile("level_var") == pytest.approx(LEVEL_VAR_INTERVAL, rel=1e-3)
    for mass in 0.95, 0.5:
        for end in found.profile("level_var", mass):
            best = optimize.minimize_scalar(
                lambda v, end=end: -local_level(NILE, end, v).loglik, bounds=(5e3, 3e4), options={"xatol": 5}
            )
            assert -best.fun == pytest.approx(TOP - stats.chi2.ppf(mass, 1) / 2, abs=2e-3)


@pytest.mark.system
def test_iterated_filtering_finds_it_too_with_its_profile(caplog):
    found = ipf.mle(FAR, NILE, bounds=WIDE, seed=1)
    there = local_level(NILE, **found.parameters).loglik
    assert there > TOP - 0.05
    assert found.loglik == pytest.approx(there, abs=4 * found.loglik_se)
    assert 0 < found.loglik_se < 0.05
    assert found.profile("level_var") == pytest.approx(LEVEL_VAR_INTERVAL, rel=0.15)
    assert (found.warnings, caplog.text) == ([], "")


@pytest.mark.system
def test_consett_comes_within_a_half_of_the_published_maximum():
    bounds, data = {"beta": (1, 80), "rho": (0.01, 0.9), "eta": (0.01, 0.99)}, ROOT / "examples/consett.csv"
    found = ipf.mle(
        Consett(beta=15, rho=0.5, eta=0.06), data, time="week", start_time=0, bounds=bounds, starts=4, seed=1
    )
    assert found.loglik == pytest.approx(-104.27, abs=0.5)


class Regression(ipf.Model):
    slopes: tuple = (0.0, 0.0, 5.0)
    start: float = 0.0

    def initial(self):
        return {"x": ipf.Normal(self.start, 0.1)}

    def transition(self, x, step):
        return {"x": ipf.Normal(0.9 * x.x, 0.1)}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.x + step.input("u", 3) @ np.array(self.slopes), 0.3)}


def regression_data():
    """With the estimates of the first two slopes and the start, and their covariance, by generalised least squares."""
    u, rows = np.random.default_rng(1).normal(size=(60, 3)), np.arange(60)
    y = ipf.simulate(Regression(slopes=(1, -2, 5), start=3), 60, seed=1, inputs={"u": u})["y"]
    noise = exact.whole_posterior(np.full(60, np.nan), 0.9, 0.01, 1, 1, 0, 0.01).cov + 0.09 * np.eye(60)
    design = np.column_stack([u[:, :2], 0.9**rows])
    cov = np.linalg.inv(design.T @ np.linalg.solve(noise, design))
    return y, {"u": u}, cov @ design.T @ np.linalg.solve(noise, y - 5 * u[:, 2]), cov


@pytest.mark.system
@pytest.mark.parametrize(("method", "reach"), [("kalman", 1e6), ("systematic", 10), ("systematic", 1e4)])
def test_components_of_a_vector_and_of_the_initial_state_are_found_however_wide_their_bounds(method, reach):
    y, inputs, best, cov = regression_data()
    bounds = dict.fromkeys(["slopes_0", "slopes_1", "start"], (-reach, reach))
    found = ipf.mle(Regression, y, inputs=inputs, bounds=bounds, method=method, starts=4, seed=1)
    gap = np.r_[found.parameters["slopes"][:2], found.parameters["start"]] - best
    assert gap @ np.linalg.solve(cov, gap) / 2 < (1e-4 if method == "kalman" else 0.3)
    assert (found.parameters["slopes"][2], found.parameters["slopes_1"]) == (5, found.model.slopes[1])


@pytest.mark.system
def test_fit_takes_a_vector_too():
    y, inputs, best, cov = regression_data()
    bounds = {"slopes": (-9, 9), "slopes_2": (4.9999, 5.0001), "start": (-9, 9)}
    fit = ipf.fit(
        Regression(slopes=(1, -2, 5), start=3),
        y,
        inputs=inputs,
        bounds=bounds,
        method="kalman",
        draws=500,
        chains=2,
        seed=1,
    )
    errors = np.sqrt(cov.diagonal() / min(fit.ess.values()))
    assert (abs(np.r_[fit.mean["slopes"][:2], fit.mean["start"]] - best) < 4 * errors).all()
    assert (fit.draws["slopes"].shape, list(fit.draws)) == ((2, 500, 3), ["slopes_0", "slopes_1", "slopes_2", "start"])


@pytest.mark.system
@pytest.mark.parametrize("method", ["kalman", "systematic"])
def test_series_share_their_parameters(method):
    parts = np.split(NILE, 4)
    data = {"site": np.repeat(list("abcd"), 25), "y": NILE}
    found = ipf.mle(
        FAR.replace(level_var=1469.1),
        data,
        by="site",
        bounds={"noise_var": (1, 1e6)},
        method=method,
        starts=2,
        iterations=40,
        seed=1,
    )

    def total(noise_var):
        return sum(local_level(part, noise_var=noise_var).loglik for part in parts)

    best = -optimize.minimize_scalar(lambda v: -total(v), bounds=(5e3, 3e4), options={"xatol": 5}).fun
    assert total(**found.parameters) > best - (1e-4 if method == "kalman" else 0.05)
    assert found.loglik == pytest.approx(total(**found.parameters), abs=4 * found.loglik_se + 1e-6)
    fit = ipf.fit(
        "local-level", data, by="site", bounds={"noise_var": (1, 1e6)}, method="kalman", draws=8, burn_in=0, chains=1
    )
    assert fit.loglik[0, 0] == pytest.approx(total(fit.draws["noise_var"][0, 0]))


@pytest.mark.parametrize(
    ("model", "bounds", "choice"),
    [
        ("local-level", WIDE, {}),
        pytest.param(black_boxes.Simulator(), {"level_sd": (0, None)}, {}, marks=pytest.mark.system),
        pytest.param("local-level", WIDE, {"method": "enkf", "starts": 1}, marks=pytest.mark.system),
    ],
)
def test_it_is_the_same_on_workers(model, bounds, choice, cluster):
    data = {"site": list("ab") * 6, "y": NILE[:12]}
    here, there = (ipf.mle(model, data, by="site", bounds=bounds, cluster=c, **SMALL | choice) for c in (None, cluster))
    assert here.summary() == there.summary()


class Mirrored(ipf.Model):
    a: float = 1.0
    tilt: float = 0.0

    def initial(self):
        return {"x": ipf.Normal(0, 1)}

    def transition(self, x, step):
        return {"x": ipf.Normal(0, 1)}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.x + self.a**2, 1), "z": ipf.Normal(self.tilt * self.a, 1)}


@pytest.mark.system
@pytest.mark.parametrize(
    ("method", "tilt", "bounds", "message"),
    [
        ("kalman", 0, (-9, 9), "starts disagree: they reach about the same log-likelihood with a from -3 to 3"),
        ("systematic", 0, (-9, 9), "starts disagree: they reach about the same"),
        ("systematic", 0.1, (-9, 9), "of 8 reach the best log-likelihood"),
        ("kalman", 0, (0, 2), "greatest at the bound 2 of a"),
    ],
)
def test_doubts_are_voiced(method, tilt, bounds, message):
    found = ipf.mle(Mirrored(tilt=tilt), [[9, 1]] * 40, bounds={"a": bounds}, method=method, particles=300, seed=1)
    assert message in found.warnings[0]
    assert bounds[1] > 2 or found.profile("a").high == 2


class Branching(Mirrored):
    def transition(self, x, step):
        return {"x": ipf.Normal(0, math.sqrt(self.a))}


class Pretending(Mirrored):
    def transition(self, x, step):
        return {"x": ipf.Normal(0, 1 if isinstance(self.a, float) else 2)}


@pytest.mark.system
@pytest.mark.parametrize(
    ("model", "reason"), [(Branching, r"test_maximising.py line \d+"), (Pretending, "other results")]
)
def test_a_model_that_needs_plain_parameters_is_refused_by_iterated_filtering_alone(model, reason):
    with pytest.raises(ipf.ModelError, match=f"cannot take them: .*{reason}"):
        ipf.mle(model, [[9, 1]] * 3, bounds={"a": (0, 9)})
    assert ipf.mle(model, [[9, 1]] * 3, bounds={"a": (0, 9)}, method="kalman", starts=1).parameters[
        "a"
    ] == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({}, "nothing to maximise over"),
        ({"slopes": (2, 1)}, "first bound of slopes_0"),
        ({"slopes_3": (0, 1)}, r"has the shape \(3,\), so there is no slopes_3"),
        ({"slopes": ([0, 0], [1, 1])}, r"two arrays of the shape \(3,\)"),
        ({"slope": (0, 1)}, "did you mean 'slopes'"),
    ],
)
def test_faulty_bounds_are_named(bounds, message):
    with pytest.raises(ipf.InputError, match=message):
        ipf.mle(Regression, [1], bounds=bounds)


@pytest.mark.system
def test_the_adjusted_interval_widens_under_noise_and_keeps_its_coverage():
    rng, points, covered = np.random.default_rng(1), np.linspace(-3.5, 3.5, 21), []
    for _ in range(150):
        truth = rng.normal()  # As seen from the maximum, which is at 0 with a standard error of 1.
        found = profile.adjusted(points, -(points**2) / 2 + rng.normal(0, 1.5, 21), 1.92, [-math.inf, math.inf])
        covered.append([found.low < truth < found.high, found.smoothed.max() - found.cutoff])
    assert np.mean(covered, axis=0)[0] > 0.95 - 3 * (0.05 * 0.95 / 150) ** 0.5
    assert np.mean(covered, axis=0)[1] > 1.92 + 0.1


@pytest.mark.system
def test_the_command_writes_its_table_summary_and_pictures(tmp_path):
    files = {"--summary": tmp_path / "s.json", "--plot": tmp_path / "t.png", "--plot-profiles": tmp_path / "p.png"}
    words = "mle", NILE_FILE, "--model", "local-level", "--method", "kalman", "--bounds", "level_var=0,", "--starts", 2
    done = command(*words, "--profile", "level_var", *[word for pair in files.items() for word in pair])
    summary = json.loads(files["--summary"].read_text())
    assert f"{summary['profiles']['level_var']['high']:.6g}" in done.stdout
    assert all(path.stat().st_size for path in files.values())
    assert "unknown parameter with bounds 'noise_var'" in command(*words, "--profile", "noise_var").stderr


@pytest.mark.system
def test_the_halves_of_a_covariance_matrix_move_together():
    model = ipf.load_model("linear-gaussian", {"a": np.zeros((2, 2)), "r": 1e-9, "q": np.eye(2)})
    y = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 60)
    found = ipf.mle(model, y, method="kalman", bounds={"q": (-5, 5)}, starts=1)
    assert found.parameters["q"] == pytest.approx(y[1:].T @ y[1:] / 59, abs=1e-3)
    assert (list(found.parameters.components), found.warnings) == (["q_0_0", "q_0_1", "q_1_1"], [])
    drawn = ipf.fit(found.model, y, method="kalman", bounds={"q_1_0": (-1, 1)}, draws=100, burn_in=100, seed=1)
    assert drawn.mean["q_1_0"] == pytest.approx(found.parameters["q_0_1"], abs=0.1)


class Shares(ipf.Model):
    shares: tuple = (0.5, 0.5)
    spare: float = 1.0

    def initial(self):
        if abs(sum(self.shares) - 1) > 1e-9:
            raise ValueError("the shares do not add up")
        return {"x": ipf.Normal(self.shares[0], 1)}

    def transition(self, x, step):
        return {"x": x.x}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.x, 1)}


@pytest.mark.system
@pytest.mark.parametrize(("name", "said"), [("shares_0", "fails on either side of"), ("spare", "does not depend on")])
def test_a_start_that_cannot_improve_is_not_passed_off_as_an_estimate(name, said):
    found = ipf.mle(Shares, [3, 4], method="kalman", bounds={name: (0, None)}, starts=1)
    assert [f"{said} {name}" in warning for warning in found.warnings] == [True]


@pytest.mark.system
def test_a_chain_s_means_are_found_and_its_moves_refused():
    y = np.repeat([-3.0, 4.0], 20)
    found = ipf.mle("finite-state", y, bounds={"means": (-5, 5)}, particles=500, iterations=30, starts=2, seed=1)
    assert sorted(found.parameters["means"]) == pytest.approx([-3, 4], abs=0.2)
    with pytest.raises(ipf.ModelError, match="makes the rows from free parameters"):
        ipf.mle("finite-state", y, bounds={"moves": (0, 1)})


def test_data_without_an_observation_has_no_maximum():
    with pytest.raises(ipf.InputError, match="no row observes anything"):
        ipf.mle("local-level", [None] * 2, method="kalman", bounds=WIDE)
