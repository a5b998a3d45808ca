"""Bearings-only tracking (Gordon, Salmond and Smith 1993)."""

import numpy as np

from islandpf.models.distributions import Normal, WrappedNormal
from islandpf.models.model import Laws, Model, Named, Step


class Bearings(Model):
    """A target of nearly constant velocity, of which only the direction from the origin is seen."""

    push_sd: float = 0.001
    bearing_sd: float = 0.005

    def initial(self) -> Laws:
        return {"x": Normal(0.0, 0.5), "vx": Normal(0.0, 0.005), "y": Normal(0.4, 0.3), "vy": Normal(-0.05, 0.01)}

    def transition(self, x: Named, step: Step) -> Laws:
        east, north = (step.draw(Normal(0.0, self.push_sd * np.sqrt(step.dt))) for _ in range(2))
        return {
            "x": x.x + (x.vx + east / 2) * step.dt,
            "vx": x.vx + east,
            "y": x.y + (x.vy + north / 2) * step.dt,
            "vy": x.vy + north,
        }

    def observation(self, x: Named, step: Step) -> Laws:
        return {"bearing": WrappedNormal(np.arctan2(x.y, x.x), self.bearing_sd)}
