"""The Range Only Model of Wang's thesis, section 3.2."""

import numpy as np

from islandpf.models.distributions import Cauchy, Normal
from islandpf.models.model import Laws, Model, Named, Step


class RangeOnly(Model):
    """A ship at (x, z) with velocity (u, v), of which a radar at the origin sees only the distance."""

    alpha: float = 0.5

    def initial(self) -> Laws:
        return {"x": Cauchy(0.0, 10.0), "z": Cauchy(0.0, 10.0), "u": Normal(0.0, 5.0), "v": Normal(0.0, 5.0)}

    def transition(self, x: Named, step: Step) -> Laws:
        return {
            "x": Cauchy(self.alpha * x.x + x.u, 0.3),
            "z": Cauchy(self.alpha * x.z + x.v, 0.3),
            "u": Normal(0.95 * x.u, 1.0),
            "v": Normal(0.95 * x.v, 1.0),
        }

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": Cauchy(np.hypot(x.x, x.z), 0.1)}
