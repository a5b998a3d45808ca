"""From log-weights to an island's report, and from all the reports to an estimate.

An island's weights are exp(log_weight - PEAK), so the largest is 1 and none overflows. A report is one
row: the columns below, then a mean and a weighted sum of squared deviations for each state component.
"""

import math

import numpy as np

from islandpf.arrays import Floats
from islandpf.kernels import lanes, maths
from islandpf.kernels.jit import helper, kernel

SIZE, PEAK, MASS, SQUARES, MOMENTS = range(5)
"""The number of particles, the largest log-weight, the sum of the weights and that of their squares."""

# An estimate is a mean and an sd for each component, then these, counted from its end.
ESS, LOG_LIKELIHOOD, PARTICLES = -3, -2, -1


@helper
def peak_of(log_weights: Floats) -> float:
    """The largest value: -inf if there is none, and NaN if any is NaN or +inf."""
    largest, faults = lanes.repeat(-math.inf), 0
    for start in range(0, len(log_weights), lanes.WIDTH):
        values = lanes.load(log_weights, start, -math.inf)
        largest = lanes.larger(largest, values)
        faults += lanes.WIDTH - lanes.count_below(values, math.inf)
    return math.nan if faults else float(lanes.largest(largest))


@helper
def add_and_peak(log_weights: Floats, increments: Floats) -> float:
    """Add in place, to a row that is padded to whole lanes, and return the peak. A sum finds NaN most cheaply."""
    largest, total = lanes.repeat(-math.inf), lanes.repeat(0.0)
    for start in range(0, len(log_weights), lanes.WIDTH):
        values = lanes.add(lanes.load(log_weights, start, -math.inf), lanes.load(increments, start, 0.0))
        lanes.store(log_weights, start, values)
        largest, total = lanes.larger(largest, values), lanes.add(total, values)
    peak = float(lanes.largest(largest))
    return peak if peak < math.inf and not math.isnan(lanes.total(total)) else math.nan


@helper
def sums(weights: Floats, values: Floats) -> tuple[float, float, float]:
    """Of the weights, of their squares, and of the weighted values."""
    mass, squares, weighted = lanes.repeat(0.0), lanes.repeat(0.0), lanes.repeat(0.0)
    for start in range(0, len(weights), lanes.WIDTH):
        some = lanes.load(weights, start, 0.0)
        mass, squares = lanes.add(mass, some), lanes.add_product(squares, some, some)
        weighted = lanes.add_product(weighted, some, lanes.load(values, start, 0.0))
    return lanes.total(mass), lanes.total(squares), lanes.total(weighted)


@helper
def _spread(weights: Floats, values: Floats, mean: float) -> float:
    """A second pass, because a single one loses the sd of a state that is far from zero."""
    spread, shift = lanes.repeat(0.0), lanes.repeat(-mean)
    for start in range(0, len(weights), lanes.WIDTH):
        deviations = lanes.add(lanes.load(values, start, 0.0), shift)
        weighted = lanes.multiply(lanes.load(weights, start, 0.0), deviations)
        spread = lanes.add_product(spread, weighted, deviations)
    return float(lanes.total(spread))


@helper
def exponentiate(log_weights: Floats, peak: float, weights: Floats) -> None:
    """Fill the weights."""
    for i in range(len(weights)):
        weights[i] = maths.weight(log_weights[i] - peak)


@helper
def summarise(rows: Floats, weights: Floats, peak: float, report: Floats) -> None:
    """Write the report on as many of the rows as it has room for."""
    report[SIZE], report[PEAK] = len(weights), peak
    for row in range((len(report) - MOMENTS) // 2):
        values = rows[row][: len(weights)]
        report[MASS], report[SQUARES], weighted = sums(weights, values)
        mean = weighted / report[MASS] if report[MASS] else 0.0
        report[MOMENTS + 2 * row], report[MOMENTS + 2 * row + 1] = mean, _spread(weights, values, mean)


@kernel
def _report(rows: Floats, log_weights: Floats, weights: Floats, out: Floats) -> None:
    peak = peak_of(log_weights)
    exponentiate(log_weights, peak, weights)
    summarise(rows, weights, peak, out)


def report(rows: Floats, log_weights: Floats, weights: Floats | None = None) -> Floats:
    """The report on any contiguous rows. It fills the weights too, if it is given room for them."""
    out = np.empty(MOMENTS + 2 * len(rows))
    _report(rows, log_weights, np.empty(len(log_weights)) if weights is None else weights, out)
    return out


@kernel
def spread_of(log_weights: Floats, spare: Floats) -> tuple[float, float, float]:
    """The number, mean and sum of squared deviations of the log-weights that are finite."""
    finite = spare[: len(log_weights)]
    for i in range(len(finite)):
        finite[i] = log_weights[i] > -math.inf
    floor, total, squares = lanes.repeat(-1e150), lanes.repeat(0.0), lanes.repeat(0.0)
    for start in range(0, len(finite), lanes.WIDTH):
        values = lanes.multiply(
            lanes.load(finite, start, 0.0), lanes.larger(floor, lanes.load(log_weights, start, 0.0))
        )
        total, squares = lanes.add(total, values), lanes.add_product(squares, values, values)
    count = sums(finite, finite)[0]
    mean = lanes.total(total) / max(count, 1.0)
    return count, mean, max(lanes.total(squares) - count * mean * mean, 0.0)


@kernel
def pool(reports: Floats, scales: Floats, log_prior_mass: float, estimate: Floats) -> float:
    """Combine the reports in island order. Return the largest island over the mean one.

    That is NaN if the estimate is not finite. `scales` gets each island's factor to the scale on which the
    largest weight of all is 1.
    """
    peak, mass, squares, particles, largest = -math.inf, 0.0, 0.0, 0.0, 0.0
    for island in range(len(reports)):
        peak = max(peak, reports[island, PEAK])
    for island in range(len(reports)):
        report = reports[island]
        scale = scales[island] = maths.exp(report[PEAK] - peak) if report[MASS] > 0.0 else 0.0
        mass += scale * report[MASS]
        squares += scale * scale * report[SQUARES]
        particles, largest = particles + report[SIZE], max(largest, report[SIZE])
    for column in range(0, reports.shape[1] - MOMENTS, 2):
        mean, spread = 0.0, 0.0
        for island in range(len(reports)):
            mean += scales[island] * reports[island, MASS] / mass * reports[island, MOMENTS + column]
        for island in range(len(reports)):
            report = reports[island]
            gap = report[MOMENTS + column] - mean
            spread += scales[island] * (report[MOMENTS + column + 1] + report[MASS] * gap * gap)
        estimate[column], estimate[column + 1] = mean, math.sqrt(spread / mass)
    estimate[ESS], estimate[PARTICLES] = mass * mass / squares, particles
    estimate[LOG_LIKELIHOOD] = peak + (maths.log(mass) - log_prior_mass)
    for column in range(len(estimate)):
        if not abs(estimate[column]) < math.inf:
            return math.nan
    return largest * len(reports) / particles
