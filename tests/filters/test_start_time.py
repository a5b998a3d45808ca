"""With a start time, a transition leads to the first row."""

import numpy as np
import pytest

import islandpf as ipf
from examples.consett import Consett
from islandpf.filters.registry import METHODS
from tests.support import exact
from tests.support.processes import command

pytestmark = pytest.mark.system

FLOWS, YEARS = exact.NILE[:6], np.arange(1871, 1877)
RIGHT = exact.local_level(np.r_[np.nan, FLOWS], gaps=[0, 71, 1, 1, 1, 1, 1])
MEASLES = exact.ROOT / "examples" / "consett.csv"


@pytest.mark.parametrize("method", METHODS)
def test_every_method_starts_early(method):
    settings = {"particles": 500, "time": YEARS, "start_time": 1800, "quiet": True} | exact.uninflated(method)
    results = [ipf.run("local-level", FLOWS, seed=seed, **settings) for seed in range(10)]
    assert len(results[0]) == 6
    figures = np.array([[result.loglik, *result.rows[0, :2]] for result in results])
    # The bias of 500 particles is under a hundredth of an sd; to ignore the start would cost 0.3 in the log-likelihood.
    allowed = 5 * figures.std(axis=0, ddof=1) / np.sqrt(10) + [0.02, 1, 1]
    assert (abs(figures.mean(axis=0) - [RIGHT.loglik, RIGHT.mean[1, 0], RIGHT.sd[1, 0]]) < allowed).all()
    assert allowed[0] < abs(exact.local_level(FLOWS).loglik - RIGHT.loglik)


def test_predictions_forecasts_and_dates_count_from_it():
    days = np.datetime64("2020-03-12") + np.arange(6)
    result = ipf.run(
        "local-level", FLOWS, method="kalman", time=days, start_time="2020-01-01", predict=True, forecast=1
    )
    assert result.loglik == pytest.approx(RIGHT.loglik, rel=1e-12)
    assert result["y_predicted_sd"] == pytest.approx(RIGHT.predicted_sd[1:, 0])
    assert result.forecast["level_sd"][0] == pytest.approx(np.hypot(RIGHT.sd[-1, 0], 1469.1**0.5))


def test_rows_without_times_follow_it_a_unit_apart():
    assert list(ipf.run("local-level", FLOWS, particles=9, start_time=1870, quiet=True).time) == list(YEARS)
    assert list(ipf.simulate("local-level", 6, start_time=1870)["time"]) == list(YEARS)


def test_initial_is_told_the_start_time_and_a_simulation_begins_there():
    class Clocked(ipf.Model):
        def initial(self, step):
            return {"x": step.time * step.inputs.u}

        def transition(self, x, step):
            return {"x": x.x + 100 * step.dt}

        def observation(self, x, step):
            return {"y": ipf.Normal(x.x, 1)}

    drawn = ipf.simulate(Clocked, 2, time=[5, 6], inputs={"u": [2, 9]}, start_time=3)
    assert list(drawn["true_x"]) == [206, 306]
    assert ipf.run(Clocked, drawn, time="time", start_time=3, particles=9).mean["x"] == pytest.approx([206, 306])


@pytest.mark.parametrize(
    ("start", "time", "message"),
    [
        (1900, YEARS, "row 1: the time goes back by 29; give a start time before"),
        ("soon", YEARS, "'soon' is not a date"),
        (np.inf, YEARS, "must be a number"),
        ("1800-01-01", YEARS, "is a number and the start time, or"),
        (1800, [f"{year}-01-01" for year in YEARS], "is a date and the start time, or"),
    ],
)
def test_a_start_time_that_does_not_fit_is_refused(start, time, message):
    with pytest.raises(ipf.InputError, match=message):
        ipf.run("local-level", FLOWS, time=time, start_time=start, particles=9)


def test_a_stream_and_a_fit_keep_it_on_workers(cluster):
    settings = {"particles": 300, "islands": 3, "seed": 1, "start_time": 1800, "exchange": "always", "lag": 2}
    whole = ipf.run("local-level", FLOWS, time=YEARS, **settings)
    for some in (slice(1), slice(1, None)):
        ipf.run("local-level", FLOWS[some], time=YEARS[some], cluster=cluster, stream="early", **settings)
    assert cluster.results("early").rows.tobytes() == whole.rows.tobytes()
    cluster.remove("early")
    few = {"draws": 8, "burn_in": 0, "chains": 1, "method": "kalman", "bounds": {"level_var": (1469.09, 1469.11)}}
    fitted = ipf.fit("local-level", FLOWS, time=YEARS, start_time=1800, cluster=cluster, **few)
    assert fitted.loglik == pytest.approx(RIGHT.loglik, abs=1e-4)


def test_consett_has_the_published_likelihood_and_the_same_bits_on_workers(cluster):
    """King and Ionides give -104.27, with a standard error of 0.04."""
    results = [ipf.run(model, MEASLES, time="week", start_time=0, seed=1) for model in (Consett, "sir")]
    for result in results:
        assert result.job.compiled
        assert result.loglik == pytest.approx(-104.27, abs=4 * np.hypot(0.04, result.loglik_se))
    words = MEASLES, "--model", MEASLES.with_suffix(".py"), "--time", "week", "--start-time", 0, "--seed", 1
    rows = command("submit", *words, "--to", cluster.address).stdout.splitlines()[1:]
    assert np.loadtxt(rows, delimiter=",")[:, 1:].tobytes() == results[0].rows.tobytes()
