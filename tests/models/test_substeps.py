"""`step.substeps`, against the Kalman filter of the same steps multiplied out, and against plain Python loops."""

import numpy as np
import pytest
from scipy import integrate

import islandpf as ipf
from islandpf.filters import recipes
from islandpf.models.tracing import trace
from tests.support import exact

A = np.array([[-0.5, 1.0], [-1.0, -0.2]])
Y = np.random.default_rng(1).normal(0, 1, 8)


class Spring(ipf.Model):
    count: int = 5

    def initial(self):
        return {"v": ipf.Normal(np.zeros(2), 1)}

    def euler(self, x, step):
        return {"v": ipf.Normal(x.v + step.dt * A @ x.v, np.sqrt(step.dt))}

    def transition(self, x, step):
        return step.substeps(self.euler, x, count=self.count)

    def observation(self, x, step):
        return {"y": ipf.Normal(x.v[0], 1)}


class Nested(Spring):
    def transition(self, x, step):
        return step.substeps(lambda x, step: step.substeps(self.euler, x, count=3), x, count=2)


class Spaced(Spring):
    def transition(self, x, step):
        return step.substeps(self.euler, x, max_dt=0.2)


class Untraced(Spring):
    def euler(self, x, step):
        return super().euler(x, step) if step.dt > 0 else {}


class Disguised(Spring):
    """Linear, but the graph does not show it, so `ekf` must differentiate the loop."""

    def euler(self, x, step):
        return {"v": np.sinh(np.arcsinh(step.draw(super().euler(x, step)["v"])))}


def exactly(count, y=Y):
    one = np.eye(2) + A / count
    powers = [np.linalg.matrix_power(one, k) for k in range(count + 1)]
    return exact.kalman(y, powers[-1], sum(p @ p.T for p in powers[:-1]) / count, [[1, 0]], 1, [0, 0], np.eye(2))


@pytest.mark.parametrize(
    ("model", "method", "count"),
    [(Spring(), "kalman", 5), (Nested(), "kalman", 6), (Disguised(), "ekf", 5), (Untraced(), "ekf", 5)],
    ids=lambda thing: type(thing).__name__,
)
@pytest.mark.system
def test_a_gaussian_filter_sees_through_the_loop(model, method, count):
    result = ipf.run(model, Y, method=method, quiet=True)
    assert result.job.compiled != isinstance(model, Untraced)
    assert result.loglik == pytest.approx(exactly(count).loglik, rel=1e-7)


@pytest.mark.parametrize(("model", "count"), [(Spaced, 5), (Nested, 6), (Untraced, 5)])
@pytest.mark.system
def test_particles_get_fresh_noise_in_every_substep(model, count):
    results = [ipf.run(model, Y, particles=4000, seed=seed, quiet=True) for seed in range(12)]
    exact.assert_filters_like(results, exactly(count))


def test_a_count_that_follows_the_gap_rules_out_only_the_methods_that_number_the_draws():
    with pytest.raises(ipf.ModelError, match=r"substeps with a fixed count.*would work: .*enkf"):
        ipf.run(Spaced, Y, method="ekf")


def test_the_count_changes_neither_the_graph_nor_the_source():
    few, many = (recipes.bootstrap(trace(Spring(count=count))[0], 0)[1] for count in (2, 100_000))
    assert few._generated.source == many._generated.source


class Timed(ipf.Model):
    """It adds up what each substep is told, in scalars that trade places and in a vector that turns."""

    max_dt: float = 0.3

    def initial(self):
        return {"a": ipf.Uniform(1, 2), "b": 0, "parts": 0, "area": 0, "ring": [1, 2, 3]}

    def transition(self, x, step):
        outside = 2 * x.a

        def part(x, inner):
            height = np.interp(inner.time, np.arange(300), np.sqrt(np.arange(300)))
            area = x.area + inner.dt * height * outside + step.dt
            return {"a": x.b, "b": x.a, "parts": x.parts + 1, "area": area, "ring": np.roll(x.ring, 1) + x.b}

        end = step.substeps(part, {**x, "parts": 0}, max_dt=self.max_dt)
        return end | {"a": end.a + 1}

    def observation(self, x, step):
        return {"y": ipf.Normal(0, 1)}


@pytest.mark.parametrize("gap", [0, 0.3, 0.9, 1.0, 400.0])
def test_each_substep_has_its_own_time_and_the_last_ones_state(gap):
    """The longest gap has more substeps than are remembered from one block of particles to the next."""
    program, count = recipes.bootstrap(trace(Timed())[0], 0)[1], round(np.ceil(round(gap / 0.3, 6)))
    before, step_data = np.random.default_rng(1).random((7, 1100)), np.array([1, 7 + gap, gap, 0])
    a, b, _, area, *ring = before
    for time in np.linspace(7, 7 + gap, count + 1)[1:]:
        area = area + gap / count * np.interp(time, np.arange(300), np.sqrt(np.arange(300))) * 2 * before[0] + gap
        a, b, ring = b, a, np.roll(ring, 1, axis=0) + b
    right = np.vstack([a + 1, b, np.full(1100, count), area, ring])
    np.testing.assert_allclose(program(before, 1100, step_data)[:7], right, rtol=1e-12)
    np.testing.assert_allclose(program.interpret(before, step_data, 0)[:7], right, rtol=1e-12)


@pytest.mark.parametrize("model", [Nested(), ipf.load_model("sir")], ids=["nested", "sir"])
def test_compiled_code_and_numpy_make_the_same_draws(model):
    program = recipes.bootstrap(trace(model)[0], 0)[1]
    before, step_data = np.full((program.inputs, 700), 300.0), np.array([1, 1, 1, 5.0])
    np.testing.assert_allclose(program(before, 700, step_data, 9), program.interpret(before, step_data, 9), rtol=1e-9)


