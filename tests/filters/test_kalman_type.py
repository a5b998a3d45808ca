"""Vague starts, large offsets, angles, gaps and a lost track."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import special

import islandpf as ipf
from islandpf.compiler.derivatives import Differentiating
from islandpf.compiler.operations import ELEMENTWISE
from islandpf.compiler.program import Program
from islandpf.compiler.values import lift, read
from islandpf.experiments.runner import twin
from islandpf.filters.registry import METHODS
from tests.support.exact import NILE, assert_agrees, assert_filters_like, kalman, local_level, uninflated

TREND = np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, -1]])


def in_fractions(y, q, r, start_var):
    """The textbook recursion, without any rounding."""
    exact = np.vectorize(Fraction, otypes=[object])
    a, h, mean, cov, loglik = exact(TREND), exact([1.0, 0, 1]), exact(np.zeros(3)), exact(start_var * np.eye(3)), 0.0
    for row, observed in enumerate(y):
        if row:
            mean, cov = a @ mean, a @ cov @ a.T + exact(np.diag(q))
        variance, innovation = h @ cov @ h + Fraction(r), Fraction(observed) - h @ mean
        gain = cov @ h / variance
        mean, cov = mean + gain * innovation, cov - np.outer(gain, gain) * variance
        loglik -= (np.log(2 * np.pi * float(variance)) + float(innovation**2 / variance)) / 2
    return loglik, mean.astype(float), np.sqrt(cov.diagonal().astype(float))


@pytest.mark.parametrize("method", ["kalman", "ekf"])
@pytest.mark.parametrize(("scale", "start_var"), [(1, 1e20), (1e-5, 1e6), (1, 1e30)])
def test_a_vague_start_keeps_its_digits_or_warns(method, scale, start_var):
    y, q = scale * np.random.default_rng(1).normal(size=12), scale**2 * np.array([0.1, 0.01, 0])
    parameters = {"a": TREND, "q": q, "h": [1, 0, 1], "r": scale**2, "start_cov": start_var}
    result = ipf.run(ipf.load_model("linear-gaussian", parameters), y, method=method)
    assert ["smaller variance" in warning for warning in result.warnings] == [True] * (start_var == 1e30)
    if not result.warnings:
        loglik, mean, sd = in_fractions(y, q, scale**2, start_var)
        assert result.loglik == pytest.approx(loglik, abs=1e-4)
        np.testing.assert_allclose(
            [result.mean["x"][-1] / sd, result.sd["x"][-1] / sd], [mean / sd, [1] * 3], atol=1e-4
        )


def test_one_state_may_start_as_vague_as_a_float_allows():
    result = ipf.run(ipf.load_model("local-level", {"start_var": 1e300}), NILE[:1], method="kalman")
    assert (result.rows[0, :2].tolist(), result.warnings) == (pytest.approx([NILE[0], 15099**0.5]), [])


@pytest.mark.parametrize("sine", [np.sin, lambda x: special.sindg(np.degrees(x))], ids=["graph", "NumPy path"])
def test_the_ekf_is_the_same_far_from_the_origin(sine):
    class Shifted(ipf.Model):
        offset: float = 0.0

        def initial(self):
            return {"x": ipf.Normal(self.offset, 1e-3), "v": ipf.Normal(0, 1e-3)}

        def transition(self, x, step):
            moved = self.offset + 0.9 * sine(x.x - self.offset) + x.v
            return {"x": ipf.Normal(moved, 1e-3), "v": ipf.Normal(x.v, 1e-4)}

        def observation(self, x, step):
            return {"y": ipf.Normal(x.x, 2e-3)}

    y = 1e-3 * np.array([1, 2, 3, 2.5, 4, 3, 1, -1])
    right = kalman(y, [[0.9, 1], [0, 1]], np.diag([1e-6, 1e-8]), [1, 0], 4e-6, [0, 0], 1e-6 * np.eye(2))
    for offset in (0, 1e9):
        result = ipf.run(Shifted(offset=offset), y + offset, method="ekf")
        assert result.loglik == pytest.approx(right.loglik, abs=2e-3)
        assert result.sd["v"][-1] == pytest.approx(right.sd[-1, 1], rel=1e-3)


@pytest.mark.system
def test_every_operations_derivative_is_the_limit_of_its_differences():
    ufuncs = [f for name in ELEMENTWISE if isinstance(f := getattr(np, name, None), np.ufunc)]

    def function(v):
        results = [f(*(v[0] + (f is np.arccosh), v[1])[: f.nin]) for f in ufuncs]
        return [*results, np.where(v[0] > 0.5, v[1], v[0]), v @ v, ipf.lookup(v, 1.0 * (v[0] > 0.5)), np.sort(v)[0]]

    def body(graph):
        algebra = Differentiating(graph, 2)
        return [lift(algebra, function(read(algebra, "state", 0, (2,)))).term.tangent]

    point, outputs = np.array([0.7, 0.3]), len(ufuncs) + 4
    program = Program(body, 4, outputs, 4, True, lambda count: count)
    slopes = program(np.vstack([np.c_[point, point], np.eye(2)]), 2, np.ones(4))
    for column, step in enumerate(1e-6 * np.eye(2)):
        up, down = (np.array(function(point + sign * step), float) for sign in (1, -1))
        np.testing.assert_allclose(slopes[:, column], (up - down) / 2e-6, atol=1e-7)


def test_the_ekf_takes_noise_whose_scale_has_no_slope_and_names_a_mean_that_has_none():
    class Rooted(ipf.Model):
        pull: float = 0.0

        def initial(self):
            return {"x": ipf.Normal(0, 1)}

        def transition(self, x, step):
            return {"x": ipf.Normal(np.cbrt(x.x) if self.pull else x.x + 1, np.sqrt(x.x))}

        def observation(self, x, step):
            return {"y": ipf.Normal(x.x, 1)}

    assert ipf.run(Rooted(), [None] * 3, method="ekf").sd["x"].tolist() == pytest.approx([1, 1, 2**0.5])
    with pytest.raises(ipf.ModelError, match=r"row 2: .*no finite slope"):
        ipf.run(Rooted(pull=1), [None] * 3, method="ekf")


class Compass(ipf.Model):
    def initial(self):
        return {"heading": ipf.Uniform(0, 2 * np.pi)}

    def transition(self, x, step):
        return {"heading": ipf.WrappedNormal(x.heading, 0.02)}

    def observation(self, x, step):
        return {"y": ipf.WrappedNormal(x.heading + 1, 0.2)}


@pytest.mark.parametrize("reading", [-1.0, np.pi, 1 + np.pi])
@pytest.mark.parametrize("method", ["enkf", "enkf-sqrt", "resample-move", "bridging", "auxiliary", "block"])
@pytest.mark.system
def test_a_heading_that_starts_anywhere_on_the_circle_is_found(method, reading):
    """From a flat start the posterior is Gaussian. An EnKF takes that start for a Gaussian, which pulls a little."""
    runs = [ipf.run(Compass(), [ipf.wrap(reading)] * 4, method=method, particles=4000, seed=s) for s in range(8)]
    sd, pull = kalman([0] * 4, 1, 0.02**2, 1, 0.2**2, 0, 1e12).sd[-1, 0], 0.01 * method.startswith("enkf")
    errors = np.array([[ipf.wrap(run.rows[-1, 0] - (reading - 1)), run.rows[-1, 1] - sd] for run in runs])
    assert np.all(abs(errors.mean(axis=0)) < pull + 5 * errors.std(axis=0) / np.sqrt(8))
    assert errors.std(axis=0).max() < 0.015


@pytest.mark.parametrize(
    ("law", "warnings"),
    [
        (lambda a: ipf.Normal(ipf.wrap(a + 0.1), 0.2), 1),
        (lambda a: ipf.Normal((a + np.pi) % (2 * np.pi) - np.pi, 0.2), 1),
        (lambda a: ipf.WrappedNormal(ipf.wrap(a + 0.1), 0.2), 0),
        (lambda a: ipf.Normal(a - 0.1 * ipf.wrap(a - 3), 0.2), 0),
    ],
)
def test_an_ensemble_warns_of_an_angle_that_is_wrapped_but_not_declared(law, warnings, caplog):
    class Wrapping(Compass):
        def transition(self, x, step):
            return {"heading": law(x.heading)}

    result = ipf.run(Wrapping(), [3, None], method="enkf", particles=50, seed=1)
    assert sum("needs a WrappedNormal for the angle heading" in text for text in result.warnings) == warnings
    assert list(result.warnings) == caplog.messages


def test_an_ensemble_with_angles_is_the_same_on_workers(cluster):
    here, there = (
        ipf.run(Compass(), [3, None, -3], method="enkf", islands=3, seed=1, cluster=c) for c in (None, cluster)
    )
    assert here.rows.tobytes() == there.rows.tobytes()


@pytest.mark.parametrize("method", ["enkf", "enkf-sqrt"])
def test_only_an_analysis_is_inflated(method):
    settings = {"method": method, "options": {"inflation": 1.2}, "particles": 4000, "forecast": 10}
    runs = [ipf.run("local-level", [1100] + [None] * 10, seed=seed, **settings) for seed in range(8)]
    right = np.sqrt((1.2 * local_level([1100]).sd.item()) ** 2 + 1469.1 * np.array([10, 20]))
    assert_agrees([[run.sd["level"][-1], run.forecast.sd["level"][-1]] for run in runs], right, 1.5)


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"kalman", "ekf"}))
@pytest.mark.system
def test_every_method_takes_equal_times(method):
    y, times = NILE[:6], np.array([0, 0, 1, 1, 1, 3])
    settings = {"time": times, "particles": 1500, "islands": 2} | uninflated(method)
    runs = [ipf.run("local-level", y, seed=seed, **settings) for seed in range(8)]
    assert_filters_like(runs, local_level(y, gaps=np.diff(times, prepend=0)), precision=0.04, rows=(1, 4, 5))


@pytest.mark.parametrize(
    ("method", "part"), [("marginal", "transition"), ("dmpf", "transition"), ("enkf", "observation")]
)
def test_noise_that_depends_on_the_state_only_later_is_refused_on_the_numpy_path(method, part):
    def sd(x, of):
        return np.interp(np.asarray(x.x, float), [4, 4.1], [0.5, 0.5 + 3 * (of == part)])

    class Stormy(ipf.Model):
        def initial(self):
            return {"x": ipf.Normal(0, 0.3)}

        def transition(self, x, step):
            return {"x": ipf.Normal(x.x + 1, sd(x, "transition"))}

        def observation(self, x, step):
            return {"y": ipf.Normal(x.x, sd(x, "observation"))}

    with pytest.raises(ipf.ModelError, match=f"row [3-5]: the size of the {part}'s noise depends on the state"):
        ipf.run(Stormy(), np.arange(7.0), method=method, particles=900, islands=3, seed=1)


@pytest.mark.system
def test_an_ensemble_that_has_lost_the_track_warns():
    y, states = twin(ipf.load_model("lorenz96"), 300, seed=1)
    lost, kept = (
        ipf.run("lorenz96", y, method="enkf", particles=n, options={"inflation": 1.06}, seed=2) for n in (8, 40)
    )
    errors = [np.sqrt(np.mean((run.mean["x"] - states)[200:] ** 2)) for run in (lost, kept)]
    assert errors[0] > 2 > 0.4 > errors[1]
    assert (["lost the track" in warning for warning in lost.warnings], kept.warnings) == ([True], [])
    for method in ("enkf", "enkpf", "ekf"):
        assert not ipf.run("local-level", NILE, method=method, particles=500, seed=1).warnings
        assert ipf.run("local-level", [1000, 1000, 3000], method=method, seed=1).warnings[0].startswith("row 3: ")
