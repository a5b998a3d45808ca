"""The distributions that may travel in a blueprint, by name. To add one, write it and give it a place here."""

from islandpf.models import bounded_distributions as bounded
from islandpf.models import count_distributions as counts
from islandpf.models import distributions as usual
from islandpf.models.custom import Weighed
from islandpf.models.ensemble import Member
from islandpf.models.law import Distribution, Exactly
from islandpf.models.mixture import Mixture

FAMILIES: dict[str, type[Distribution]] = {
    family.__name__: family
    for family in (
        *(usual.Normal, usual.WrappedNormal, usual.MvNormal, usual.LogNormal, usual.Cauchy, usual.StudentT),
        *(usual.Laplace, usual.Uniform, usual.Gamma, usual.Poisson, usual.Binomial, usual.Categorical),
        *(counts.Bernoulli, counts.NegativeBinomial, counts.Multinomial, counts.EulerMultinomial),
        *(bounded.Exponential, bounded.Beta, bounded.TruncatedNormal),
        *(Exactly, Member, Mixture, Weighed),
    )
}
