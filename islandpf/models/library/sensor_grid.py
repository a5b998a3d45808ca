"""The sensor network of Septier and Peters, as in Putcha's report, section 3.1.2."""

from typing import Any

import numpy as np

from islandpf.errors import InputError
from islandpf.models.distributions import MvNormal, Normal
from islandpf.models.model import Laws, Model, Named, Step


class SensorGrid(Model):
    """A smooth random field, measured by `size` sensors on a square grid."""

    size: int = 16
    alpha: float = 0.9
    field_var: float = 3.0
    nugget: float = 0.01
    reach: float = 20.0
    noise_var: float = 2.0

    def _covariance(self) -> Any:
        side = round(abs(self.size) ** 0.5)
        if side * side != self.size or side > 24:
            raise InputError(f"parameter size must be a square from 1 to 576, such as 4, 9 or 16, not {self.size}")
        places = np.array(list(np.ndindex(side, side)))
        distances = ((places[:, None] - places) ** 2).sum(axis=-1)
        return self.field_var * np.exp(-distances / self.reach) + self.nugget * np.eye(self.size)

    def initial(self) -> Laws:
        return {"x": MvNormal(0.0, self._covariance())}

    def transition(self, x: Named, step: Step) -> Laws:
        return {"x": MvNormal(self.alpha * x.x, self._covariance())}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": Normal(x.x, np.sqrt(self.noise_var))}
