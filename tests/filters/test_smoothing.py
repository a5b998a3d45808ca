import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import islandpf as ipf
from islandpf.filters.registry import METHODS
from islandpf.kernels import backward
from tests.support import black_boxes, exact
from tests.support.exact import NILE, NILE_FILE, assert_agrees
from tests.support.processes import command, until
from tests.support.tiers import quick

TREND = {
    "a": [[1, 1], [0, 0.9]],
    "q": [[0.3, 0.1], [0.1, 0.2]],
    "h": [[1, 0]],
    "r": 2.0,
    "start_mean": [0, 1],
    "start_cov": np.eye(2),
}
SINGULAR = TREND | {"a": [[0.5, 0.5], [0.5, 0.5]], "q": np.ones((2, 2)), "start_cov": np.zeros((2, 2))}
PARTICLE_METHODS = [name for name, method in METHODS.items() if method.smoother and method.particles]


def nile_posterior(y):
    return exact.whole_posterior(y, 1, 1469.1, 1, 15099.0, 1000, 1e5)


def with_gaps(model, rows):
    y = next(values for name, values in ipf.simulate(model, rows, seed=1).items() if name.startswith("y"))
    y[:2] = y[rows // 3 : rows // 3 + rows // 20] = y[5::17] = y[-1] = np.nan
    return y


def test_the_kalman_smoother_has_the_known_answers_for_the_nile():
    smoothed = ipf.run("local-level", NILE, method="kalman", smooth=True).smoothed
    assert smoothed.mean["level"][[0, 27, 49]] == pytest.approx([1107.340, 999.584, 834.763], abs=1e-3)
    assert smoothed.sd["level"][[0, 27, 49]] == pytest.approx([62.257, 48.236, 48.236], abs=1e-3)


@pytest.mark.parametrize(
    ("method", "parameters", "rows"),
    quick(1, [("kalman", TREND, 60), ("ekf", SINGULAR, 60), ("kalman", TREND, 1000)], spread=True),
)
def test_the_kalman_smoother_and_its_lags_are_exact(method, parameters, rows):
    model = ipf.load_model("linear-gaussian", parameters)
    y = with_gaps(model, rows)
    whole, lagged = (ipf.run(model, y, method=method, **wish).smoothed for wish in ({"smooth": True}, {"lag": 7}))
    right = exact.whole_posterior(y, *parameters.values())
    assert np.allclose(whole.mean["x"], right.mean, 1e-6, 1e-6)
    assert np.allclose(whole.sd["x"], right.sd, 1e-5, 1e-6)
    for row in 0, 3, 30, len(y) - 3:
        right = exact.whole_posterior(y[: row + 8], *parameters.values())
        assert np.allclose([lagged.mean["x"][row], lagged.sd["x"][row]], [right.mean[row], right.sd[row]], 1e-5, 1e-6)


@pytest.mark.parametrize("method", ["kalman", "systematic"])
def test_trajectories_have_the_joint_law_of_the_smoother(method):
    model, count = ipf.load_model("linear-gaussian", TREND), 4000
    y = with_gaps(model, 20)
    paths = ipf.run(model, y, method=method, trajectories=count, seed=1).trajectories["x"].reshape(count, -1)
    right = exact.whole_posterior(y, *TREND.values())
    whitened = np.linalg.solve(np.linalg.cholesky(right.cov), (paths - right.mean.ravel()).T)
    assert abs(whitened.mean(axis=1)).max() < 5 / count**0.5
    assert abs(np.cov(whitened) - np.eye(40)).max() < 5 * (2 / count) ** 0.5


@pytest.mark.system
def test_backward_simulation_matches_the_exact_smoother_over_a_thousand_rows():
    y = with_gaps("local-level", 1000)
    runs = [ipf.run("local-level", y, particles=10_000, smooth=True, seed=seed) for seed in range(16)]
    right = nile_posterior(y)
    assert_agrees([(r.smoothed.mean["level"] - right.mean[:, 0]) / right.sd[:, 0] for r in runs], np.zeros(1000), 0.08)
    assert_agrees([r.smoothed.sd["level"] / right.sd[:, 0] for r in runs], np.ones(1000), 0.05)
    assert not any(run.warnings for run in runs)


@pytest.mark.system
@pytest.mark.parametrize(
    "choice",
    [{"method": name} for name in PARTICLE_METHODS if name != "weighted"]
    + [{"exchange": "always", "islands": 16}, {"method": "branching-combined", "exchange": "balance"}],
    ids=str,
)
def test_every_method_that_smooths_does_so_rightly_from_a_start_time(choice):
    y, right = NILE[:14], nile_posterior([np.nan, *NILE[:14]])
    choice = {"particles": 8000, "islands": 4, "start_time": -1, "quiet": True} | choice
    runs = [ipf.run("local-level", y, smooth=True, seed=seed, **choice).smoothed for seed in range(12)]
    assert_agrees([(r.mean["level"] - right.mean[1:, 0]) / right.sd[1:, 0] for r in runs], np.zeros(14), 0.03)
    assert_agrees([r.sd["level"] / right.sd[1:, 0] for r in runs], np.ones(14), 0.03)


@pytest.mark.system
def test_the_kalman_smoother_takes_a_start_time():
    smoothed = ipf.run("local-level", NILE[:9], method="kalman", start_time=-1, smooth=True).smoothed
    assert smoothed.mean["level"] == pytest.approx(nile_posterior([np.nan, *NILE[:9]]).mean[1:, 0])


@pytest.mark.system
def test_a_nonlinear_model_is_smoothed_as_on_a_grid():
    y, grid = ipf.simulate("growth", 40, seed=2)["y"], np.linspace(-35, 35, 700)
    moves = [
        stats.norm.pdf(grid, (grid / 2 + 25 * grid / (1 + grid**2) + 8 * np.cos(1.2 * t))[:, None], 10**0.5)
        for t in range(40)
    ]
    fits, forward, back = stats.norm.pdf(y[:, None], grid**2 / 20), [], [np.ones(700)]
    for t in range(40):
        forward.append((forward[-1] @ moves[t] if t else stats.norm.pdf(grid, 0, 2**0.5)) * fits[t])
    for t in range(39, 0, -1):
        back.insert(0, moves[t] @ (fits[t] * back[0]))
    posterior = np.multiply(forward, back)
    means = [ipf.run("growth", y, particles=30_000, smooth=True, seed=s).smoothed.mean["x"] for s in range(12)]
    assert_agrees(means, posterior @ grid / posterior.sum(axis=1), 0.15)


@pytest.mark.system
def test_without_a_density_ancestors_are_traced_and_their_scarcity_is_warned_of():
    short = [ipf.run(black_boxes.Simulator(), NILE[:8], particles=8000, smooth=True, seed=s) for s in range(10)]
    assert_agrees([run.smoothed.mean["level"] for run in short], nile_posterior(NILE[:8]).mean[:, 0], 2.0)
    assert not any(run.warnings for run in short)
    long = ipf.run(black_boxes.Simulator(), np.tile(NILE, 3), particles=500, islands=1, smooth=True, seed=1)
    assert "the smoother's paths come from few particles" in long.warnings[-1]


@pytest.mark.system
def test_rows_at_one_time_share_their_state():
    paths = ipf.run("local-level", NILE[:4], time=[0, 1, 1, 2], particles=999, trajectories=50).trajectories["level"]
    assert (paths[:, 1] == paths[:, 2]).all()
    assert (paths[:, 0] != paths[:, 1]).all()


class Heading(ipf.Model):
    def initial(self):
        return {"a": ipf.WrappedNormal(3.0, 0.2)}

    def transition(self, x, step):
        return {"a": ipf.WrappedNormal(x.a + 0.05, 0.1)}

    def observation(self, x, step):
        return {"y": ipf.WrappedNormal(x.a, 0.2)}


@pytest.mark.system
@pytest.mark.parametrize(("method", "error"), [("ekf", 1e-9), ("systematic", 5 * 0.11 / 10_000**0.5)])
def test_an_angle_is_smoothed_across_its_cut(method, error):
    drift, y = 0.05 * np.arange(9), np.array([3.1, 2.9, 3.3, 3.0, 3.4, 3.1, 3.5, 3.2, 3.6])
    right = exact.whole_posterior(y - drift, 1, 0.01, 1, 0.04, 3.0, 0.04)
    smoothed = ipf.run(Heading, ipf.wrap(y), method=method, smooth=True, seed=1).smoothed
    assert ipf.wrap(smoothed.mean["a"] - drift - right.mean[:, 0]) == pytest.approx(0, abs=error)
    assert smoothed.sd["a"] == pytest.approx(right.sd[:, 0], abs=error)


@pytest.mark.parametrize(
    "choice",
    quick(
        1, [{"exchange": "always"}, {"lag": 2, "predict": True}, {"method": "branching-dynamic"}, {"method": "kalman"}]
    ),
    ids=str,
)
def test_smoothing_changes_no_row_and_is_the_same_on_workers(choice, cluster):
    choice = choice | {"particles": 3000, "islands": 30, "seed": 1, "forecast": 2, "quiet": True}
    plain = ipf.run("local-level", NILE[:30], **choice)
    here, there, named = (
        ipf.run("local-level", NILE[:30], smooth=True, trajectories=5, **choice, **where)
        for where in ({}, {"cluster": cluster}, {"cluster": cluster, "stream": f"smoothed {choice}"})
    )
    for run in here, there, named:
        assert (run.rows.tobytes(), run.forecast.rows.tobytes()) == (
            plain.rows.tobytes(),
            plain.forecast.rows.tobytes(),
        )
        assert run.smoothed.rows.tobytes() == here.smoothed.rows.tobytes()
        assert run.trajectories["level"].tobytes() == here.trajectories["level"].tobytes()
    assert cluster.results(f"smoothed {choice}").rows.tobytes() == plain.rows.tobytes()
    with pytest.raises(ipf.InputError, match="goes on after 30 rows, and smoothing needs them all"):
        ipf.run("local-level", NILE[30:], smooth=True, cluster=cluster, stream=f"smoothed {choice}")
    cluster.remove(f"smoothed {choice}")


@pytest.mark.system
def test_smoothing_survives_the_loss_of_a_worker(site):
    running, y, shares = site().up(2), np.tile(NILE, 20), []

    def strike(share):
        if not shares:
            running.kill(running.workers[0])
        shares.append(share)

    choice = {"particles": 40_000, "smooth": True, "seed": 1, "quiet": True}
    there = ipf.run("local-level", y, cluster=running.cluster, progress=strike, **choice)
    assert there.smoothed.rows.tobytes() == ipf.run("local-level", y, **choice).smoothed.rows.tobytes()
    assert any(0 < share < 1 for share in shares)
    until(lambda: not running.status().streams)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"method": "enkf"}, "cannot smooth a whole series; these can: weighted"),
        ({"trajectories": 100_000}, "over the limit of 2\\^27 numbers"),
        ({"trajectories": -1}, "trajectories must be a whole number"),
        ({"particles": 10**7}, "to smooth 1,000,000 rows"),
    ],
)
def test_what_cannot_be_smoothed_is_refused_before_any_row(choice, message):
    with pytest.raises(ipf.InputError, match=message) as caught:
        ipf.run("local-level", np.zeros(10**6), smooth=True, **choice)
    assert not caught.value.partial


