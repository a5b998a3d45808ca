"""The jump process of the built-in predator and prey model."""

import math

import numpy as np

from islandpf.arrays import Floats
from islandpf.kernels import samplers
from islandpf.kernels.bits import as_bits
from islandpf.kernels.jit import kernel
from islandpf.kernels.random import derive, uniform

MOST_EVENTS = 200_000
"""A particle stops after this many events in one step, so that wild rates cannot stall a fit."""
MOST_PREY = 1e15


@kernel
def lotka_volterra(prey: Floats, predators: Floats, c1: float, c2: float, c3: float, dt: float, draws: Floats) -> None:
    """Advance each particle in place, event by event. Its uniform draw keys all its others.

    An ensemble Kalman filter leaves populations between whole numbers, so they are rounded first.
    """
    for i in range(len(prey)):
        key, x, y, left = derive(as_bits(draws[i]), 0), max(np.rint(prey[i]), 0.0), max(np.rint(predators[i]), 0.0), dt
        for event in range(MOST_EVENTS):
            if y == 0.0:
                # Prey alone would take exponentially many events, but their increase is negative binomial.
                if x > 0.0:
                    mean = samplers.gamma(x, uniform(key, -2)) * math.expm1(min(c1 * left, 40.0))
                    x = min(x + samplers.poisson(min(mean, MOST_PREY), uniform(key, -3)), MOST_PREY)
                break
            births, meals = c1 * x, c2 * x * y
            total = births + meals + c3 * y
            left += math.log(uniform(key, 2 * event)) / total
            if not left >= 0.0:
                break
            which = uniform(key, 2 * event + 1) * total
            born, alive = which < births, which < births + meals
            x += 2.0 * born - alive
            y += 2.0 * alive - born - 1.0
        prey[i], predators[i] = x, y
