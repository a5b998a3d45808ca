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


def lotka_volterra(prey: Floats, predators: Floats, c1: float, c2: float, c3: float, dt: float, draws: Floats) -> None:
    """Advance each particle in place, event by event. Its uniform draw keys all its others.

    Prey alone would take exponentially many events, but their increase is negative binomial.
    """
    rest = np.zeros((3, len(prey)))
    _jump(prey, predators, c1, c2, c3, dt, draws, rest)
    if (alone := np.flatnonzero(rest[0])).size:
        left, first, second = rest[:, alone]
        mean = samplers.sample("gamma", prey[alone], first) * np.expm1(np.minimum(c1 * left, 40.0))
        births = samplers.sample("poisson", np.minimum(mean, MOST_PREY), second)
        prey[alone] = np.minimum(prey[alone] + births, MOST_PREY)


@kernel
def _jump(
    prey: Floats, predators: Floats, c1: float, c2: float, c3: float, dt: float, draws: Floats, rest: Floats
) -> None:
    """If a particle's predators die out before its prey, `rest` gets the time that is left and two draws.

    An ensemble Kalman filter leaves populations between whole numbers, so they are rounded first.
    """
    for i in range(len(prey)):
        key, x, y, left = derive(as_bits(draws[i]), 0), max(np.rint(prey[i]), 0.0), max(np.rint(predators[i]), 0.0), dt
        for event in range(MOST_EVENTS):
            if y == 0.0:
                rest[0, i], rest[1, i], rest[2, i] = left * (x > 0.0), uniform(key, -2), uniform(key, -3)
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
