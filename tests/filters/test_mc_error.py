"""The standard errors that a run states are held to the errors that it makes."""

import functools
import json

import numpy as np
import pytest

import islandpf as ipf
from tests.support.exact import NILE, NILE_FILE, built_in_on_grid, local_level
from tests.support.processes import command

RULES = [
    *({"exchange": rule} for rule in ("ess", "always", "epsilon", "never")),
    {"method": "branching-combined"},
    {"method": "branching-residual", "exchange": "balance"},
]


@functools.cache
def case(name, rows):
    y = NILE[:rows] if name == "local-level" else ipf.simulate(name, rows, seed=1)["y"]
    return y, local_level(y) if name == "local-level" else built_in_on_grid(name, y)


def assert_calibrated(errors, stated, cover=0.95):
    """Over n runs, so many lie within two standard errors, less three binomial sds; and they are not simply huge."""
    assert np.mean(abs(errors) < 2 * stated) > cover - 3 * np.sqrt(cover * (1 - cover) / len(errors))
    assert np.median(stated) < 1.7 * np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("settings", RULES, ids=str)
@pytest.mark.parametrize(
    ("name", "rows", "seeds"),
    [
        ("local-level", 25, 60),
        *(pytest.param(name, 60, 200, marks=pytest.mark.system) for name in ("local-level", "volatility", "growth")),
    ],
)
def test_two_standard_errors_cover_the_exact_answer(name, rows, seeds, settings):
    y, exact = case(name, rows)
    runs = [ipf.run(name, y, particles=16_000, mc_error=True, seed=s, threads=1, **settings) for s in range(seeds)]
    runs = [run for run in runs if not run.warnings]
    assert len(runs) > 0.9 * seeds
    assert_calibrated(np.array([run.loglik - exact.loglik for run in runs]), np.array([run.loglik_se for run in runs]))
    last = np.array([run.rows[-1] for run in runs])
    assert_calibrated(last[:, 0] - exact.mean[-1, 0], last[:, -2], cover=0.93)  # As the docs state for a mean.
    assert last[:, -1].tolist() == [run.loglik_se for run in runs]


@pytest.mark.parametrize("method", ["systematic", "auxiliary", pytest.param("bridging", marks=pytest.mark.system)])
def test_the_error_holds_across_many_exchanges(method):
    y, exact = case("local-level", 100 if method == "systematic" else 12)
    settings = {"particles": 3200, "islands": 64 if method == "systematic" else 8, "exchange": "always", "quiet": True}
    runs = [ipf.run("local-level", y, method=method, seed=s, threads=1, **settings) for s in range(40)]
    assert_calibrated(np.array([run.loglik - exact.loglik for run in runs]), np.array([run.loglik_se for run in runs]))
    assert method != "systematic" or runs[0].traffic.particles_moved > 3 * 3200


def test_an_angles_error_goes_the_short_way_round():
    class Heading(ipf.Model):
        def initial(self):
            return {"a": ipf.WrappedNormal(np.pi, 0.5)}

        def transition(self, x, step):
            return {"a": x.a}

        def observation(self, x, step):
            return {"y": ipf.Normal(0, 1)}

    runs = [ipf.run(Heading(), [0], particles=2000, mc_error=True, seed=s) for s in range(60)]
    assert_calibrated(*np.array([[ipf.wrap(run.mean["a"][0] - np.pi), run.mcse["a"][0]] for run in runs]).T)


@pytest.mark.parametrize(
    ("level_var", "settings", "warning"),
    [
        (1, {}, "the islands disagree"),
        (0, {"exchange": "always"}, "the islands disagree"),
        (10, {"method": "branching-combined"}, "the islands disagree"),
        (1469.1, {"exchange": "never", "particles": 80, "islands": 8}, "a few islands have nearly all the weight"),
        (1469.1, {"method": "bootstrap", "exchange": "always"}, "share a recent ancestor"),
    ],
)
def test_a_run_whose_error_cannot_be_trusted_says_so(level_var, settings, warning):
    result = ipf.run(ipf.load_model("local-level", {"level_var": level_var}), NILE, seed=1, **settings)
    assert any(warning in text for text in result.warnings)


@pytest.mark.parametrize(
    ("settings", "error"),
    [({"method": "kalman"}, 0), ({"islands": 1}, None), *(({"method": m}, None) for m in ("enkf", "enkpf"))],
)
def test_where_one_run_cannot_tell_it_does_not_pretend(settings, error):
    result = ipf.run("local-level", NILE[:3], particles=800, mc_error=True, seed=1, **settings)
    assert result.loglik_se == result.summary()["loglik_se"] == error
    np.testing.assert_array_equal(result.rows[:, -2:], np.nan if error is None else 0)
    assert ["cannot tell" in text for text in result.warnings] == [True] * (error is None)


def test_the_command_states_the_error_and_workers_give_the_same(cluster, tmp_path):
    job = (
        NILE_FILE,
        "--model",
        "local-level",
        "--particles",
        20_000,
        "--islands",
        5,
        "--exchange",
        "epsilon",
        "--seed",
        1,
    )
    plain, here = command("run", *job, "--summary", tmp_path / "s"), command("run", *job, "--mc-error")
    error = json.loads((tmp_path / "s").read_text())["loglik_se"]
    assert f"its Monte Carlo standard error is {error:.2g}" in plain.stderr
    assert [line.rsplit(",", 2)[0] for line in here.stdout.splitlines()] == plain.stdout.splitlines()
    assert (here.stdout.split()[0].split(",")[-2:], float(here.stdout.split(",")[-1])) == (
        ["level_mcse", "loglik_se"],
        error,
    )
    assert command("submit", *job, "--mc-error", "--to", cluster.address).stdout == here.stdout
