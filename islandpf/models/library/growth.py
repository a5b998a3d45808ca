"""The non-stationary growth model (Gordon, Salmond and Smith 1993)."""

import numpy as np

from islandpf.models.distributions import Normal
from islandpf.models.model import Laws, Model, Named, Step


class Growth(Model):
    """A forced non-linear map, seen through its square, so that the posterior often has two modes."""

    process_var: float = 10.0
    noise_var: float = 1.0

    def initial(self) -> Laws:
        return {"x": Normal(0.0, np.sqrt(2.0))}

    def transition(self, x: Named, step: Step) -> Laws:
        mean = x.x / 2 + 25 * x.x / (1 + x.x**2) + 8 * np.cos(1.2 * step.index)
        return {"x": Normal(mean, np.sqrt(self.process_var))}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": Normal(x.x**2 / 20, np.sqrt(self.noise_var))}
