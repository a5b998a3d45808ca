"""The centre's side of many rows at once, for islands that each keep their weights on a scale of their own.

An island's *offset* is what its log-weights lack to be on the common scale, where all the weights summed to the number
of particles before the last observation. Between exchanges, the offsets are all that links one island to another.
"""

import math

from islandpf.arrays import Floats
from islandpf.kernels import lineages, maths, planning, weights
from islandpf.kernels.blocks import copy
from islandpf.kernels.jit import kernel
from islandpf.kernels.weights import MASS, MOMENTS, PEAK, SIZE

NOW, NEXT = range(2)
"""The rows of the offsets: those of the islands as they are, and as they will be after following their plans."""


@kernel
def pool_rows(
    reports: Floats,
    first: int,
    estimates: Floats,
    offsets: Floats,
    summaries: Floats,
    scales: Floats,
    plans: Floats,
    table: Floats,
    totals: Floats,
    particles: int,
    below: float,
    scheme: int,
    limits: tuple[float, float, float],
    doubted: int,
) -> tuple[int, float, float, float, int]:
    """Fill in the estimates from the reports on row `first` and onwards, and plan the row after them.

    `table` and `totals` are those of `lineages`, or empty. The `limits` are the least ESS of the particles and of the
    islands, and the most disagreement. It stops after a row that passes one, or raises a doubt that is not among the
    `doubted`. A row that is not finite is taken only by itself.

    Return the number of rows, their largest imbalance or NaN, and for the last the ESS of the islands, the variance of
    the log-likelihood and the doubt. `summaries` and `scales` are that row's, on the common scale.
    """
    islands, width = summaries.shape
    count, worst, ess, variance, doubt, log_particles = 0, 1.0, 1.0, 0.0, 0, math.log(particles)
    while count < len(estimates):
        estimate, start = estimates[count][: width - MOMENTS + 3], (first + count) * width
        count += 1
        for island in range(islands):
            copy(reports[island][start : start + width], summaries[island])
            offsets[NOW, island] = offsets[NEXT, island]
            summaries[island, PEAK] += offsets[NOW, island]
        imbalance = weights.pool(summaries, scales, log_particles, estimate)
        if math.isnan(imbalance):
            return max(count - 1, 1), worst if count > 1 else imbalance, ess, variance, doubt
        worst = max(worst, imbalance)
        if len(table):
            variance, doubt = lineages.observe(summaries, scales, estimate, table, totals, limits[2])
        peak, mass = planning.common_totals(summaries, scales)
        squares = 0.0
        for island in range(islands):
            own = summaries[island]
            squares += (scales[island] * own[MASS]) ** 2
            offsets[NEXT, island] = own[PEAK] - peak + maths.log(own[MASS] / mass * particles / own[SIZE])
        ess = mass * mass / squares
        if estimate[weights.ESS] < limits[0] or ess < limits[1] or doubt & ~doubted:
            break
    planning.plan_by_themselves(reports, (first + count - 1) * width, below, scheme, plans)
    return count, worst, ess, variance, doubt
