"""The search by histograms, against sorting the sample."""

import numpy as np
import pytest

import islandpf as ipf

LEVELS = [1e-6, 0.05, 0.5, 0.51, 0.999]


class Awkward(ipf.Model):
    def initial(self, step):
        z, heavy = step.draw(ipf.Normal(0, 1)), step.draw(ipf.Cauchy(0, 1))
        return {
            "plain": z,
            "heavy": heavy**3,
            "constant": 0.1,
            "atom": np.maximum(z, 0),
            "count": ipf.Poisson(3),
            "far": 1e15 + z,
            "tiny": 1e-300 * z,
            "subnormal": 1e-315 * z,
            "vast": np.exp(30 * z),
            "modes": np.sign(z) * 1e9 + z,
            "angle": ipf.WrappedNormal(3, 0.5),
        }

    def transition(self, x, step):
        return x

    def observation(self, x, step):
        return {"y": ipf.Mixture([1, 1], [ipf.Uniform(x.plain - 1, x.plain + 1), ipf.Uniform(x.plain, x.plain + 3)])}


@pytest.mark.parametrize(("particles", "islands"), [(1, 1), (7, 1), (300, 100), (5000, 3), (100_000, 8)])
def test_a_quantile_is_a_particle_within_a_ten_thousandth_of_the_weight(particles, islands):
    settings = {"particles": particles, "islands": islands, "seed": 2, "quiet": True}
    result = ipf.run(Awkward, [0.5 if particles > 1 else None], quantiles=LEVELS, keep_sample=True, **settings)
    weights = result.sample.weights
    assert result.traffic.rounds < 15
    for name, values in result.sample.states.items():
        if name == "angle":
            values = values - 2 * np.pi * np.rint((values - result.mean[name][0]) / (2 * np.pi))
        for level in LEVELS:
            found = result.quantile(level)[name][0]
            assert found in values[weights > 0], name
            assert weights[values < found].sum() - 1e-4 <= level <= weights[values <= found].sum() + 1e-12, name


def test_a_row_of_the_default_size_mostly_takes_two_rounds_more():
    result = ipf.run("volatility", np.ones(20), quantiles=[0.05, 0.5, 0.95], seed=1)
    assert result.traffic.rounds <= 20 * 3.5
