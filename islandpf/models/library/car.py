"""The car-like robot of Wen et al., section 4.3. They give neither its length nor its start."""

from typing import Any

import numpy as np

from islandpf.models.distributions import Normal
from islandpf.models.library.runge_kutta import runge_kutta
from islandpf.models.model import Laws, Model, Named, Step


class Car(Model):
    """A car on a set course, whose position and heading are observed and whose steering angle is not."""

    length: float = 1.0
    step_size: float = 0.05
    process_sd: float = 0.3
    noise_sd: float = 0.3

    def _slopes(self, time: Any, x: Any, y: Any, heading: Any, steering: Any) -> list[Any]:
        speed = 0.7 * abs(np.sin(time)) + 0.1
        angular = speed / self.length * np.tan(steering)
        return [speed * np.cos(heading), speed * np.sin(heading), angular, 0.08 * np.cos(time)]

    def initial(self) -> Laws:
        return dict.fromkeys(("x", "y", "heading", "steering"), 0.0)

    def transition(self, x: Named, step: Step) -> Laws:
        names = list(self.initial())
        moved = runge_kutta(self._slopes, (step.index - 1) * self.step_size, [x[n] for n in names], self.step_size)
        return {name: Normal(mean, self.process_sd) for name, mean in zip(names, moved, strict=True)}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"pose": Normal([x.x, x.y, x.heading], self.noise_sd)}
