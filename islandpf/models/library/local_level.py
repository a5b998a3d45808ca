"""The local level model (Durbin and Koopman 2012). Its defaults fit the Nile flows."""

import numpy as np

from islandpf.models.distributions import Normal
from islandpf.models.model import Laws, Model, Named, Step


class LocalLevel(Model):
    """A random walk, observed with Gaussian noise."""

    level_var: float = 1469.1
    noise_var: float = 15099.0
    start_mean: float = 1000.0
    start_var: float = 100000.0

    def initial(self) -> Laws:
        return {"level": Normal(self.start_mean, np.sqrt(self.start_var))}

    def transition(self, x: Named, step: Step) -> Laws:
        return {"level": Normal(x.level, np.sqrt(self.level_var * step.dt))}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": Normal(x.level, np.sqrt(self.noise_var))}
