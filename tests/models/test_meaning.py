"""A model means what it means in NumPy, or is refused with the line named."""

import functools
import re

import numpy as np
import pytest
from scipy import integrate, stats

import islandpf as ipf
from islandpf.client.checking import check_model
from islandpf.compiler import values
from islandpf.compiler.eager import Eager
from islandpf.models.library import BUILT_IN
from islandpf.models.tracing import trace
from tests.support.processes import command


def model_of(rule, on_numpy_path=False, width=1):
    """Its `r` at the second row is the rule's value at the first."""

    class Ruled(ipf.Model):
        def initial(self):
            normal, r = ipf.Normal(0, 1), np.zeros(width) if width > 1 else 0.0
            return {"a": normal, "b": normal, "v": ipf.Normal(np.arange(3.0), 1), "r": r}

        def transition(self, x, step):
            kept = {"a": x.a, "b": x.b, "v": x.v.copy()}
            if on_numpy_path and step.index < 0:
                return kept
            return kept | {"r": rule(x, step)}

        def observation(self, x, step):
            return {"y": ipf.Normal(0, 1)}

    return Ruled()


def sample_of(model):
    return ipf.run(model, [None, None], particles=200, seed=1, keep_sample=True, quiet=True).sample.states


def in_place(x, step):
    x.v[0] += 1
    m = np.outer(x.v, x.v)
    m[0][1] = 0
    for row in m.T[1:]:
        row *= 2
    m.reshape(-1)[-1] = x.a
    whole = x.v.astype(int)
    whole[1:] = 2.7
    return np.hstack([m.ravel(), whole, np.concatenate([x.v[:0], [np.sum(x.v[3:])]])])


def counts(x, step):
    both = (x.a > 0).astype(float) + (x.b > 0).astype(float)
    return [both, (x.a > 0) + (x.b > 0), np.sum(x.v > 1), (100 * x.v).astype(np.uint8)[2] * (x.v[2] > 0)]


def statistics(x, step):
    reduced = [f(x.v) for f in (np.argmax, np.argmin, np.std, np.median, np.ptp, np.logaddexp.reduce)]
    return np.hstack([np.stack(reduced), np.sort(x.v), x.v[np.argmax(x.v) - 1], np.percentile(x.v, 30)])


@pytest.mark.parametrize("on_numpy_path", [False, True])
@pytest.mark.parametrize(("rule", "width"), [(in_place, 13), (counts, 4), (statistics, 11)])
@pytest.mark.system
def test_views_casts_and_reductions_are_numpys(rule, width, on_numpy_path):
    model = model_of(rule, on_numpy_path, width)
    states = sample_of(model)
    assert trace(model)[0].compiled != on_numpy_path
    for i in range(200):
        one = type("One", (), {name: states[name][i].copy() for name in "abv"})
        np.testing.assert_allclose(states["r"][i], np.array(rule(one, None), float), atol=1e-12)


@pytest.mark.parametrize("length", [1, 2, 5, 17, 40, 64])
def test_long_vectors_sort_and_accumulate(length):
    def rule(x, step):
        v = np.sin(x.a * np.arange(1, length + 1))
        return np.hstack([np.sort(v), np.cumsum(v), np.argmax(v), np.median(v), np.prod(v)])

    dynamics = trace(model_of(rule, width=2 * length + 3))[0]
    algebra = Eager(np.full((dynamics.signature.state_width, 2), 0.3), np.ones(4))
    ours = dynamics.sample("transition", algebra, dynamics.state(algebra)).numbers()[5:, 0]
    assert dynamics.compiled
    np.testing.assert_allclose(ours, rule(type("One", (), {"a": 0.3}), None), atol=1e-12)


def through_an_array(x, step):
    plain = np.asarray(x.v)
    plain += 1
    return x.v[0]


def aliased(x, step):
    first = second = x.a
    first += 1
    return second


def row_of_a_state(x, step):
    m = np.outer(x.v, x.v)
    m[np.argmax(x.v)][0] = 0
    return m.sum()


@pytest.mark.parametrize(
    ("rule", "on_numpy_path", "line", "message"),
    [
        (lambda x, step: np.max([x.a, x.b]), False, 0, r"np.max\(np.stack"),
        (lambda x, step: np.any([x.a > 9, x.b > 9]), False, 0, "depends on the others"),
        (lambda x, step: np.sum([x.a > 0, x.b > 0]), False, 0, "depends on the others"),
        (lambda x, step: np.max([x.a, x.b]) + step.rng.normal(0, 0.01, x.a.shape), True, 0, "depends on the others"),
        (lambda x, step: step.rng.normal(np.max([x.a, x.b]), 1, x.a.shape), True, 0, "depends on the others"),
        (lambda x, step: np.median(np.asarray(x.v) + 1e6), True, 0, "depends on the others"),
        (lambda x, step: np.roll(np.stack([x.a, x.b]), 1)[0], True, 0, "depends on the others"),
        (lambda x, step: np.abs(np.fft.fft(x.v))[1], True, 0, "depends on the others"),
        (lambda x, step: np.argsort(x.v)[1] * 1.0, True, 0, "depends on the others"),
        (lambda x, step: np.argpartition(x.v, 1)[1] * 1.0, True, 0, "depends on the others"),
        (lambda x, step: np.cumsum([x.a, x.b], axis=-1)[1], True, 0, "depends on the others"),
        (lambda x, step: x.a - np.asarray(x.v).mean() * len(x.a), True, 0, "depends on the others"),
        (through_an_array, False, 3, "does not mean here what it means in NumPy"),
        (aliased, True, 2, "does not mean here what it means in NumPy"),
        (row_of_a_state, False, 2, "cannot be changed in place"),
    ],
)
def test_what_would_differ_is_refused_at_its_line(rule, on_numpy_path, line, message):
    with pytest.raises(ipf.ModelError, match=f"line {rule.__code__.co_firstlineno + line}\\b.*{message}"):
        ipf.Filter(model_of(rule, on_numpy_path))


