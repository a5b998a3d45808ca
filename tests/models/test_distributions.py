import mpmath
import numpy as np
import pytest
from scipy import stats

import islandpf as ipf
from islandpf.compiler.eager import Eager
from islandpf.compiler.values import lift, read
from islandpf.models.program import ModelProgram
from islandpf.models.tracing import trace


class MixedCounts:
    def __init__(self, chance, first, second):
        self.mix = lambda name, y: chance * getattr(first, name)(y) + (1 - chance) * getattr(second, name)(y)
        self.rvs, self.cdf = second.rvs, lambda y: self.mix("cdf", y)

    @np.errstate(divide="ignore")
    def logpmf(self, y):
        return np.log(self.mix("pmf", y))


class Mixed(MixedCounts):
    def logpdf(self, y):
        return np.log(self.mix("pdf", y))


COUNT = 100_000
LAWS = [
    (ipf.Normal(1, 2), stats.norm(1, 2)),
    (ipf.LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    (ipf.Cauchy(1, 2), stats.cauchy(1, 2)),
    (ipf.StudentT(2.5, 1, 2), stats.t(2.5, 1, 2)),
    (ipf.Laplace(1, 2), stats.laplace(1, 2)),
    (ipf.Uniform(-1, 3), stats.uniform(-1, 4)),
    (ipf.Gamma(0.4, 2), stats.gamma(0.4, scale=2)),
    (ipf.Gamma(7, 0.5), stats.gamma(7, scale=0.5)),
    (ipf.Poisson(3.5), stats.poisson(3.5)),
    (ipf.Poisson(30), stats.poisson(30)),
    (ipf.Poisson(1e5), stats.poisson(1e5)),
    (ipf.Binomial(9, 0.3), stats.binom(9, 0.3)),
    (ipf.Binomial(4000, 0.9), stats.binom(4000, 0.9)),
    (ipf.Categorical([2, 0, 5, 3]), stats.rv_discrete(values=([0, 2, 3], [0.2, 0.5, 0.3]))),
    (ipf.Bernoulli(0.3), stats.bernoulli(0.3)),
    (ipf.NegativeBinomial(6, 0.7), stats.nbinom(0.7, 0.7 / 6.7)),
    (ipf.NegativeBinomial(900, 10), stats.nbinom(10, 10 / 910)),
    (ipf.NegativeBinomial(5, np.inf), stats.poisson(5)),
    (ipf.Exponential(3), stats.expon(0, 3)),
    (ipf.Beta(0.5, 3), stats.beta(0.5, 3)),
    (ipf.Beta(400, 90), stats.beta(400, 90)),
    (ipf.TruncatedNormal(1, 2, 0, 5), stats.truncnorm(-0.5, 2, 1, 2)),
    (ipf.TruncatedNormal(1, 2, low=-1), stats.truncnorm(-1, np.inf, 1, 2)),
    (ipf.TruncatedNormal(0, 1, 45, np.inf), stats.truncnorm(45, np.inf)),
    (ipf.TruncatedNormal(0, 1, -9, -8.9), stats.truncnorm(-9, -8.9)),
    (ipf.Mixture([1, 3], [ipf.Normal(0, 1), ipf.Laplace(4, 1)]), Mixed(0.25, stats.norm(), stats.laplace(4))),
    (ipf.Mixture([0.3, 0.7], [0, ipf.Poisson(4)]), MixedCounts(0.3, stats.poisson(0), stats.poisson(4))),
]
HOST = trace(ipf.load_model("local-level"))[0]


def on_both_paths(recipe, inputs, outputs):
    program, step_data = ModelProgram(HOST, recipe, len(inputs), outputs), np.zeros(4)
    compiled = program(inputs, inputs.shape[1], step_data, 11)
    np.testing.assert_allclose(compiled, program.interpret(inputs, step_data, 11), rtol=1e-7, atol=1e-9)
    return compiled


@pytest.mark.parametrize(("law", "peer"), LAWS, ids=[repr(law) for law, _ in LAWS])
def test_samples_and_densities_are_scipys(law, peer):
    def recipe(dynamics, algebra):
        bound = law.bound(algebra).guarded()
        return [bound.sample(), bound.log_likelihood(read(algebra, "state", 0))]

    points = np.r_[peer.rvs(size=COUNT - 4, random_state=1), -2.0, 0.5, 4.0, np.nan]
    samples, densities = on_both_paths(recipe, points[None], 2)

    continuous = hasattr(peer, "logpdf")
    np.testing.assert_allclose(densities[:-1], (peer.logpdf if continuous else peer.logpmf)(points[:-1]), atol=1e-8)
    assert densities[-1] == 0
    spread = 0 if continuous else (peer.cdf(samples) - peer.cdf(samples - 1)) * np.random.default_rng(2).random(COUNT)
    assert stats.kstest(peer.cdf(samples) - spread, "uniform").pvalue > 1e-3 / len(LAWS)


@pytest.mark.parametrize(("law", "peer"), LAWS, ids=[repr(law) for law, _ in LAWS])
def test_log_density_and_cdf_take_plain_numbers(law, peer):
    points = np.r_[peer.rvs(size=50, random_state=1), -2.0, 0.0, 0.5]
    right = (peer.logpdf if hasattr(peer, "logpdf") else peer.logpmf)(points)
    np.testing.assert_allclose(law.log_density(points), right, atol=1e-8)
    assert law.log_density(points[0]) == pytest.approx(right[0])
    open_forms = (ipf.StudentT, ipf.Gamma, ipf.Poisson, ipf.Binomial, ipf.NegativeBinomial, ipf.Beta)
    if any(isinstance(one, open_forms) for one in getattr(law, "distributions", [law])):
        with pytest.raises(ipf.ModelError, match="no cdf in closed form"):
            law.cdf(1.0)
    else:
        np.testing.assert_allclose(law.cdf(points), peer.cdf(points), atol=1e-12)


LEAVING = 1 - np.exp(-0.25 * 4)


@pytest.mark.parametrize(
    ("law", "chances"),
    [
        (ipf.Multinomial(50, [2, 0, 5, 3]), [0.2, 0, 0.5, 0.3]),
        (ipf.EulerMultinomial(50, [1, 0, 2.5, 0.5], 0.25), LEAVING * np.array([1, 0, 2.5, 0.5]) / 4),
    ],
    ids=["Multinomial", "EulerMultinomial"],
)
@pytest.mark.system
def test_counts_by_class_are_multinomial(law, chances):
    whole, seen = np.r_[chances, max(1 - np.sum(chances), 0)], np.array([[10.0, 0, 25, 15], [9, 0, np.nan, 4]]).T

    def recipe(dynamics, algebra):
        bound = law.bound(algebra).guarded()
        return [bound.sample(), bound.log_likelihood(read(algebra, "state", 0, (4,)))]

    *samples, density = on_both_paths(recipe, np.tile(seen, COUNT // 2), 5)
    assert density[0] == pytest.approx(stats.multinomial.logpmf([10, 0, 25, 15, 0], 50, whole))
    rest = 1 - chances[0] - chances[3]
    assert density[1] == pytest.approx(stats.multinomial.logpmf([9, 4, 37], 50, [chances[0], chances[3], rest]))
    assert np.mean(samples, axis=1) == pytest.approx(50 * whole[:4], abs=5 * np.sqrt(12.5 / COUNT))
    assert np.cov(samples) == pytest.approx(stats.multinomial.cov(50, whole)[:4, :4], abs=5 * 12.5 * np.sqrt(2 / COUNT))


@pytest.mark.parametrize("sd", [0.05, 1.49, 1.51, 6.0])
def test_wrapped_normal_is_the_sum_of_all_its_images(sd):
    algebra = Eager(np.linspace(-9, 9, 101)[None], np.zeros(0))
    ours = ipf.WrappedNormal(3.0, sd).bound(algebra).log_likelihood(read(algebra, "state", 0))
    images = stats.norm.logpdf(np.linspace(-9, 9, 101) + 2 * np.pi * np.arange(-20, 21)[:, None], 3.0, sd)
    np.testing.assert_allclose(np.asarray(ours), np.logaddexp.reduce(images), atol=1e-6)


@pytest.mark.parametrize("varying", [False, True])
def test_mvnormal_with_a_missing_component_is_its_marginal(varying):
    cov, mean = np.array([[2, 0.9, 0.3], [0.9, 1, -0.2], [0.3, -0.2, 0.5]]), np.array([1.0, 2, 3])

    def recipe(dynamics, algebra):
        law = ipf.MvNormal(mean, cov * (read(algebra, "state", 0) if varying else 1)).bound(algebra).guarded()
        return [law.sample(), law.log_likelihood(lift(algebra, [0.5, np.nan, 2.0]))]

    *samples, density = on_both_paths(recipe, np.ones((1, COUNT)), 4)
    assert density[0] == pytest.approx(stats.multivariate_normal.logpdf([0.5, 2], mean[::2], cov[::2, ::2]))
    assert np.cov(samples) == pytest.approx(cov, abs=5 * 2 * np.sqrt(2 / COUNT))


def test_a_singular_covariance_samples_and_an_indefinite_one_does_not():
    def recipe(dynamics, algebra):
        first, off = read(algebra, "state", 0), read(algebra, "state", 1)
        return [ipf.MvNormal(0, [[first, off], [off, 4.0]]).bound(algebra).guarded().sample()]

    a, b = on_both_paths(recipe, np.array([[1.0, 1, 0, 0], [2, 3, 1, 0]]), 2)
    assert b[0] == 2 * a[0] != 0
    assert np.isnan(b).tolist() == [False, True, True, False]


@pytest.mark.parametrize("size", [2999.0, 3001.0, 1e10, 1e15])
def test_a_huge_parameter_cancels_nothing(size):
    """The oracle is the textbook formula, in 60 digits."""
    mpmath.mp.dps, count = 60, float(round(size + 2 * size**0.5))
    big, y, log, log_gamma = mpmath.mpf(size), mpmath.mpf(count), mpmath.log, mpmath.loggamma
    student = (
        log_gamma((big + 1) / 2) - log_gamma(big / 2) - log(mpmath.pi * big) / 2 - (big + 1) / 2 * log(1 + 4 / big)
    )
    ways = log_gamma(4 * big + 1) - log_gamma(y + 1) - log_gamma(4 * big - y + 1)
    cases = [
        (ipf.StudentT(size, 0, 1), 2.0, student),
        (ipf.Poisson(size), count, y * log(big) - big - log_gamma(y + 1)),
        (ipf.Gamma(size, 1), count, (big - 1) * log(y) - y - log_gamma(big)),
        (ipf.Binomial(4 * size, 0.25), count, ways + y * log(0.25) + (4 * big - y) * log(0.75)),
    ]

    def recipe(dynamics, algebra):
        return [law.bound(algebra).log_likelihood(read(algebra, "state", i)) for i, (law, _, _) in enumerate(cases)]

    ours = on_both_paths(recipe, np.array([[point] * 2 for _, point, _ in cases]), 4)[:, 0]
    np.testing.assert_allclose(ours, [float(right) for *_, right in cases], rtol=0, atol=1e-9 + 1e-14 * size**0.5)


@pytest.mark.parametrize("df", [1e18, np.inf])
def test_student_with_a_huge_df_samples_as_a_gaussian(df):
    (samples,) = on_both_paths(
        lambda _, algebra: [ipf.StudentT(df, 0, 1).bound(algebra).sample()], np.zeros((1, COUNT)), 1
    )
    assert stats.kstest(samples, "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("law", "y", "right"),
    [
        *((ipf.Gamma(shape, 2), 0, stats.gamma.logpdf(0, shape, scale=2)) for shape in (0.5, 1, 3)),
        *((ipf.Poisson(rate), y, stats.poisson.logpmf(y, rate)) for rate in (0, 1e-200) for y in (0, 2)),
        *((ipf.Binomial(n, p), y, stats.binom.logpmf(y, n, p)) for n in (0, 2) for p in (0, 1) for y in (0, 1, 2)),
    ],
    ids=str,
)
def test_the_edges_of_a_range(law, y, right):
    algebra = Eager(np.zeros((0, 2)), np.zeros(0))
    assert np.asarray(law.bound(algebra).guarded().log_likelihood(lift(algebra, float(y))))[0] == pytest.approx(right)
