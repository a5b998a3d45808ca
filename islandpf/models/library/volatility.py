"""Stochastic volatility (Kim, Shephard and Chib 1998)."""

import numpy as np

from islandpf.models.distributions import Normal
from islandpf.models.model import Laws, Model, Named, Step


class Volatility(Model):
    """Returns whose log-variance h is a stationary autoregression."""

    mu: float = -1.0
    rho: float = 0.97
    sigma: float = 0.18

    def initial(self) -> Laws:
        return {"h": Normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2))}

    def transition(self, x: Named, step: Step) -> Laws:
        return {"h": Normal(self.mu + self.rho * (x.h - self.mu), self.sigma)}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": Normal(0.0, np.exp(x.h / 2))}
