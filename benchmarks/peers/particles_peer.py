"""The bootstrap filter of `particles`, resampling systematically at every step and collecting moments.

Asked for paths, it resamples by the ESS, as we then do, and smooths by its quickest method.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import collectors
from particles import distributions as laws
from particles import state_space_models as models


def student(loc=0.0, scale=1.0):
    """The Cauchy distribution as the library offers it, by way of SciPy."""
    return laws.Student(df=1.0, loc=loc, scale=scale)


class Cauchy(laws.ProbDist):
    """The same by hand, which gives the library its best chance."""

    def __init__(self, loc=0.0, scale=1.0):
        self.loc, self.scale = loc, scale

    def rvs(self, size=None):
        return self.loc + self.scale * np.tan(np.pi * (np.random.random(size) - 0.5))  # noqa: NPY002

    def logpdf(self, x):
        return -np.log(np.pi * self.scale) - np.log(1 + ((x - self.loc) / self.scale) ** 2)


class CauchyWalk(models.StateSpaceModel):
    def PX0(self):
        return self.cauchy()

    def PX(self, t, xp):
        return self.cauchy(0.95 * xp, 0.3)

    def PY(self, t, xp, x):
        return self.cauchy(x)


class RangeOnly(models.StateSpaceModel):
    def PX0(self):
        return laws.IndepProd(
            self.cauchy(scale=10.0), self.cauchy(scale=10.0), laws.Normal(scale=5.0), laws.Normal(scale=5.0)
        )

    def PX(self, t, xp):
        x, z, u, v = xp.T
        return laws.IndepProd(
            self.cauchy(0.5 * x + u, 0.3), self.cauchy(0.5 * z + v, 0.3), laws.Normal(0.95 * u), laws.Normal(0.95 * v)
        )

    def PY(self, t, xp, x):
        return self.cauchy(np.sqrt(x[:, 0] ** 2 + x[:, 1] ** 2), 0.1)


class Population(models.StateSpaceModel):
    def PX0(self):
        return laws.Normal(0.0, 0.5)

    def PX(self, t, xp):
        return laws.Normal(xp + 0.3 * (1 - np.exp(xp)), 0.2)

    def PY(self, t, xp, x):
        return laws.Normal(np.exp(x), 0.3)


MODELS = {
    "volatility": models.StochVol(mu=-1.0, rho=0.97, sigma=0.18),
    "cauchy": CauchyWalk(cauchy=student),
    "cauchy, by hand": CauchyWalk(cauchy=Cauchy),
    "range-only": RangeOnly(cauchy=Cauchy),
    "a user's own": Population(),
}

for line in sys.stdin:
    request = json.loads(line)
    np.random.seed(request["seed"])  # noqa: NPY002
    problem = models.Bootstrap(ssm=MODELS[request["model"]], data=np.array(request["y"]))
    started = time.perf_counter()
    smooths = "paths" in request
    resampling = {"store_history": True} if smooths else {"ESSrmin": 2.0}
    smc = particles.SMC(fk=problem, N=request["particles"], collect=[collectors.Moments()], **resampling)
    smc.run()
    level = np.mean(smc.hist.backward_sampling_mcmc(request["paths"])[:100]) if smooths else None
    print(
        json.dumps({"seconds": time.perf_counter() - started, "loglik": float(smc.logLt), "level": level}), flush=True
    )
