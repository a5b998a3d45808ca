"""Lorenz's convection model of 1963, as Wen et al. and as DAPPER set it up."""

from typing import Any

import numpy as np

from islandpf.errors import unknown
from islandpf.models.distributions import Normal
from islandpf.models.library.runge_kutta import runge_kutta
from islandpf.models.model import Laws, Model, Named, Step


class Lorenz63(Model):
    """Three chaotic variables, all observed. `setting` is wen or dapper.

    Wen's has one Euler step of 0.03 for each row, with noise; about a third of its paths blow up.
    DAPPER's has 25 Runge-Kutta steps of 0.01, without noise.
    """

    setting: str = "wen"
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3

    def _slopes(self, time: Any, x: Any, y: Any, z: Any) -> list[Any]:
        return [self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z]

    def initial(self) -> Laws:
        if self.setting not in ("wen", "dapper"):
            raise unknown("setting", self.setting, ("wen", "dapper"))
        return {"x": [1.51, -1.53, 25.46] if self.setting == "wen" else Normal([1.509, -1.531, 25.46], np.sqrt(2))}

    def transition(self, x: Named, step: Step) -> Laws:
        if self.setting == "wen":
            return {"x": Normal([old + 0.03 * new for old, new in zip(x.x, self._slopes(0, *x.x), strict=True)], 0.5)}
        return step.substeps(lambda x, _: {"x": runge_kutta(self._slopes, 0, list(x.x), 0.01)}, x, count=25)

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": Normal(x.x, 1.0 if self.setting == "wen" else np.sqrt(2))}
