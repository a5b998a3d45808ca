"""The Kalman filter over many rows at a call, with the model linearised by its programs."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from islandpf.arrays import Floats, Ints
from islandpf.kernels import blocks, kalman, kalman_smoother
from islandpf.kernels.bits import call_address, matrix_at
from islandpf.kernels.blocks import copy
from islandpf.kernels.jit import helper, kernel
from islandpf.kernels.linear import add_multiple
from islandpf.kernels.weights import ESS, LOG_LIKELIHOOD, PARTICLES


class Part(NamedTuple):
    """Of the model. Python passes it as a plain tuple, which numba takes more quickly."""

    layout: Ints
    work: Floats
    shared: Floats
    matrix: Floats
    """Its rows are the part's value, and its slopes along each component of the state and along each draw."""
    wrapped: Ints
    columns: Ints
    """A linear part's matrix is that at the origin, and holds until the step's data change in these places."""
    then: Floats
    """What they were."""
    known: Floats
    """Empty unless the part is linear; and then one number, which is 0 while the matrix is not known at all."""


PlainPart: TypeAlias = tuple[Ints, Floats, Floats, Floats, Ints, Ints, Floats, Floats]

ROW_LOG_LIKELIHOOD, MEAN_SQUARE, SEEN, MOMENTS = range(4)
"""A row's report: the mean square is the whitened innovation's. A mean and an sd follow for each component."""

LOST, TOO_VAGUE = 1, 2
"""Causes for a warning, as bits."""

_FAULTY, _NEW, _SAME = range(3)
_STEADY = 1e-14
"""A root that changes by less than this share of a component's own sd has converged, and is left as it is."""
_MOST_SHRINKAGE = 1e-12
_MEMORY = 0.9


@kernel
def linearise(
    layout: Ints, work: Floats, shared: Floats, matrix: Floats, step_data: Floats, mean: Floats, sds: Floats
) -> bool:
    """Fill a part's matrix, and return whether it is all finite.

    The program's inputs are the mean, a direction among the sources and, if it has room for them, the sds. Its outputs
    are the value and its slope that way.
    """
    states, sources, width, faults = len(mean), len(matrix) - 1, matrix.shape[1], 0.0
    outputs = layout[blocks.INPUTS] + layout[blocks.NORMALS] + layout[blocks.UNIFORMS]
    blocks.prepare(layout, work, shared, step_data)
    for first in range(0, sources, layout[blocks.BLOCK]):
        count = min(layout[blocks.BLOCK], sources - first)
        for row in range(layout[blocks.INPUTS]):
            level = mean[row] if row < states else 0.0 if row < states + sources else sds[row - states - sources]
            for column in range(count):
                work[row, column] = level
        for column in range(count):
            work[states + first + column, column] = 1.0
        if call_address(layout[blocks.ADDRESS], work.ctypes.data, shared.ctypes.data, count, 0, first):
            return False
        for component in range(width):
            matrix[0, component] = work[outputs + component, 0]
            faults += 0.0 * matrix[0, component]
            for column in range(count):
                slope = matrix[1 + first + column, component] = work[outputs + width + component, column]
                faults += 0.0 * slope
    return faults == 0.0


@helper
def _evaluate(part: Part, step_data: Floats, mean: Floats, sds: Floats, value: Floats, spare: Floats) -> int:
    """Fill in the value at the mean, and return what became of the matrix."""
    matrix, columns, then, outcome = part.matrix, part.columns, part.then, _SAME
    linear, origin = len(part.known) > 0, spare[: len(mean)]
    for i in range(len(columns)):
        part.known[0] *= then[i] == step_data[columns[i]]
        then[i] = step_data[columns[i]]
    if not (linear and part.known[0]):
        kalman.clear(origin)
        if not linearise(part.layout, part.work, part.shared, matrix, step_data, origin if linear else mean, sds):
            return _FAULTY
        outcome = _NEW
    copy(matrix[0], value)
    if linear:
        part.known[0] = 1.0
        for source in range(len(mean)):
            add_multiple(value, mean[source], matrix[1 + source])
    return outcome


@helper
def _wrap(part: Part, vector: Floats) -> None:
    for component in part.wrapped:
        vector[component] -= 2 * math.pi * np.rint(vector[component] * (0.5 / math.pi))


@helper
def _take(room: Floats, rows: int, columns: int) -> tuple[Floats, Floats]:
    """A matrix, and the room that is left."""
    return matrix_at(room.ctypes.data, rows, columns), room[rows * columns :]


def room_for(states: int, observed: int, normals: int) -> int:
    """The numbers that `filter_rows` works in, where the observation takes so many draws."""
    return 2 * states**2 + 7 * (states + observed) + (states + normals) * observed + (states + observed) ** 2


@helper
def _update_root(root: Floats, joint: Floats) -> bool:
    """Take the new root from the corner of `joint`, unless it has converged. Return whether it has."""
    seen, steady = len(joint) - len(root), True
    for row in range(len(root)):
        for column in range(row, len(root)):
            change = abs(joint[seen + row, seen + column] - root[row, column])
            steady &= change <= _STEADY * root[column, column]
    if not steady:
        for row in range(len(root)):
            copy(joint[seen + row][seen:], root[row])
    return steady


