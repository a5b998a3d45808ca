import json
import re

import numpy as np
import pytest
from scipy import signal, stats

import islandpf as ipf
from islandpf.compiler import program
from islandpf.inference import diagnostics
from islandpf.inference.priors import parameters
from tests.support.exact import NILE, NILE_FILE
from tests.support.processes import command
from tests.support.tiers import quick

PRIORS = {"level_var": ipf.LogNormal(7, 1.5), "noise_var": "Gamma(2, 10000)"}


def grid_posterior(y):
    """The posterior's mean and sd of the two log-variances."""
    logs = np.meshgrid(np.linspace(1, 12, 140), np.linspace(7, 12, 140))
    (level_var, noise_var), mean, variance = np.exp(logs), 1000.0, 1e5
    density = stats.norm.logpdf(logs[0], 7, 1.5) + stats.gamma.logpdf(noise_var, 2, scale=1e4) + logs[1]
    for observed in y:
        density += stats.norm.logpdf(observed, mean, np.sqrt(variance + noise_var))
        gain = variance / (variance + noise_var)
        mean, variance = mean + gain * (observed - mean), (1 - gain) * variance + level_var
    weights = np.exp(density - density.max())
    means = [np.average(log, weights=weights) for log in logs]
    return [(m, np.sqrt(np.average((log - m) ** 2, weights=weights))) for m, log in zip(means, logs, strict=True)]


@pytest.mark.system
def test_the_posterior_is_the_exact_one_on_a_grid():
    ipf.run("local-level", NILE[:2], particles=10)
    compiled, start = (
        program._load.cache_info().misses,
        ipf.load_model("local-level", {"level_var": 50, "noise_var": 9e4}),
    )
    fit = ipf.fit(start, NILE[:50], priors=PRIORS, draws=1000, burn_in=300, chains=2, seed=1, threads=1)
    assert program._load.cache_info().misses == compiled
    for name, (mean, sd) in zip(PRIORS, grid_posterior(NILE[:50]), strict=True):
        logs, ess = np.log(fit.draws[name]), fit.ess[name]
        assert (ess > 80, fit.r_hat[name] < 1.06) == (True, True)
        assert abs(logs.mean() - mean) < 4 * sd / np.sqrt(ess)
        assert abs(logs.std() / sd - 1) < 4 / np.sqrt(2 * ess)


@pytest.mark.system
def test_chains_are_the_same_on_threads_and_workers_and_particles_follow_the_noise(cluster):
    sharp = ipf.load_model("local-level", {"noise_var": 3000})
    settings = {"bounds": {"level_var": (1000, 2000)}, "draws": 8, "burn_in": 10, "chains": 2, "seed": 1}
    fits = [
        ipf.fit(sharp, NILE[:30], **settings, **where)
        for where in ({"threads": 1}, {"threads": 2}, {"cluster": cluster})
    ]
    assert len({fit.loglik.tobytes() for fit in fits}) == 1
    assert fits[0].particles > 256


@pytest.mark.parametrize("bounds", quick(1, [(-1, 2), (None, None), (0.5, None), (None, 2)]))
def test_the_walks_density_is_the_priors(bounds):
    (parameter,) = parameters(ipf.load_model("cauchy"), {"decay": ipf.Normal(1, 2)}, {"decay": bounds})
    free = np.linspace(-15, 15, 3001)
    values, logs = np.array([parameter.value(x) for x in free]).T
    exact = stats.truncnorm((parameter.low - 1) / 2, (parameter.high - 1) / 2, 1, 2).mean()
    assert np.average(values, weights=np.exp(logs)) == pytest.approx(exact, abs=1e-4)
    assert parameter.free(values[1600]) == pytest.approx(free[1600])


def test_the_diagnostics_know_an_autoregression_and_a_stray_chain():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(4, 10_000)))
    assert diagnostics.effective_draws(draws) == pytest.approx(draws.size / 9, rel=0.15)
    assert diagnostics.r_hat(draws) < 1.01 < 1.1 < diagnostics.r_hat(draws + np.array([[0], [0], [0], [3]]))


def test_the_command_saves_draws_by_chain_and_warns_of_too_few(tmp_path):
    options = "--model", "local-level", "--bounds", "level_var=0,1e4", "--draws", 10, "--burn-in", 0, "--seed", 1
    done = command("fit", NILE_FILE, *options, "--out", tmp_path / "draws.json")
    assert np.shape(json.loads((tmp_path / "draws.json").read_text())["posterior"]["level_var"]) == (4, 10)
    assert ("R-hat" in done.stdout, "have not settled" in done.stderr) == (True, True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "nothing to fit"),
        ({"priors": {"level": "Normal(0,1)"}}, "unknown parameter"),
        ({"priors": {"level_var": "__import__('os')"}}, "unknown prior"),
        ({"priors": {"level_var": "Normal(0)"}}, r"Normal\(mean, sd\)"),
        ({"bounds": {"level_var": (0, None)}}, "two finite bounds"),
        ({"bounds": {"level_var": (-9, -1)}, "burn_in": 5}, "found no parameters that work"),
    ],
)
def test_a_fit_that_cannot_work_says_why(settings, message):
    with pytest.raises(ipf.Error, match=message):
        ipf.fit("local-level", NILE[:3], **settings)


class Tone(ipf.Model):
    frequency: float = 0.5

    def initial(self):
        return {"x": ipf.Normal(0, 0.3)}

    def transition(self, x, step):
        return {"x": ipf.Normal(0, 0.3)}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.x + np.sin(self.frequency * step.index), 0.4)}


@pytest.mark.parametrize("settings", [{"bounds": {"frequency": (0, 3)}}, {"priors": {"frequency": "Gamma(3, 0.5)"}}])
@pytest.mark.system
def test_chains_start_apart_so_that_a_better_mode_is_seen(settings, caplog):
    y = np.sin(2.2 * np.arange(20)) + 0.6 * np.sin(0.5 * np.arange(20))
    settings = settings | {"draws": 40, "particles": 30, "seed": 1, "threads": 1}
    assert ipf.fit(Tone(), y, burn_in=0, **settings).r_hat["frequency"] > 1.3
    assert float(re.search(r"highest is around frequency=([\d.]+)", caplog.text)[1]) == pytest.approx(2.2, abs=0.05)
    assert ipf.fit(Tone(), y, burn_in=60, **settings).draws["frequency"].mean(axis=1) == pytest.approx(2.2, abs=0.05)


@pytest.mark.system
def test_a_vague_prior_strands_no_chain():
    class Offset(Tone):
        def observation(self, x, step):
            return {"y": ipf.Cauchy(self.frequency + x.x, 1)}

    priors = {"frequency": "Normal(0, 1e6)"}
    fit = ipf.fit(Offset(), [0] * 8, priors=priors, draws=40, burn_in=60, particles=30, seed=1, threads=1)
    assert abs(fit.draws["frequency"]).max() < 3


def test_a_vague_prior_leaves_no_chain_where_the_filter_fails():
    fit = ipf.fit(
        "local-level", NILE[:5], priors={"level_var": "Normal(0, 1e5)"}, draws=8, burn_in=0, particles=20, seed=1
    )
    assert (fit.draws["level_var"] > 0).all()
