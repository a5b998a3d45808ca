"""Terrain navigation, over made-up hills."""

import functools

import numpy as np

from islandpf.arrays import Floats
from islandpf.models.distributions import Normal
from islandpf.models.functions import interpolate
from islandpf.models.model import Laws, Model, Named, Step


@functools.lru_cache(1)
def hills(size: int) -> Floats:
    """Heights on a square of cells, by east and north: waves whose lengths have no common multiple."""
    east, north = np.ogrid[:size, :size]
    waves = ((40, 0.031, 0.017), (25, -0.023, 0.059), (12, 0.113, 0.071), (6, -0.191, 0.237))
    return np.asarray(100 + sum(height * np.sin(a * east + b * north + height) for height, a, b in waves))


class Terrain(Model):
    """An aircraft that flies north-east and finds its place from the height of the ground. Off the map is sea."""

    size: int = 300
    speed: float = 1.0
    start: float = 50.0
    start_sd: float = 10.0
    drift_sd: float = 0.5
    noise_sd: float = 3.0

    def initial(self) -> Laws:
        return {name: Normal(self.start, self.start_sd) for name in ("east", "north")}

    def transition(self, x: Named, step: Step) -> Laws:
        flown, drift = self.speed * np.sqrt(0.5) * step.dt, self.drift_sd * np.sqrt(step.dt)
        return {name: Normal(x[name] + flown, drift) for name in x}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"height": Normal(interpolate(hills(self.size), x.east, x.north, outside=0), self.noise_sd)}
