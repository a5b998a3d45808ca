"""Noise for the copies that resampling makes, without which a model of little noise never parts them again."""

import math

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters import gaussian
from islandpf.kernels import random
from islandpf.models.functions import wrap


def kernel_of(states: Floats, log_weights: Floats, angular: list[int], strength: float) -> Floats:
    """A square root of the weighted covariance, times `strength` and the bandwidth n^(-1 / (d + 4))."""
    states = states.copy()
    states[angular] = wrap(states[angular] - states[angular][:, [log_weights.argmax()]])
    moments = gaussian.Moments.of(log_weights, states)
    if moments.squares > 0.99:  # One particle has all the weight, and no spread to go by.
        moments = gaussian.Moments.of(np.zeros(len(log_weights)), states)
    return gaussian.root(moments.cov) * (strength * math.pow(len(log_weights), -1 / (len(states) + 4)))


def perturb_copies(states: Floats, kernel: Floats, key: int) -> None:
    """Add noise to every particle that has a twin. Resampling leaves twins side by side."""
    same = (states[:, 1:] == states[:, :-1]).all(axis=0)
    twins = np.r_[same, False] | np.r_[False, same]
    states[:, twins] += kernel @ random.normals(key, len(states), int(twins.sum()))
