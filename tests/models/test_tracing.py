import math

import numpy as np
import pytest
from scipy import special

import islandpf as ipf
from islandpf.compiler import program
from islandpf.models.tracing import trace
from tests.support.black_boxes import Simulator
from tests.support.exact import NILE, assert_filters_like, local_level


def walk(move=lambda x, step: ipf.Normal(x.a, 1), see=lambda x, step: ipf.Normal(x.a, 1), start=None):
    class Walk(ipf.Model):
        def initial(self):
            return {"a": start or ipf.Normal(0, 1)}

        def transition(self, x, step):
            return {"a": move(x, step)}

        def observation(self, x, step):
            return {"y": see(x, step)}

    return Walk()


def test_changing_a_parameter_compiles_nothing():
    ipf.run("volatility", [0.1, 0.2], particles=10)
    compiled = program._load.cache_info().misses
    logliks = {
        ipf.run(ipf.load_model("volatility", {"mu": mu, "sigma": 0.97}), [0.1, 0.2], particles=10, seed=1).loglik
        for mu in (0, 1, 0.97)
    }
    assert len(logliks) == 3
    assert program._load.cache_info().misses == compiled


@pytest.mark.parametrize(
    ("move", "reason"),
    [
        (lambda x, step: special.j0(x.a), "j0"),
        (lambda x, step: x.a + (step.index & 1), "bitwise_and"),
        (lambda x, step: np.searchsorted([0, 1], x.a), "searchsorted"),
        (lambda x, step: np.array([math.sin(a) for a in x.a]), "numbers of a state"),
        (lambda x, step: x.a if step.index > 3 else -x.a, "`if`"),
        (lambda x, step: x.a + np.random.default_rng().normal(size=np.asarray(x.a).shape), "random numbers of its own"),
        (lambda x, step: x.a + np.random.default_rng(0).normal(size=x.a.shape), "numbers of a state"),
    ],
)
def test_what_cannot_be_traced_runs_in_numpy_with_a_notice(move, reason, caplog):
    assert np.isfinite(ipf.run(walk(move), [0.0] * 5, particles=100).loglik)
    assert [reason in message for message in caplog.messages if "NumPy path" in message] == [True]


def test_the_numpy_path_makes_the_compiled_paths_draws():
    def move(x, step):
        return ipf.Normal(0.5 * x.a + step.draw(ipf.Laplace(0, 1)), 1)

    untraceable = walk(lambda x, step: move(x, step) if step.index else None)
    assert not trace(untraceable)[0].compiled
    compiled, interpreted = (
        ipf.run(m, [1, 2, None, 0], particles=2001, islands=1, seed=3) for m in (walk(move), untraceable)
    )
    np.testing.assert_allclose(interpreted.rows, compiled.rows, rtol=1e-9)


def test_a_black_box_agrees_with_kalman():
    runs = [ipf.run(Simulator(), NILE[:25], particles=10_000, islands=2, seed=seed) for seed in range(10)]
    assert_filters_like(runs, local_level(NILE[:25]))


def test_as_many_particles_as_a_vector_has_components_are_not_confused():
    class Shifted(ipf.Model):
        def initial(self):
            return {"v": np.zeros(3)}

        def transition(self, x, step):
            return {"v": x.v + np.array([1, 2, 3]) * step.rng.integers(1, 2)}

        def observation(self, x, step):
            return {"y": ipf.Normal(x.v[0], 1)}

    assert ipf.run(Shifted(), [0, 1], particles=3).mean["v"][-1] == pytest.approx([1, 2, 3])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (walk(lambda x, step: 1 if x.a > 0 else 0), r"test_tracing.py line \d+: a Python `if`.*np.where"),
        (walk(lambda x, step: math.exp(x.a)), "np.exp for math.exp"),
        (walk(lambda x, step: ipf.Normal(np.median([x.a, 2 * x.a]) * x.a, 1)), "depends on the others"),
        (walk(lambda x, step: np.sum((v := np.stack([x.a, -x.a]))[v > 0])), "depends on the others"),
        (walk(lambda x, step: x.a + step.rng.normal()), "the same random number"),
        (walk(lambda x, step: x.a + np.random.default_rng().normal()), "the same random number"),
        (walk(lambda x, step: x.b), "reads x.b, but the states in initial are: a"),
        (walk(lambda x, step: [x.a, x.a]), r"gives a the shape \(2,\)"),
        (walk(lambda x, step: "text"), "expected numbers"),
        (walk(see=lambda x, step: x.a), "must give y a distribution"),
        (walk(see=lambda x, step: ipf.MvNormal([0, 0], np.eye(3))), "n-by-n cov"),
        (walk(lambda x, step: sum(np.sin(i * x.a) for i in range(1200))), "the limit is 4,000"),
        (ipf.Model(), r"define initial\(self\)"),
    ],
)
def test_a_malformed_model_is_told_what_is_wrong(model, message):
    with pytest.raises(ipf.ModelError, match=message):
        ipf.run(model, [0.0], particles=10)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (walk(lambda x, step: ipf.Normal(x.a, 1.5 - step.index)), r"row 3: .*sd=-0.5.*sd is negative"),
        (walk(see=lambda x, step: ipf.Poisson(1.5 - step.index + 0 * x.a)), "row 3: .*rate is negative"),
        (walk(see=lambda x, step: ipf.Poisson(2 - step.index)), "row 3: no particle can explain.*it is 1"),
        (walk(see=lambda x, step: ipf.Normal(x.a, 2 - step.index)), "row 3: .*sd is zero"),
        (walk(lambda x, step: np.sqrt(x.a + 99 * (2 - step.index)) - 10), "row 3: .*a = nan where a=-"),
        (walk(lambda x, step: x.a / (2 - step.index)), "row 3: .*infinite"),
        (walk(lambda x, step: x.a + special.ndtri(step.index / 1.5) + 0 * step.rng.random()), "row 3: .*NaN"),
    ],
)
def test_a_numerical_fault_names_its_row_and_cause_and_keeps_earlier_rows(model, message):
    with pytest.raises(ipf.ModelError, match=message) as caught:
        ipf.run(model, [1, 1, 1, 1], particles=3000, islands=2, seed=1)
    assert len(caught.value.partial) == 2
    assert np.isfinite(caught.value.partial.rows).all()


def test_parameters_are_checked():
    with pytest.raises(ipf.InputError, match="did you mean 'sigma'"):
        ipf.load_model("volatility", {"sigam": 1})
    with pytest.raises(ipf.InputError, match="rho must be a number"):
        ipf.load_model("volatility", {"rho": "high"})
