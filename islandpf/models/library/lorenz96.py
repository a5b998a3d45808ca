"""Lorenz's ring of 1996. The defaults are the setting of DAPPER's benchmark."""

from typing import Any

import numpy as np

from islandpf.models.distributions import Normal
from islandpf.models.library.runge_kutta import runge_kutta
from islandpf.models.model import Laws, Model, Named, Step
from islandpf.models.positions import Positions


class Lorenz96(Model):
    """Chaotic waves around a circle of latitude, with one Runge-Kutta step for each row."""

    size: int = 40
    forcing: float = 8.0
    step_size: float = 0.05
    process_sd: float = 0.0
    noise_sd: float = 1.0

    def _slopes(self, time: Any, x: Any) -> list[Any]:
        return [(np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + self.forcing]

    def initial(self) -> Laws:
        return {"x": Normal(np.arange(self.size) == 0, np.sqrt(0.001))}

    def transition(self, x: Named, step: Step) -> Laws:
        (moved,) = runge_kutta(self._slopes, 0, [x.x], self.step_size)
        return {"x": Normal(moved, self.process_sd) if self.process_sd else moved}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": Normal(x.x, self.noise_sd)}

    def positions(self) -> Positions:
        return Positions({"x": np.arange(self.size), "y": np.arange(self.size)}, period=self.size)
