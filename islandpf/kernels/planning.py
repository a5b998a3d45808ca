"""The coordinator's arithmetic: from the islands' reports to their plans for the next step.

Plans rescale the weights so that they sum to the initial number of particles. The sum after the next
observation, over that number, is then that observation's likelihood, and the product of these is unbiased.
"""

import math

from islandpf.arrays import Floats, Ints
from islandpf.kernels import maths, random, resampling
from islandpf.kernels.jit import helper, kernel
from islandpf.kernels.resampling import Scratch
from islandpf.kernels.selection import ACTION, COUNT, KEEP, LEVEL, PIVOT, RESAMPLE, SHIFT
from islandpf.kernels.weights import MASS, PEAK, SIZE, SQUARES


@helper
def common_totals(reports: Floats, scales: Floats) -> tuple[float, float]:
    """The largest log-weight, and the sum of all weights on its scale."""
    peak, mass = -math.inf, 0.0
    for island in range(len(reports)):
        peak, mass = max(peak, reports[island, PEAK]), mass + scales[island] * reports[island, MASS]
    return peak, mass


@helper
def _write(plan: Floats, action: int, pivot: float, shift: float, count: float, level: float) -> None:
    plan[ACTION], plan[PIVOT], plan[SHIFT], plan[COUNT], plan[LEVEL] = action, pivot, shift, count, level


@helper
def _plan_island(report: Floats, count: float, log_factor: float, below: float, scheme: int, plan: Floats) -> None:
    """Multiply an island's weights by a factor, and resample it if they are uneven or its size must change."""
    mass = report[MASS]
    if mass == 0.0:
        _write(plan, KEEP, 0.0, 0.0, 0.0, 0.0)
    elif below >= 1.0 or mass * mass < below * report[SIZE] * report[SQUARES] or count != report[SIZE]:
        shift = maths.log(count / mass)
        _write(plan, RESAMPLE + scheme, report[PEAK], shift, count, log_factor - shift)
    else:
        _write(plan, KEEP, report[PEAK], log_factor, 0.0, 0.0)


@kernel
def plan_alone(reports: Floats, below: float, plans: Floats) -> None:
    """The plans that islands make for themselves within a step, with no weight rescaled."""
    for island in range(len(reports)):
        report = reports[island]
        _plan_island(report, report[SIZE], report[PEAK], below, resampling.SYSTEMATIC, plans[island])


@helper
def plan_by_itself(report: Floats, below: float, scheme: int, plan: Floats) -> None:
    """For an island on a scale of its own, where its weights sum to its size."""
    _plan_island(report, report[SIZE], maths.log(report[SIZE] / report[MASS]), below, scheme, plan)


@kernel
def plan_by_themselves(reports: Floats, start: int, below: float, scheme: int, plans: Floats) -> None:
    """The same for many, whose reports begin in the column `start`."""
    for island in range(len(reports)):
        plan_by_itself(reports[island][start:], below, scheme, plans[island])


@kernel
def plan_apart(reports: Floats, scales: Floats, particles: int, below: float, scheme: int, plans: Floats) -> float:
    """Plan a step on which each island keeps its own weight. Return the ESS of the islands' weights."""
    peak, mass = common_totals(reports, scales)
    squares, shift = 0.0, maths.log(particles / mass)
    for island in range(len(reports)):
        report = reports[island]
        _plan_island(report, report[SIZE], report[PEAK] - peak + shift, below, scheme, plans[island])
        squares += (scales[island] * report[MASS]) ** 2
    return mass * mass / squares


@kernel
def plan_exchange(
    reports: Floats,
    scales: Floats,
    particles: int,
    below: float,
    scheme: int,
    epsilon: bool,
    seed: int,
    step: int,
    scratch: Scratch,
    shares: Floats,
    plans: Floats,
    sources: Ints,
) -> None:
    """Resample whole islands. `sources` gets the island that fills each slot; a survivor keeps its own.

    Under the epsilon rule (Vergé et al. 2015) an island is kept with probability W / max W, and only the
    other slots are drawn.
    """
    islands, key = len(reports), random.key_of(seed, random.CENTRE, step, random.SELECT)
    mass, heaviest, drawn, copies = common_totals(reports, scales)[1], 0.0, islands, scratch.spare
    for island in range(islands):
        shares[island] = scales[island] * reports[island, MASS] / mass
        heaviest = max(heaviest, shares[island])
    for island in range(islands):
        sources[island] = epsilon and random.uniform(random.derive(key, -2), island) * heaviest < shares[island]
        drawn -= sources[island]
    resampling.resample(scheme, shares, float(drawn), drawn, key, scratch)
    for island in range(islands):
        copies[island] = sources[island]
    ancestor = 0
    for slot in range(drawn):
        ancestor = max(ancestor, int(scratch.marks[slot]))
        copies[ancestor] += 1

    donor = 0
    for slot in range(islands):
        if copies[slot] > 0:
            sources[slot] = slot
        else:
            while copies[donor] < 2:
                donor += 1
            sources[slot] = donor
            copies[donor] -= 1
        source = reports[sources[slot]]
        log_factor = maths.log(particles / islands / source[MASS])
        _plan_island(source, reports[slot, SIZE], log_factor, below, scheme, plans[slot])


@kernel
def plan_branching(
    reports: Floats, scales: Floats, particles: int, action: int, radius: float, plans: Floats
) -> tuple[int, int]:
    """Send every island the average weight. Return the heaviest island and the lightest.

    The average is over the initial number of particles, which pulls the population back to that number.
    """
    peak, mass = common_totals(reports, scales)
    shift, heaviest, lightest = maths.log(particles / mass), 0, 0
    for island in range(len(reports)):
        pivot = reports[island, PEAK] if reports[island, MASS] else peak
        _write(plans[island], action, pivot, pivot - peak + shift, 0.0, radius)
        weight = scales[island] * reports[island, MASS]
        if weight > scales[heaviest] * reports[heaviest, MASS]:
            heaviest = island
        if weight <= scales[lightest] * reports[lightest, MASS]:
            lightest = island
    return heaviest, lightest