def test_lorenz_63_follows_its_equations():
    drawn = ipf.simulate(ipf.load_model("lorenz63", {"setting": "dapper"}), 2, seed=1)
    start, end = np.transpose([drawn[f"true_x_{i}"] for i in range(3)])

    def slopes(t, v):
        return 10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]

    assert end == pytest.approx(integrate.solve_ivp(slopes, (0, 0.25), start, rtol=1e-10).y[:, -1], abs=1e-3)


class Counting(Spring):
    def transition(self, x, step):
        calls = []
        end = step.substeps(lambda x, step: calls.append(1) or x, x, count=5)
        return {"v": 0 * end.v + len(calls)}


class Indexing(Spring):
    def transition(self, x, step):
        numbers = iter(range(9))
        return step.substeps(lambda x, step: {"v": 0 * x.v + 1 + next(numbers)}, x, count=5)


class Leaking(Spring):
    def transition(self, x, step):
        seen = {}
        step.substeps(lambda x, step: seen.update(v=x.v + 1) or seen, {"v": np.zeros(2)}, count=5)
        return seen


@pytest.mark.parametrize("model", [Counting, Indexing, Leaking])
def test_a_substep_with_a_side_effect_runs_as_python_would_run_it(model, caplog):
    assert ipf.run(model, Y[:2], particles=9).mean["v_0"][-1] == pytest.approx(5)
    assert "state of the substeps" in caplog.text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, step: step.substeps(lambda x, _: x, x), "either count=N or max_dt=H"),
        (lambda x, step: step.substeps(lambda x, _: x, x, count=2.5), "whole number from 1 up"),
        (lambda x, step: step.substeps(lambda x, _: x, x, max_dt=0), "above zero"),
        (lambda x, step: step.substeps(lambda x, _: x, x, count=10**9), "limit is 100,000"),
        (lambda x, step: step.substeps(lambda x, _: x, x, max_dt=1e-7), "row 2: .*10,000,000 substeps"),
        (lambda x, step: step.substeps(lambda x, _: {}, x, count=2), "exactly v"),
        (lambda x, step: step.substeps(lambda x, _: x, x.v, count=2), "by name"),
        (lambda x, step: step.substeps(lambda x, _: {"v": x.v[0]}, x, count=2), r"shape \(\), but it starts as"),
        (lambda x, step: step.substeps(lambda x, s: s.substeps(lambda x, _: x, x, 999), x, 999), "998,001 substeps"),
    ],
)
def test_a_faulty_loop_is_named(call, message):
    class Faulty(Spring):
        def transition(self, x, step):
            return call(x, step)

    with pytest.raises(ipf.ModelError, match=message):
        ipf.run(Faulty, Y, particles=9)


@pytest.mark.parametrize("turns", [1500, 10**7])
def test_a_python_loop_beyond_the_limit_is_pointed_to_substeps(turns):
    class Unrolled(Spring):
        def transition(self, x, step):
            v = x.v
            for _ in range(turns):
                v = v + 0.001 * np.sin(v)
            return {"v": v}

    line = Unrolled.transition.__code__.co_firstlineno + 3
    with pytest.raises(ipf.ModelError, match=rf"test_substeps.py line {line}, .*use step.substeps"):
        ipf.Filter(Unrolled)


class Counting(ipf.Model):
    def initial(self):
        return {"total": 0.0}

    def transition(self, x, step):
        return x

    def observation(self, x, step):
        return {"y": ipf.Normal(0, 1)}


def test_a_substep_starts_within_its_own_day():
    class Daily(Counting):
        def transition(self, x, step):
            def add(x, step):
                return {"total": x.total + ipf.lookup(np.arange(12), step.start) * step.dt}

            return step.substeps(lambda x, step: step.substeps(add, x, count=3), {"total": 0}, count=10)

    result = ipf.run(Daily, np.zeros(12), time=np.arange(1, 13), start_time=0, particles=1)
    np.testing.assert_allclose(result.mean["total"], np.arange(12), atol=1e-12)


def test_the_rounding_of_large_times_adds_no_substep():
    class Turns(Counting):
        def transition(self, x, step):
            return step.substeps(lambda x, step: {"total": x.total + 1}, {"total": 0}, max_dt=0.1)

    times = 1.7e9 + np.cumsum([0, 0.1, 0.1, 0.1, 0.1, 0, 1e-6, 0.21])
    assert ipf.run(Turns, np.zeros(8), time=times, particles=1).mean["total"].tolist() == [0, 1, 1, 1, 1, 0, 1, 3]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x: ipf.Poisson(x - 2), "has -2 for a rate"),
        (lambda x: ipf.Binomial(x + 3.5, 0.5), "Binomial with n=3.5"),
    ],
    ids=["Poisson", "Binomial"],
)
def test_a_faulty_draw_is_named(law, message):
    class Faulty(Counting):
        def transition(self, x, step):
            return step.substeps(lambda x, step: {"total": x.total + step.draw(law(x.total))}, x, count=3)

    with pytest.raises(ipf.ModelError, match=message):
        ipf.run(Faulty, [0, 0], particles=10)


def test_unsorted_covariates_are_refused():
    class Unsorted(Counting):
        def transition(self, x, step):
            return {"total": np.interp(step.time, [4, 2, 0], [5, 6, 7])}

    with pytest.raises(ipf.ModelError, match=r"line \d+, np.interp needs points in increasing order"):
        ipf.run(Unsorted, [0, 0], particles=10)