@kernel
def filter_rows(
    cloud: Floats,
    step_table: Floats,
    moving: PlainPart,
    observing: PlainPart,
    reports: Floats,
    room: Floats,
    links: Floats,
    room_for_links: Floats,
) -> int:
    """Return how many rows it got through. The cloud's first column is the mean and then the root, before and after.

    Where the root has converged and both matrices hold, a row that observes the same components as the last needs
    only its mean. That saves time and changes no bit. Unless `links` is empty, it gets each row's to the one before.
    """
    transition, observation = Part(*moving), Part(*observing)
    states, observed = transition.matrix.shape[1], observation.matrix.shape[1]
    root, room = _take(room, states, states)
    ahead, room = _take(room, states, states)
    vectors, room = _take(room, 7, states + observed)
    mean, sds, moved, moved_sds = vectors[0][:states], vectors[1][:states], vectors[2][:states], vectors[3][:states]
    innovation, missing, spare = vectors[4][:observed], vectors[5][:observed], vectors[6]
    for i in range(states):
        mean[i] = cloud[i, 0]
        for j in range(states):
            root[i, j] = cloud[states * (1 + i) + j, 0]
    kalman.fill_sds(root, sds)

    done, steady = 0, False
    while done < len(step_table):
        step_data, seen = step_table[done], 0
        y = step_data[len(step_data) - observed :]
        for i in range(observed):
            steady &= missing[i] == math.isnan(y[i])
            missing[i], seen = math.isnan(y[i]), seen + (not math.isnan(y[i]))
        known, rest = _take(room, len(observation.matrix) - 1, seen)
        joint, _ = _take(rest, seen + states, seen + states)

        outcome = _evaluate(transition, step_data, mean, sds, moved, spare)
        if outcome == _FAULTY:
            break
        _wrap(transition, moved)
        if len(links):
            kalman_smoother.fill_link(mean, root, moved, transition.matrix[1:], links[done], room_for_links)
        if outcome == _NEW or not steady:
            steady = False
            kalman.propagate(
                root, transition.matrix[1 : 1 + states], transition.matrix[1 + states :], ahead, spare[:states]
            )
            kalman.fill_sds(ahead, moved_sds)
        outcome = _evaluate(observation, step_data, moved, moved_sds, innovation, spare) if seen else _SAME
        if outcome == _FAULTY:
            break
        steady &= outcome == _SAME
        for i in range(observed):
            innovation[i] = y[i] - innovation[i]
        _wrap(observation, innovation)
        place = 0
        for i in range(observed):
            if not missing[i]:
                innovation[place] = innovation[i]
                for source in range(0 if steady else len(known)):
                    known[source, place] = observation.matrix[1 + source, i]
                place += 1
        if not steady:
            if not kalman.factorise(ahead, known[:states], known[states:], joint, spare[: len(joint)]):
                break
            steady = _update_root(root, joint)
            kalman.fill_sds(root, sds)
        log_likelihood, squares = kalman.condition(moved, joint, innovation[:seen])
        copy(moved, mean)

        report = reports[done * (MOMENTS + 2 * states) :]
        report[ROW_LOG_LIKELIHOOD], report[MEAN_SQUARE], report[SEEN] = log_likelihood, squares / seen, seen
        for i in range(states):
            report[MOMENTS + 2 * i], report[MOMENTS + 2 * i + 1] = mean[i], sds[i]
        done += 1

    for i in range(states):
        cloud[i, 0] = mean[i]
        for j in range(states):
            cloud[states * (1 + i) + j, 0] = root[i, j]
    return done


@kernel
def is_lost(running: Floats, mean_square: float, seen: float) -> bool:
    """Take a whitened innovation's mean square, which should be 1, into a running mean, and judge that.

    The bound is some ten sds of the running mean above 1, and a single innovation of 7 sds crosses it.
    """
    running[0] = _MEMORY * running[0] + (1 - _MEMORY) * mean_square
    return bool(running[0] > 2 + 3 / math.sqrt(seen))


@kernel
def skim(
    reports: Floats, first: int, estimates: Floats, running: Floats, largest_sds: Floats, known: int
) -> tuple[int, bool, int]:
    """Fill in estimates from the reports on row `first` and onwards.

    Stop after one that is not finite, or has a cause for warning that is not `known`. Return how many there are, and
    those two things about the last.
    """
    states = len(largest_sds)
    for row in range(len(estimates)):
        report, causes = reports[(first + row) * (MOMENTS + 2 * states) :], 0
        estimate, faults = estimates[row][: 2 * states + 3], 0.0 * report[ROW_LOG_LIKELIHOOD]
        for i in range(2 * states):
            estimate[i] = report[MOMENTS + i]
            faults += 0.0 * estimate[i]
        estimate[ESS], estimate[LOG_LIKELIHOOD], estimate[PARTICLES] = 0.0, report[ROW_LOG_LIKELIHOOD], 0.0
        if len(running) and report[SEEN] and is_lost(running, report[MEAN_SQUARE], report[SEEN]):
            causes |= LOST
        for i in range(states * (states > 1)):  # A single state is only ever scaled, which loses nothing.
            largest_sds[i] = max(largest_sds[i], estimate[2 * i + 1])
            causes |= TOO_VAGUE * (0.0 < estimate[2 * i + 1] < _MOST_SHRINKAGE * largest_sds[i])
        if faults != 0.0 or causes & ~known:
            return row + 1, faults == 0.0, causes
    return len(estimates), True, 0
