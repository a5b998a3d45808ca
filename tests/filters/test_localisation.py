"""The LETKF, and the ensemble Kalman filters in the ensemble's space."""

import numpy as np
import pytest
from scipy import linalg, stats

import islandpf as ipf
from islandpf.experiments.runner import moments, twin
from islandpf.filters.library.localisation import Localiser
from islandpf.models.library.lorenz96 import Lorenz96
from islandpf.models.tracing import trace
from tests.support import black_boxes
from tests.support.exact import assert_agrees
from tests.support.tiers import quick


class Field(ipf.Model):
    """One analysis of given members."""

    members: np.ndarray = np.zeros((2, 2))
    sds: np.ndarray = np.ones(2)

    def initial(self):
        return {"x": ipf.Ensemble(self.members)}

    def transition(self, x, step):
        return {"x": x.x}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.x, self.sds)}

    def positions(self):
        return ipf.Positions({"x": np.arange(len(self.sds))}, period=len(self.sds))


def field(count, size, sharpest=0.5):
    rng = np.random.default_rng(count)
    members = 5 + np.cumsum(rng.normal(size=(count, size)), axis=1)
    y = rng.normal(5, 2, size)
    y[3:12] = np.nan
    return Field(members=members, sds=np.geomspace(sharpest, 2, size)), y


def gaspari_cohn(r):
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * np.maximum(r, 1))
    return np.where(r < 1, near, far) * (r < 2)


def hunt(model, y, radius, inflation):
    """The members after the analysis, by the steps of section 2.3 of Hunt, Kostelich and Szunyogh (2007)."""
    mean, (count, size) = model.members.mean(axis=0), model.members.shape
    anomalies, after = (model.members - mean).T, np.empty((count, size))
    for i in range(size):
        gaps = abs(np.arange(size) - i)
        precisions = gaspari_cohn(2 * np.minimum(gaps, size - gaps) / radius) / model.sds**2 * ~np.isnan(y)
        values, vectors = linalg.eigh((count - 1) * np.eye(count) + anomalies.T * precisions @ anomalies)
        shift = vectors / values @ vectors.T @ anomalies.T @ (precisions * np.nan_to_num(y - mean))
        root = vectors * np.sqrt((count - 1) / values) @ vectors.T * (inflation if precisions.any() else 1)
        after[:, i] = mean[i] + anomalies[i] @ (shift[:, None] + root)
    return after


@pytest.mark.parametrize(("count", "radius", "sharpest"), [(20, 3.5, 0.5), (7, 11, 1e-3), (33, 1e9, 0.5), (2, 5, 1)])
def test_the_analysis_is_that_of_the_paper(count, radius, sharpest):
    model, y = field(count, 30, sharpest)
    options = {"radius": radius, "inflation": 1.1}
    result = ipf.run(model, [y], method="letkf", particles=count, options=options, keep_sample=True, quiet=True)
    assert result.sample.states["x"] == pytest.approx(hunt(model, y, radius, 1.1), abs=2e-6)
    spreads = np.hypot(model.members.std(axis=0, ddof=1), model.sds)
    assert result.loglik == pytest.approx(np.nansum(stats.norm.logpdf(y, model.members.mean(axis=0), spreads)))


def test_in_the_ensembles_space_the_square_root_filter_is_the_same_filter():
    (model, y), seen = field(9, 30), np.r_[:3, 12:30]
    result = ipf.run(model, [y], method="enkf-sqrt", particles=9, keep_sample=True, quiet=True)
    assert result.sample.states["x"] == pytest.approx(hunt(model, y, 1e9, 1.0))
    cov = (np.cov(model.members.T) + np.diag(model.sds**2))[np.ix_(seen, seen)]
    assert result.loglik == pytest.approx(stats.multivariate_normal.logpdf(y[seen], model.members.mean(0)[seen], cov))


@pytest.mark.system
def test_in_the_ensembles_space_perturbed_observations_give_the_kalman_mean_and_spread():
    model, y = field(9, 30)
    right = hunt(model, y, 1e9, 1.0)
    runs = [ipf.run(model, [y], method="enkf", particles=9, seed=s, quiet=True) for s in range(200)]
    assert runs[0].mean["x"][0] == pytest.approx(right.mean(axis=0))
    # Perturbations are scaled up for being centred, which gives a sample variance 9/8 of theirs.
    anomalies, seen = (model.members - model.members.mean(axis=0)).T, ~np.isnan(y)
    cov = anomalies @ anomalies.T / 8
    gain = cov[:, seen] @ np.linalg.inv((cov + np.diag(model.sds**2))[np.ix_(seen, seen)])
    expected = right.var(axis=0) + np.square(gain * model.sds[seen]).sum(axis=1) / 9
    assert_agrees([run.sd["x"][0] ** 2 / expected for run in runs], np.ones(30), 0.05)


class Unplaced(Lorenz96):
    positions = None


@pytest.mark.parametrize(
    ("model", "source"),
    quick(
        1,
        [
            (Lorenz96(), None),
            (Unplaced(size=200), "the graph of the transition"),
            (black_boxes.Ring(), "the index"),
            (Lorenz96(size=1000), None),
        ],
        spread=True,
    ),
)
def test_twenty_members_track_lorenz_96(model, source):
    y, truth = twin(Lorenz96(size=model.size), 400, seed=1)
    result = ipf.run(model, y, method="letkf", particles=20, seed=1, quiet=True)
    assert np.sqrt(((moments(result)[0] - truth) ** 2).mean(axis=1))[150:].mean() < 0.25
    assert [source in warning for warning in result.warnings] == [True] * bool(source)


