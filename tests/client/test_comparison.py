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


@pytest.mark.system
def test_the_stated_error_is_the_real_one():
    exact = local_level(NILE[:20]).loglik
    runs = [ipf.compare({"a": "local-level", "b": "local-level"}, NILE[:20], particles=200, seed=s) for s in range(25)]
    scores = [(run.loglik[name] - exact) / run.loglik_se[name] for run in runs for name in "ab"]
    assert 0.7 < np.std(scores) < 1.6  # Student's t with 7 degrees of freedom has 1.18.


@pytest.mark.system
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


class Bounded(ipf.Model):
    reach: float = 1.0

    def initial(self):
        return {"x": ipf.Uniform(-1, 1)}

    def transition(self, x, step):
        return {"x": 0.0}

    def observation(self, x, step):
        return {"y": ipf.Uniform(-self.reach, self.reach)}


@pytest.mark.system
def test_a_model_that_cannot_explain_a_row_gets_probability_zero(cluster, tmp_path):
    y = [0.5] * 60 + [1.5] + [0.5] * 60
    for where in (None, cluster):
        odds = ipf.compare(Bounded(), y, grid={"reach": [1, 2, 2.02]}, particles=10, replicates=2, cluster=where)
        assert list(odds.probability.values()) == pytest.approx([0, 1 / (1 + 1.01**-121), 1 / (1 + 1.01**121)])
        assert odds.running.probability[59, 0] == pytest.approx(1)
        assert not np.isnan(odds.running).any()
        assert (len(odds.track), odds.summary()["steps"]) == (121, 121)
        assert [text[:33] for text in odds.warnings] == ["reach=1: row 61: no particle can "]
    assert json.loads(json.dumps(odds.summary(), allow_nan=False))["models"][0]["loglik"] is None
    odds.plot(tmp_path / "odds.png")
    with pytest.raises(ipf.InputError, match="both ruled out"):
        ipf.compare(Bounded(), [1.5], grid={"reach": [0.5, 1, 2]}, particles=10).difference("reach=0.5", "reach=1")
    with pytest.raises(ipf.ModelError, match=r"reach=2: row 3: no particle can explain.*2\.0000001"):
        ipf.compare(Bounded(), [0, 1.5, 2.0000001], grid={"reach": [1, 2]}, particles=10)


def test_replicates_that_disagree_are_warned_of(caplog):
    odds = ipf.compare("local-level", NILE, grid={"level_var": [1, 1469.1]}, particles=2000, seed=1)
    assert [text.split(" (")[0] for text in odds.warnings] == ["level_var=1: the replicates disagree"]
    assert odds.warnings == caplog.messages
