"""What a model reads from `step`, held to the Kalman filter."""

import numpy as np
import pytest

import islandpf as ipf
from tests.support import exact

FLOWS = exact.NILE[:30]
PUSHES = np.random.default_rng(1).normal(0, 50, (30, 2))


class Echoing(ipf.Model):
    """The local level, seen on top of half of the last observation."""

    def initial(self):
        return {"level": ipf.Normal(1000, 1e5**0.5)}

    def transition(self, x, step):
        return {"level": ipf.Normal(x.level, 1469.1**0.5)}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.level + 0.5 * np.nan_to_num(step.previous.y), 15099**0.5)}


class Pushed(Echoing):
    def initial(self, step):
        return {"level": ipf.Normal(1000 + step.input("u", size=2) @ [1, -2], 1e5**0.5)}

    def transition(self, x, step):
        return {"level": ipf.Normal(x.level + step.input("u", size=2) @ [1, -2], 1469.1**0.5)}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.level, 15099**0.5)}


def test_previous_is_the_last_row_and_nan_if_that_was_missing(cluster):
    y = np.where(np.arange(30) == 7, np.nan, FLOWS)
    right = exact.local_level(y - 0.5 * np.nan_to_num(np.r_[np.nan, y[:-1]])).loglik
    assert ipf.run(Echoing, y, method="kalman").loglik == pytest.approx(right, rel=1e-12)
    for some in (y[:12], y[12:]):
        loglik = ipf.run(Echoing, some, method="kalman", cluster=cluster, stream="echo").loglik
    cluster.remove("echo")
    assert loglik == pytest.approx(right, rel=1e-12)


def test_a_simulation_feeds_its_own_observations_back():
    drawn = ipf.simulate(Echoing, 2000, seed=1)
    noise = drawn["y"][1:] - 0.5 * drawn["y"][:-1] - drawn["true_level"][1:]
    assert noise.std() == pytest.approx(15099**0.5, rel=5 / np.sqrt(4000))


def test_a_forecast_beyond_the_last_observation_names_the_nan():
    class Unguarded(Echoing):
        def transition(self, x, step):
            return {"level": ipf.Normal(step.previous.y, 1)}

    with pytest.raises(ipf.ModelError, match="mean is NaN"):
        ipf.run(Unguarded, FLOWS, particles=9, forecast=2, quiet=True)


def test_previous_must_name_an_observation():
    class Misspelt(Echoing):
        def transition(self, x, step):
            return {"level": ipf.Normal(step.previous.flow, 1)}

    with pytest.raises(ipf.ModelError, match=r"step\.previous\.flow, but observes y"):
        ipf.Filter(Misspelt)


def test_a_vector_of_controls_comes_as_an_array_or_as_columns():
    right = exact.local_level(FLOWS - np.cumsum(PUSHES @ [1, -2])).loglik
    columns = {"u_1": PUSHES[:, 1], "y": FLOWS, "u_0": PUSHES[:, 0]}
    assert ipf.run(Pushed, columns, method="kalman").loglik == pytest.approx(right, rel=1e-12)
    assert ipf.run(Pushed, FLOWS, inputs={"u": PUSHES}, method="kalman").loglik == pytest.approx(right, rel=1e-12)
    assert ipf.run(Pushed, {"u": PUSHES, "y": FLOWS}, method="kalman").loglik == pytest.approx(right, rel=1e-12)
    with ipf.Filter(Pushed, method="kalman") as stream:
        for y, u in zip(FLOWS, PUSHES, strict=True):
            stream.update(y, inputs={"u": u})
        assert stream.loglik == pytest.approx(right, rel=1e-12)
    with pytest.raises(ipf.InputError, match="u has 2 components"):
        ipf.run(Pushed, FLOWS, inputs={"u": PUSHES.T})