def test_the_command_adds_the_columns_or_writes_them_apart(tmp_path):
    words = "run", NILE_FILE, "--model", "local-level", "--method", "kalman", "--time", "year", "--smooth"
    header, first, *_, ahead = command(*words, "--trajectories", 2, "--forecast", 1).stdout.splitlines()
    assert header.endswith("particles,level_smoothed_mean,level_smoothed_sd,level_path0,level_path1")
    assert float(first.split(",")[6]) == pytest.approx(1107.340, abs=1e-3)
    assert ahead.split(",")[6:] == [*ahead.split(",")[1:3], "nan", "nan"]
    assert command(*words, "--smoothed", tmp_path / "s.csv").stdout == command(*words[:-1]).stdout
    assert (tmp_path / "s.csv").read_text().startswith("time,level_mean,level_sd\n1871,1107.34")


@settings(max_examples=40)
@given(st.integers(1, 700), st.integers(0, 2**32))
def test_an_island_is_found_for_each_candidate_as_a_plain_search_finds_it(count, seed):
    rng = np.random.default_rng(seed)
    weights = rng.exponential(size=count) * (rng.random(count) < 0.5) + (np.arange(count) == rng.integers(count))
    parents, sources = rng.integers(0, 10**9, 50).astype(float), np.empty((backward.CANDIDATES, 50))
    points, tree = np.empty(50), np.empty(backward.room_for(count))
    backward.allot(np.cumsum(weights), parents, seed, sources, points, np.empty(50, int), tree)
    assert sources[0].tolist() == (parents % count).tolist()
    assert sources[-1].tolist() == np.searchsorted(np.cumsum(weights), points).tolist()
    assert weights[sources[1:].astype(int)].all()