@pytest.mark.system
def test_the_graph_of_a_ring_gives_the_distances_of_its_positions():
    models = Lorenz96(size=60), Unplaced(size=60)
    placed, found = (Localiser(trace(model)[0].located(model), 0, 30).at(None) for model in models)
    assert np.diff(placed.ends).tolist() == [29] * 60
    assert all(np.array_equal(one, other) for one, other in zip(placed, found, strict=True))


class Torus(ipf.Model):
    where: object = None

    def initial(self):
        return {"u": ipf.Normal(np.zeros(12), 1), "bias": ipf.Normal(0, 1)}

    def transition(self, x, step):
        return {"u": x.u, "bias": x.bias}

    def observation(self, x, step):
        return {"gauge": ipf.Normal(x.u[0] + x.bias, 1), "pair": ipf.Normal(x.u[5] - x.u[6], 1)}

    def positions(self):
        return self.where or ipf.Positions({"u": np.argwhere(np.ones((3, 4)))}, period=(None, 4))


def test_observations_lie_with_their_states_and_a_state_without_a_place_is_near_all():
    near = Localiser(trace(Torus())[0].located(Torus()), 1.2, 0).at(None)
    reached = [near.observations[start:stop].tolist() for start, stop in zip(near.ends, near.ends[1:], strict=False)]
    assert reached == [[0], [0, 1], [1], [0], [0, 1], [1], [1], [1], [], [1], [1], [], [0, 1]]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"u": np.arange(5)}, "for each of its 12 components"),
        ({"u": np.arange(12), "v": 1}, "names v, but the model has only"),
        ({"u": np.arange(12), "gauge": (1, 2)}, "the same number of coordinates"),
        (ipf.Positions({"u": np.arange(12)}, period=0), "must be above zero"),
        ([1, 2], "must give a state's by name"),
        ({"u": "abc"}, "Torus.positions failed"),
    ],
)
def test_faulty_positions_are_named(where, message):
    with pytest.raises(ipf.ModelError, match=message):
        ipf.Filter(Torus(where=where), method="letkf")


@pytest.mark.system
@pytest.mark.parametrize("method", ["letkf", "enkf", "enkf-sqrt"])
@pytest.mark.parametrize("model", [Lorenz96(size=2100), black_boxes.Ring()], ids=["large", "black box"])
def test_few_members_are_the_same_on_workers(method, model, cluster):
    y = twin(Lorenz96(size=model.size), 4, seed=1)[0]
    y[1], y[2, ::2] = np.nan, np.nan
    choice = {"method": method, "particles": 21, "islands": 4, "seed": 1, "quiet": True}
    here, there = (ipf.run(model, y, **choice, **where) for where in ({"threads": 3}, {"cluster": cluster}))
    assert (here.rows.tobytes(), here.traffic.interactions) == (there.rows.tobytes(), there.traffic.interactions)


@pytest.mark.system
def test_correlated_errors_are_refused_by_the_local_filter_alone():
    model = ipf.load_model("linear-gaussian", {"a": np.eye(3), "r": np.eye(3) + 0.3})
    with pytest.raises(ipf.ModelError, match="errors are independent"):
        ipf.run(model, [[1, 2, 3]], method="letkf", quiet=True)
    assert np.isfinite(ipf.run(model, [[1, 2, 3]], method="enkf", particles=2, quiet=True).loglik)
    with pytest.raises(ipf.InputError, match="up to 2,048 members"):
        ipf.Filter(Lorenz96(size=2100), method="enkf")


class Rover(ipf.Model):
    def initial(self):
        return {"h": ipf.Normal(np.zeros(100), 1)}

    def transition(self, x, step):
        return {"h": x.h}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.h[int(step.input("at"))], 0.1)}

    def positions(self):
        return {"h": np.arange(100)}


@pytest.mark.system
def test_a_moving_sensor_is_localised_where_it_is():
    result = ipf.run(Rover, {"at": [80, 30], "y": [2, -2]}, method="letkf", particles=20, seed=1, quiet=True)
    assert result.mean["h"][-1, [80, 30]] == pytest.approx([2, -2], abs=0.15)
    assert result.sd["h"][-1, 1] > 0.5


@pytest.mark.system
def test_an_observation_that_no_state_is_near_is_named():
    def run(gauge, pair):
        model = Torus(where={"u": 1000 * np.arange(12), "gauge": gauge, "pair": pair})
        return ipf.run(model, [[1, 1]], method="letkf", options={"radius": 5}, seed=1, quiet=True)

    assert run(0, 5000).warnings == []
    assert ["within the radius of pair" in warning for warning in run(0, 5500).warnings] == [True]
    with pytest.raises(ipf.InputError, match="radius of 5, and the first is 400 from one"):
        run(400, 5500)


@pytest.mark.system
def test_a_model_too_small_to_localise_needs_no_positions():
    assert ipf.run("local-level", [1000], method="letkf", seed=1).warnings == []
