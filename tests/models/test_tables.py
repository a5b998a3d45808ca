"""Maps, covariates and ensembles: constant arrays that a model reads at a state."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, stats

import islandpf as ipf
from islandpf.compiler.program import Program
from islandpf.compiler.values import read
from islandpf.models.library.terrain import hills
from tests.support import exact

pytestmark = pytest.mark.system

rng = np.random.default_rng(1)
CUBE, FIELD = rng.normal(size=(7, 9, 11)), rng.integers(0, 255, (30, 40)).astype(np.uint8)
POINTS = np.hstack([rng.uniform(-1, 11, (3, 500)), [[0, 6, 6.5, 7, 3], [0, 8, 2, 2, np.nan], [0, 10, 2, 2, 1]]])


def on_both_paths(function, inputs, outputs):
    def body(algebra):
        return [function(*(read(algebra, "state", row) for row in range(len(inputs))))]

    program = Program(body, len(inputs), outputs, 1, True, lambda count: count)
    compiled = program(np.ascontiguousarray(inputs), inputs.shape[1], np.ones(1))
    np.testing.assert_allclose(program.interpret(inputs, np.ones(1), 0), compiled, rtol=1e-12, atol=1e-12)
    return compiled


@pytest.mark.parametrize(("table", "axes"), [(CUBE, 3), (CUBE, 2), (CUBE[:, 0, 0], 1), (FIELD, 2), (FIELD.T, 2)])
def test_interpolation_is_scipys_and_lookup_is_numpys(table, axes):
    points, lengths = POINTS[:axes], table.shape[:axes]
    peer = interpolate.RegularGridInterpolator(
        [*map(np.arange, lengths)], 1.0 * table, bounds_error=False, fill_value=-5
    )
    between = peer(points.T).reshape(len(points.T), -1).T
    entries = np.full(between.shape, np.nan)
    for column, point in enumerate(points.T):
        if not np.isnan(point).any():
            inside = ((point >= 0) & (point < lengths)).all()
            entries[:, column] = table[tuple(point.astype(int))] if inside else np.int64(-5)
    for function, right in ((ipf.interpolate, between), (ipf.lookup, entries)):
        ours = on_both_paths(lambda *at, f=function: f(table, *at, outside=-5), points, len(right))
        np.testing.assert_allclose(ours, right, atol=1e-12)
        plain = [np.ravel(function(table, *point, outside=-5)) for point in points.T[-50:]]
        np.testing.assert_allclose(np.transpose(plain), right[:, -50:], atol=1e-12)


def test_a_vector_of_indices_reads_a_vector_of_entries():
    def beams(i, j):
        return np.concatenate([ipf.lookup(FIELD, i + np.arange(4), j), ipf.lookup(CUBE, np.stack([i, j]), 2)[:, 5]])

    (i, j), ours = (points := rng.integers(0, 7, (2, 50))), on_both_paths(beams, 1.0 * points, 6)
    np.testing.assert_array_equal(ours, np.vstack([FIELD[i + np.arange(4)[:, None], j], CUBE[points, 2, 5]]))


@settings(max_examples=25)
@given(st.sampled_from([1, 2, 300]), st.integers(0, 2**32))
def test_interp_is_numpys(length, seed):
    dice = np.random.default_rng(seed)
    xs, ys = np.sort(dice.integers(-400, 400, length) / 7), dice.normal(size=length)
    x = np.r_[dice.uniform(-70, 70, 99), xs[:9], xs[-1], np.inf, -np.inf, np.nan]
    ours = on_both_paths(lambda x: [np.interp(x, xs, ys), np.interp(x, xs, ys, -9, right=9)], x[None], 2)
    np.testing.assert_allclose(ours, [np.interp(x, xs, ys), np.interp(x, xs, ys, -9, 9)], rtol=1e-12, atol=1e-12)


class Walker(ipf.Model):
    def __init__(self, height):
        self.height = height

    def initial(self):
        return {"i": ipf.Normal(10.0, 1), "j": ipf.Normal(20.0, 1)}

    def transition(self, x, step):
        return {"i": ipf.Normal(x.i + 5, 1), "j": ipf.Normal(x.j, 1)}

    def observation(self, x, step):
        return {"y": ipf.Normal(self.height(x, step), 50)}


def looped(x, step):
    def climb(x, step):
        return {"i": x.i + 1, "over": x.over + (ipf.lookup(FIELD, x.i, 3) > 9)}

    return step.substeps(climb, {"i": x.i, "over": 0}, count=3).over > 1


@pytest.mark.parametrize(
    "height",
    [
        lambda x, step: ipf.interpolate(FIELD, x.i, x.j),
        lambda x, step: 1.0 * (ipf.lookup(FIELD.T, x.j, x.i) > 9),
        lambda x, step: ipf.lookup(FIELD, x.i, x.j) if step.dt else 0,
        looped,
    ],
    ids=["between", "compared", "NumPy path", "in a loop"],
)
def test_leaving_the_map_is_an_error_that_says_so(height):
    with pytest.raises(
        ipf.ModelError, match=r"row [45]: .*index 3\d[.\d]* is off its table, which has 30 (rows|columns).*outside="
    ):
        ipf.run(Walker(height), np.zeros(9), particles=99, seed=1, quiet=True)


def test_the_ekf_has_the_slopes_of_a_map_and_of_a_curve():
    plane, line = np.add.outer(3.0 * np.arange(99), -2.0 * np.arange(40)), np.arange(300.0)
    mapped = Walker(lambda x, step: ipf.interpolate(plane, x.i, x.j) + np.interp(x.j, line, 4 * line))
    right = ipf.run(Walker(lambda x, step: 3 * x.i + 2 * x.j), exact.NILE[:5] / 9, method="kalman")
    assert ipf.run(mapped, exact.NILE[:5] / 9, method="ekf").rows == pytest.approx(right.rows, nan_ok=True)


def test_a_table_is_held_once_however_often_it_is_read():
    model = Walker(lambda x, step: ipf.lookup(FIELD, x.i, x.j) + ipf.interpolate(FIELD.copy(), x.j, x.i))
    assert list(ipf.Filter(model, particles=9).job.table_sizes.values()) == [FIELD.size]


def test_a_map_that_was_changed_in_place_is_read_anew():
    heights = np.zeros((99, 99))
    model = Walker(lambda x, step: ipf.lookup(heights, x.i, x.j))
    with ipf.Filter(model, particles=9) as before:
        heights += 100
        assert before.update(0).loglik - ipf.run(model, [0], particles=9).loglik == pytest.approx(2)


@pytest.mark.parametrize(
    ("height", "message"),
    [
        (lambda x, step: FIELD[x.i, x.j], r"line \d+: a state is no plain index; .*ipf.lookup"),
        (lambda x, step: FIELD[x.i.astype(int), x.j.astype(int)], r"NumPy path.* line \d+: .*ipf.lookup"),
        (lambda x, step: stats.norm.cdf(x.i), r"NumPy path.* line \d+.*d.cdf\(y\)"),
        (lambda x, step: interpolate.CubicSpline([0, 9, 99], [1, 2, 3])(x.i), r"NumPy path.* line \d+.*np.interp"),
        (lambda x, step: step.rng.normal(x.i), r"NumPy path.* line \d+; step.draw"),
        (lambda x, step: np.interp(x.i, [2, 1], [0, 0]), "increasing order"),
        (lambda x, step: ipf.lookup(np.broadcast_to(0, (9000, 9000)), x.i, x.j), "up to 67,108,864 numbers"),
        (lambda x, step: np.sum(np.zeros(5_000_000) * x.i), r"line \d+, .*ipf.lookup"),
    ],
)
def test_what_does_not_compile_is_told_its_line_and_what_does(height, message, caplog):
    with pytest.raises(ipf.ModelError, match=message):  # noqa: PT012
        ipf.Filter(Walker(height), particles=9)
        raise ipf.ModelError(caplog.text)


def test_terrain_agrees_with_a_grid_filter_on_workers_too(cluster):
    model, axis = ipf.load_model("terrain", {"start_sd": 3.0, "drift_sd": 1.0}), np.arange(30, 80, 0.1)
    y, grid = ipf.simulate(model, 8, seed=1)["height"], np.stack(np.meshgrid(axis, axis, indexing="ij"))
    ground = interpolate.interpn([np.arange(300)] * 2, hills(300), np.moveaxis(grid, 0, -1))
    move = 0.1 * stats.norm.pdf(axis[:, None], axis + np.sqrt(0.5), 1)
    belief, loglik = np.outer(*[0.1 * stats.norm.pdf(axis, 50, 3)] * 2), 0.0
    for row, height in enumerate(y):
        belief = (move @ belief @ move.T if row else belief) * stats.norm.pdf(height, ground, 3)
        loglik, belief = loglik + np.log(belief.sum()), belief / belief.sum()
    results = [ipf.run(model, y, particles=20_000, seed=seed) for seed in range(12)]
    exact.assert_filters_like(results, exact.moments_on(grid, belief, loglik))
    assert ipf.run(model, y, particles=20_000, seed=0, cluster=cluster).rows.tobytes() == results[0].rows.tobytes()


MEMBERS = rng.normal(size=(60, 3))


class Restarted(ipf.Model):
    def initial(self):
        return {"u": ipf.Ensemble(MEMBERS[:, :2]), "w": ipf.Ensemble(MEMBERS[:, 2])}

    def transition(self, x, step):
        return {"u": ipf.Normal(x.u, 1), "w": ipf.Normal(x.w, 1)}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.w, 1)}


class RestartedInNumpy(Restarted):
    def transition(self, x, step):
        return super().transition(x, step) if step.dt else {}


@pytest.mark.parametrize("model", [Restarted, RestartedInNumpy])
@pytest.mark.parametrize("method", ["weighted", "enkf", "auxiliary", "block", "bridging"])
@pytest.mark.parametrize("copies", [1, 3])
def test_an_ensemble_uses_every_member_alike(model, method, copies):
    with ipf.Filter(model, method=method, particles=60 * copies, islands=7, seed=1, quiet=True) as stream:
        stream.update(None)
        states = np.column_stack([*stream.sample().states.values()])
    assert sorted(map(tuple, states)) == sorted(map(tuple, np.tile(MEMBERS, (copies, 1))))


def test_fewer_particles_than_members_are_a_fair_sample_of_them(cluster):
    runs = [ipf.run(Restarted, [0.5], particles=25, islands=2, seed=seed, quiet=True) for seed in range(60)]
    exact.assert_agrees([np.exp(run.loglik) for run in runs], stats.norm.pdf(0.5, MEMBERS[:, 2]).mean(), 0.005)
    assert ipf.run(Restarted, [0.5], particles=25, islands=2, seed=0, cluster=cluster).loglik == runs[0].loglik
    assert ipf.simulate(Restarted, 1)["true_w"][0] in MEMBERS[:, 2]


def test_an_entry_keeps_its_value_beside_one_that_is_masked_or_infinite():
    masked, logs = np.ma.masked_invalid([1, 2, np.nan, 4]), np.array([-np.inf, 0, -np.inf, -np.inf])
    found = on_both_paths(
        lambda i: np.stack([ipf.interpolate(masked, i), ipf.interpolate(logs, i)]), np.array([[0.5, 1, 1.5, 3]]), 2
    )
    np.testing.assert_equal(found, [[1.5, 2, np.nan, 4], [-np.inf, 0, -np.inf, -np.inf]])
