"""The Bernoulli equation (Wen et al., section 4.1)."""

import numpy as np

from islandpf.models.distributions import Normal
from islandpf.models.model import Laws, Model, Named, Step


class Bernoulli(Model):
    """dx/dt = x - x^3, which drifts to -1 or to 1, so that the posterior has two modes."""

    step_size: float = 0.3
    process_sd: float = 0.01
    noise_sd: float = 0.8

    def initial(self) -> Laws:
        return {"x": Normal(-0.1, 0.2)}

    def transition(self, x: Named, step: Step) -> Laws:
        decay = np.exp(-2 * self.step_size * step.dt)
        return {"x": Normal(x.x / np.sqrt(x.x**2 + (1 - x.x**2) * decay), self.process_sd)}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": Normal(x.x, self.noise_sd)}
