"""Notice when a filter that goes by a Gaussian forecast has lost the track.

It has no weights to collapse, so it would go on reporting a small spread. But while it is on track, each whitened
component of the innovation has a mean square of 1.
"""

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters.centre import Centre
from islandpf.kernels import kalman_rows

LOST = (
    "the observations lie far beyond the spread that was forecast for them, so the filter has probably lost the track, "
    "and its sds are too small; look for an outlier or for too little noise in the model, or try an ensemble with more "
    "members and --option inflation=1.05, or --method letkf for many states"
)


def running_mean(centre: Centre) -> Floats:
    """For `kalman_rows.is_lost`."""
    return centre.kept("innovations", np.ones(1))


def watch_innovations(centre: Centre, mean_square: float, seen: int) -> None:
    if seen and kalman_rows.is_lost(running_mean(centre), mean_square, float(seen)):
        centre.warn_once(LOST)