def solved(x, step):
    start = np.atleast_1d(1 + x.a**2)
    return integrate.solve_ivp(lambda t, y: np.sin(y) - y / 3, (0, 2), start).y[:, -1].reshape(np.shape(x.a))


def until_accepted(x, step):
    found, waiting = np.zeros(np.shape(x.a)), np.ones(np.shape(x.a), bool)
    while np.any(waiting):
        drawn = step.rng.normal(x.a, 3)
        found, waiting = np.where(waiting & (drawn > 0), drawn, found), waiting & (drawn <= 0)
    return found


def chaotic(x, step):
    return functools.reduce(lambda z, _: np.exp(np.log(4 * z * (1 - z))), range(70), 0.5 + 0.4 * np.sin(x.a))


@pytest.mark.parametrize(
    "rule",
    [
        solved,
        until_accepted,
        chaotic,
        lambda x, step: stats.gamma.rvs(1 + x.a**2, random_state=step.rng),
        lambda x, step: np.random.default_rng(step.rng.integers(2**32)).poisson(50 * abs(x.a)),
        lambda x, step: (np.asarray(x.v) * np.arange(3)[:, None]).sum(axis=0),
        lambda x, step: np.exp(x.v.astype(np.float32) / 3).sum() / np.exp(x.v / 3).sum(),
        lambda x, step: (x.a > 0) - (x.a < 0),
        lambda x, step: x.v @ np.ones((3, 13)) @ np.ones(13) + step.rng.normal(size=x.a.shape),
    ],
)
@pytest.mark.system
def test_a_sound_model_is_not_refused(rule):
    assert np.isfinite(sample_of(model_of(rule))["r"]).all()


def test_a_costly_simulator_is_tried_a_handful_of_times():
    sizes = []
    ipf.Filter(model_of(lambda x, step: sizes.append(len(x.a)) or step.rng.normal(x.a), on_numpy_path=True))
    assert len(sizes) <= 8
    assert sum(sizes) <= 100


def test_the_oracle_sees_a_fault_of_the_compilers_own(monkeypatch):
    monkeypatch.setattr(values.Value, "astype", lambda self, dtype: self)
    with pytest.raises(ipf.ModelError, match=r"line \d+, the model does not mean.*where NumPy has"):
        ipf.Filter(model_of(lambda x, step: x.a.astype(int)))


@pytest.mark.parametrize("name", sorted(BUILT_IN.keys() - {"lorenz63", "lotka-volterra"}))
@pytest.mark.system
def test_check_finds_a_built_in_model_to_agree_with_plain_numpy(name):
    finding = next(text for topic, text in check_model(ipf.load_model(name), {}) if topic == "meaning")
    assert re.fullmatch(r"agrees with plain NumPy in \d+ calls on single particles", finding)


def test_check_says_what_it_could_not_compare():
    assert "transition could not be compared, as on plain" in command("check", "lotka-volterra").stdout


TABLE = np.arange(10.0) ** 2


@pytest.mark.parametrize("on_numpy_path", [False, True])
@pytest.mark.parametrize(
    "rule",
    [
        lambda x, step: ipf.lookup(TABLE, 20.5 + 0 * x.a),
        lambda x, step: ipf.lookup(TABLE, -1 + 0 * x.a),
        lambda x, step: np.where(ipf.lookup(TABLE, 10 + 0 * x.a) > 3, 1, 0),
        lambda x, step: (ipf.lookup(x.v, 3 + 0 * x.a) < 3).astype(float),
    ],
)
def test_an_index_off_its_table_is_named(rule, on_numpy_path):
    with pytest.raises(ipf.ModelError, match=r"the index (20.5|-1|10|3) is off its table, which has (10|3) rows"):
        sample_of(model_of(rule, on_numpy_path))


def test_a_model_may_guard_its_index():
    def rule(x, step):
        at = np.floor(8 * x.a)
        inside, high = (at >= 0) & (at < 10), ipf.lookup(TABLE, at) > 3
        return [np.where(inside, ipf.lookup(TABLE, at), -1), inside & high, high & inside, inside * high]

    states = sample_of(model_of(rule, width=4))
    at = np.floor(8 * states["a"])
    np.testing.assert_array_equal(
        states["r"].T, [np.where((at >= 0) & (at < 10), at**2, -1), *[(at > 1) & (at < 10)] * 3]
    )


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda x, step: x.v[3:], "gives r an empty vector"),
        (lambda x, step: ipf.Normal([], 1), "gives r an empty vector"),
        (lambda x, step: np.max(x.v[3:]), "an empty vector has no maximum"),
        (lambda x, step: ipf.lookup([], x.a), "table to look up in is empty"),
        (lambda x, step: ipf.Binomial(8_000_000.5, 1e-6), r"n=8000000.5.*not a whole number"),
        (lambda x, step: ipf.Binomial(3, 1 + 1e-9), r"p=1.000000001\).*over 1"),
        (lambda x, step: ipf.Uniform(1.5 + 1e-9, 1.5), "not above its low, but 1e-09 below"),
    ],
)
def test_an_empty_vector_or_a_refused_number_shows_why(rule, message):
    with pytest.raises(ipf.ModelError, match=message):
        sample_of(model_of(rule))


def test_a_sort_along_the_particles_is_refused_whatever_the_trials_states():
    for shift in range(1, 40):
        with pytest.raises(ipf.ModelError, match="depends on the others"):
            ipf.Filter(model_of(lambda x, step, shift=shift: 1.0 * np.argsort(np.sin(shift * x.v))[1], True))
