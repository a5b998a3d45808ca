"""The variance of a run's log-likelihood, from how the islands' shares of the weight drift.

Islands that have never met are independent filters, so the spread of their weights gives the variance of their sum.
An exchange makes copies, whose errors go together, so drifts are added up by *lineage*: by the island that each
descends from (Chan and Lai 2013). When few lineages are left, an *epoch* ends: its variance is set aside, and every
island founds a lineage again.
"""

import math

from islandpf.arrays import Floats, Ints
from islandpf.kernels.jit import helper, kernel
from islandpf.kernels.weights import MASS, MOMENTS

EXPECTED, LINEAGE, LINEAGE_THEN, DRIFT, SPARE, ROWS = range(6)
"""The rows of the table, which has a column for each island: the share that it is expected to have at the next step,
its lineage, its lineage at the last step before any exchange, and the drift of the lineage that has its number."""

SET_ASIDE, OVERLAP, STEPS, EPOCHS, UNEVENNESS, DISAGREEMENT, TOTALS = range(7)
"""The totals: the variance of the epochs that have ended; the chance that two islands are of one lineage; two counts;
how near one island is to having all the weight, from 0 to 1; and the largest disagreement. One for each component of
the state follows: a running mean of the squared error of its mean, over its variance."""

DISAGREE, UNEVEN, INBRED = 1, 2, 4
"""The reasons to doubt the variance, as bits."""

_MEMORY = 0.9
_MOST_UNEVENNESS = 0.3
_SHORTEST_EPOCH, _EPOCHS_TO_JUDGE = 6, 5


@helper
def _sum_of_squares(row: Floats) -> float:
    total = 0.0
    for value in row:
        total += value * value
    return total


@helper
def _mass(summaries: Floats, scales: Floats) -> float:
    mass = 0.0
    for island in range(len(summaries)):
        mass += scales[island] * summaries[island, MASS]
    return mass


@helper
def _doubt(totals: Floats, most_disagreement: float) -> int:
    if totals[DISAGREEMENT] > most_disagreement:
        return DISAGREE
    if totals[UNEVENNESS] > _MOST_UNEVENNESS:
        return UNEVEN
    return INBRED if totals[EPOCHS] >= _EPOCHS_TO_JUDGE and totals[STEPS] < _SHORTEST_EPOCH * totals[EPOCHS] else 0


@kernel
def observe(
    summaries: Floats, scales: Floats, estimate: Floats, table: Floats, totals: Floats, most_disagreement: float
) -> tuple[float, int]:
    """Take in a step's summaries, just pooled into the estimate.

    Return the variance of the log-likelihood so far, and the first reason to doubt it, or 0.
    """
    count, mass, shares = len(summaries), _mass(summaries, scales), table[EXPECTED]
    # Shares are measured from their own mean, which takes in part of every lineage's error.
    scale = 1.0 / math.sqrt(1.0 - totals[OVERLAP])
    for island in range(count):
        share = scales[island] * summaries[island, MASS] / mass
        table[DRIFT, int(table[LINEAGE, island])] += (share - shares[island]) * scale
        shares[island], table[LINEAGE_THEN, island] = share, table[LINEAGE, island]
    totals[STEPS] += 1.0
    totals[UNEVENNESS], totals[DISAGREEMENT] = (count * _sum_of_squares(shares) - 1.0) / (count - 1), 0.0
    for component in range(len(totals) - TOTALS):
        mean, sd, between = estimate[2 * component], estimate[2 * component + 1], 0.0
        if sd > 1e-10 * abs(mean):  # Below that, it is a constant with rounding errors.
            for island in range(count):
                between += shares[island] * ((summaries[island, MOMENTS + 2 * component] - mean) / sd) ** 2
        running = _MEMORY * totals[TOTALS + component] + (1.0 - _MEMORY) * between / (count - 1)
        totals[TOTALS + component], totals[DISAGREEMENT] = running, max(totals[DISAGREEMENT], running)
    return float(totals[SET_ASIDE] + _sum_of_squares(table[DRIFT])), _doubt(totals, most_disagreement)


@kernel
def exchange(sources: Ints, table: Floats, totals: Floats) -> None:
    """Each slot takes a copy of its source, with an even share of the weight.

    Longer epochs lose less of the covariance between steps, and more lineages give a steadier variance. An epoch ends
    when their effective number is below the root of 1.5 times the islands, which is 3.5 out of 8.
    """
    count, sizes = len(sources), table[SPARE]
    for slot in range(count):
        sizes[slot] = 0.0
    for slot in range(count):
        table[EXPECTED, slot], table[LINEAGE, slot] = 1.0 / count, table[LINEAGE_THEN, sources[slot]]
        sizes[int(table[LINEAGE, slot])] += 1.0 / count
    totals[OVERLAP] = _sum_of_squares(sizes)
    if totals[OVERLAP] * math.sqrt(1.5 * count) > 1.0:
        totals[SET_ASIDE] += _sum_of_squares(table[DRIFT])
        totals[OVERLAP], totals[EPOCHS] = 1.0 / count, totals[EPOCHS] + 1.0
        for slot in range(count):
            table[LINEAGE, slot], table[DRIFT, slot] = slot, 0.0


@kernel
def mean_errors(summaries: Floats, scales: Floats, deviations: Floats, table: Floats, errors: Floats) -> None:
    """The standard errors of the pooled means, from a row for each island of its own means less those."""
    sums, mass, overlap = table[SPARE], _mass(summaries, scales), 0.0
    for component in range(-1, len(errors)):  # The first pass adds up the lineages' shares themselves.
        for island in range(len(sums)):
            sums[island] = 0.0
        for island in range(len(sums)):
            share = scales[island] * summaries[island, MASS] / mass
            sums[int(table[LINEAGE_THEN, island])] += share * (deviations[island, component] if component >= 0 else 1.0)
        if component < 0:
            overlap = min(_sum_of_squares(sums), 0.9)
        else:
            errors[component] = math.sqrt(_sum_of_squares(sums) / (1.0 - overlap))
