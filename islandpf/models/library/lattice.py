"""A local linear model of any size, on which high-dimensional filters can be held to the exact answer."""

import numpy as np

from islandpf.models.distributions import Normal
from islandpf.models.model import Laws, Model, Named, Step


class Lattice(Model):
    """Sites on a ring, each drawn towards its two neighbours, and each observed."""

    size: int = 16
    own: float = 0.5
    neighbour: float = 0.2

    def initial(self) -> Laws:
        return {"x": Normal(np.zeros(self.size), 1.0)}

    def transition(self, x: Named, step: Step) -> Laws:
        return {"x": Normal(self.own * x.x + self.neighbour * (np.roll(x.x, 1) + np.roll(x.x, -1)), 1.0)}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": Normal(x.x, 1.0)}
