import csv
import json

import numpy as np
import pytest

import islandpf as ipf
from tests.support.exact import NILE, NILE_FILE, local_level
from tests.support.processes import command

VARIANCES = [300.0, 1469.1, 8000.0]


def test_bayes_factors_match_kalmans_within_their_stated_error(cluster):
    settings = {"grid": {"level_var": VARIANCES}, "particles": 4000, "replicates": 12, "seed": 1}
    here, there = (ipf.compare("local-level", NILE, cluster=where, **settings) for where in (None, cluster))
    exact = np.array([local_level(NILE, level_var=variance).loglik for variance in VARIANCES])
    assert here.running.loglik.tobytes() == there.running.loglik.tobytes()
    assert (here.best, len(here.track)) == ("level_var=1469.1", 100)
    for name, loglik in zip(here.names, exact, strict=True):
        factor, error = here.difference(name, here.best)
        assert abs(factor - (loglik - exact[1])) <= 3 * error < 0.6
    chances = np.exp(exact - np.logaddexp.reduce(exact))
    assert list(here.probability.values()) == pytest.approx(chances, rel=0.4)


def test_the_stated_error_is_the_real_one():
    exact = local_level(NILE[:20]).loglik
    runs = [ipf.compare({"a": "local-level", "b": "local-level"}, NILE[:20], particles=200, seed=s) for s in range(25)]
    scores = [(run.loglik[name] - exact) / run.loglik_se[name] for run in runs for name in "ab"]
    assert 0.7 < np.std(scores) < 1.6  # Student's t with 7 degrees of freedom has 1.18.


def test_the_command_writes_running_figures_a_summary_and_a_plot(tmp_path):
    models = "--model", "local-level level_var=10", "--model", "local-level", "--method", "kalman"
    done = command(
        "compare", NILE_FILE, *models, "--time", "year", "--summary", tmp_path / "s", "--plot", tmp_path / "p.svg"
    )
    last = list(csv.DictReader(done.stdout.splitlines()))[-1]
    factor = local_level(NILE).loglik - local_level(NILE, level_var=10).loglik
    assert (last["time"], last["best"], float(last["log_bayes_factor_2"])) == ("1970", "2", pytest.approx(factor))
    assert float(last["level_mean"]) == pytest.approx(798.370, abs=1e-3)
    assert json.loads((tmp_path / "s").read_text())["best"] == "local-level"
    assert (tmp_path / "p.svg").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("models", "message"),
    [(["cauchy"], "at least two"), (["cauchy", "cauchy"], "are both"), (["cauchy", "lattice"], "as many columns")],
)
def test_a_comparison_that_makes_no_sense_is_refused(models, message):
    with pytest.raises(ipf.InputError, match=message):
        ipf.compare(models, NILE, particles=10)
