"""The smoother of Rauch, Tung and Striebel (1965), in the square-root form of `kalman`.

Given the rows up to its own and the state x' at the next, a state is Gaussian around mean + J (x' - predicted). A
*link* holds that law: its rows are the mean, the prediction, J' and the root.
"""

import math

import numpy as np

from islandpf.arrays import Floats, Ints
from islandpf.kernels import kalman
from islandpf.kernels.bits import matrix_at
from islandpf.kernels.blocks import copy
from islandpf.kernels.jit import helper, kernel
from islandpf.kernels.linear import add_multiple

MEAN, PREDICTED, GAIN = range(3)


def link_shape(states: int) -> tuple[int, int]:
    return GAIN + 2 * states, states


def identity_link(states: int) -> Floats:
    """From a state to itself."""
    return np.eye(*link_shape(states), -GAIN)


@helper
def fill_link(mean: Floats, root: Floats, predicted: Floats, matrix: Floats, link: Floats, room: Floats) -> None:
    """`matrix` holds the transition's slopes above its noise. The next state is treated as an observation of this."""
    states = len(mean)
    joint, spare = matrix_at(room.ctypes.data, 2 * states, 2 * states), room[4 * states * states :][: 2 * states]
    kalman.factorise(root, matrix[:states], matrix[states:], joint, spare)
    kalman.drop_null_pivots(joint, states, spare)
    copy(mean, link[MEAN])
    copy(predicted, link[PREDICTED])
    for k in range(states - 1, -1, -1):
        gain, scale = link[GAIN + k], 1.0 / joint[k, k] if joint[k, k] else 0.0
        copy(joint[k][states:], gain)
        for later in range(k + 1, states):
            add_multiple(gain, -joint[k, later], link[GAIN + later])
        for i in range(states):
            gain[i] *= scale
        copy(joint[states + k][states:], link[GAIN + states + k])


@helper
def _expected(link: Floats, angular: Ints, state: Floats, gaps: Floats) -> None:
    """Put in place of a state the mean of the one before it."""
    for i in range(len(state)):
        gaps[i] = state[i] - link[PREDICTED, i]
    for i in angular:
        gaps[i] -= 2 * math.pi * np.rint(gaps[i] * (0.5 / math.pi))
    copy(link[MEAN], state)
    for i in range(len(state)):
        add_multiple(state, gaps[i], link[GAIN + i])


@kernel
def go_back(links: Floats, angular: Ints, belief: Floats, moments: Floats, room: Floats) -> None:
    """Take a belief, whose first row is the mean and the others the root, back over the links, from the last.

    A row of `moments` gets the means and the sds before each link is passed. `room` is a row longer than the belief.
    """
    states = belief.shape[1]
    for row in range(len(links) - 1, -1, -1):
        link = links[row]
        kalman.fill_sds(belief[1:], room[0])
        for i in range(states):
            moments[row, 2 * i], moments[row, 2 * i + 1] = belief[0, i], room[0, i]
        _expected(link, angular, belief[0], room[0])
        kalman.propagate(belief[1:], link[GAIN : GAIN + states], link[GAIN + states :], room[2:], room[0])
        for i in range(states):
            copy(room[2 + i], belief[1 + i])


@kernel
def draw_back(link: Floats, angular: Ints, paths: Floats, normals: Floats, spare: Floats) -> None:
    """Take each path, which is a row, back over a link."""
    states = paths.shape[1]
    for path in range(len(paths)):
        _expected(link, angular, paths[path], spare)
        for i in range(states):
            add_multiple(paths[path], normals[i, path], link[GAIN + states + i])
