"""Notice when a filter that goes by a Gaussian forecast has lost the track.

It has no weights to collapse, so it would go on reporting a small spread. But while it is on track, each whitened
component of the innovation has a mean square of 1.
"""

import math

import numpy as np

from islandpf.filters.centre import Centre

_MEMORY = 0.9
_LOST = (
    "the observations lie far beyond the spread that was forecast for them, so the filter has probably lost the track, "
    "and its sds are too small; look for an outlier or for too little noise in the model, or try an ensemble with more "
    "members and --option inflation=1.05"
)


def watch_innovations(centre: Centre, mean_square: float, seen: int) -> None:
    """The bound is some ten sds of the running mean above 1, and a single innovation of 7 sds crosses it."""
    if seen:
        own = centre.state.own
        running = own["innovations"] = _MEMORY * own.get("innovations", np.ones(1)) + (1 - _MEMORY) * mean_square
        if running.item() > 2 + 3 / math.sqrt(seen):
            centre.warn_once(_LOST)
