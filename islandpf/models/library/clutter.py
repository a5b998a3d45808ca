"""One target among false detections, as in probabilistic data association."""

from typing import Any

import numpy as np

from islandpf.models.count_distributions import Bernoulli
from islandpf.models.custom import Custom
from islandpf.models.distributions import Normal, Poisson, Uniform
from islandpf.models.model import Laws, Model, Named, Step


class Clutter(Model):
    """A target in a plane. A scan lists up to `room` detections as east, north, east, north and so on.

    The target's own is among them with some chance. The others are a Poisson number, anywhere within `reach`.
    """

    detection: float = 0.9
    false_detections: float = 4.0
    reach: float = 100.0
    noise_sd: float = 1.0
    acceleration_sd: float = 0.1
    room: int = 16

    def initial(self) -> Laws:
        return {"position": Normal(np.zeros(2), 5), "velocity": Normal(np.zeros(2), 0.5)}

    def transition(self, x: Named, step: Step) -> Laws:
        velocity = step.draw(Normal(x.velocity, self.acceleration_sd * np.sqrt(step.dt)))
        return {"position": x.position + (x.velocity + velocity) / 2 * step.dt, "velocity": velocity}

    def observation(self, x: Named, step: Step) -> Laws:
        own, density = Normal(x.position, self.noise_sd), self.false_detections / (2 * self.reach) ** 2

        def log_density(scan: Any) -> Any:
            """Beside that of the same scan with the target missed. It is 0 for an empty one, which is skipped."""
            points = scan.reshape(self.room, 2)
            each = np.exp(own.log_density(points).sum(axis=1))
            nearness = np.sum(np.where(np.isnan(points.sum(axis=1)), 0, each))
            return np.log1p(self.detection / (1 - self.detection) / density * nearness)

        def sample() -> Any:
            false = step.draw(Uniform(np.full(2 * self.room - 2, -self.reach), self.reach))
            made = np.arange(2 * self.room - 2) < 2 * step.draw(Poisson(self.false_detections))
            true = np.where(step.draw(Bernoulli(self.detection)), step.draw(own), np.nan)
            return np.concatenate([true, np.where(made, false, np.nan)])

        return {"scan": Custom(log_density, 2 * self.room, sample)}
