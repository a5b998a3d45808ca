"""A distributed island particle filter.

The names are loaded on first use, so that `islandpf --help` need not wait for numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

from islandpf.version import __version__ as __version__

if TYPE_CHECKING:
    from islandpf.client.cluster import Cluster as Cluster
    from islandpf.client.cluster import connect as connect
    from islandpf.client.comparison import Comparison as Comparison
    from islandpf.client.comparison import compare as compare
    from islandpf.client.dask import dask_cluster as dask_cluster
    from islandpf.client.filter import Filter as Filter
    from islandpf.client.fitting import Fit as Fit
    from islandpf.client.fitting import fit as fit
    from islandpf.client.launch import local_cluster as local_cluster
    from islandpf.client.maximising import mle as mle
    from islandpf.client.maximum_likelihood import MaximumLikelihood as MaximumLikelihood
    from islandpf.client.result import Estimate as Estimate
    from islandpf.client.result import Particles as Particles
    from islandpf.client.result import Result as Result
    from islandpf.client.series import run as run
    from islandpf.client.series import simulate as simulate
    from islandpf.errors import ClusterError as ClusterError
    from islandpf.errors import Error as Error
    from islandpf.errors import InputError as InputError
    from islandpf.errors import ModelError as ModelError
    from islandpf.models.bounded_distributions import *  # noqa: F403
    from islandpf.models.count_distributions import *  # noqa: F403
    from islandpf.models.custom import Custom as Custom
    from islandpf.models.distributions import *  # noqa: F403
    from islandpf.models.ensemble import Ensemble as Ensemble
    from islandpf.models.functions import interpolate as interpolate
    from islandpf.models.functions import lookup as lookup
    from islandpf.models.functions import wrap as wrap
    from islandpf.models.loading import load_model as load_model
    from islandpf.models.mixture import Mixture as Mixture
    from islandpf.models.model import Model as Model
    from islandpf.models.positions import Positions as Positions

_MODULES = {
    "client.cluster": "Cluster connect",
    "client.comparison": "Comparison compare",
    "client.dask": "dask_cluster",
    "client.filter": "Filter",
    "client.fitting": "Fit fit",
    "client.launch": "local_cluster",
    "client.maximising": "mle",
    "client.maximum_likelihood": "MaximumLikelihood",
    "client.result": "Estimate Particles Result",
    "client.series": "run simulate",
    "errors": "ClusterError Error InputError ModelError",
    "models.distributions": "Binomial Categorical Cauchy Gamma Laplace LogNormal MvNormal Normal Poisson "
    "StudentT Uniform WrappedNormal",
    "models.bounded_distributions": "Beta Exponential TruncatedNormal",
    "models.count_distributions": "Bernoulli EulerMultinomial Multinomial NegativeBinomial",
    "models.custom": "Custom",
    "models.mixture": "Mixture",
    "models.ensemble": "Ensemble",
    "models.functions": "interpolate lookup wrap",
    "models.loading": "load_model",
    "models.model": "Model",
    "models.positions": "Positions",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'islandpf' has no attribute {name!r}")
    globals()[name] = found = getattr(importlib.import_module(f"islandpf.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return sorted(_HOMES)
