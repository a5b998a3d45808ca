"""The Kalman filter in square-root form (Kaminski, Bryson and Schmidt 1971), by Givens rotations.

A covariance is held as an upper triangular `root`, with root' root = cov. No variance is then the difference of two
larger ones, and a vague start costs half as many digits. Slopes and noise come transposed, with a row for each source
of variation, so that every pass runs along a row.
"""

import math

from islandpf.arrays import Floats
from islandpf.kernels import maths
from islandpf.kernels.bits import fma
from islandpf.kernels.blocks import copy
from islandpf.kernels.jit import helper, inline, kernel
from islandpf.kernels.linear import add_multiple

_SINGULAR = 1e-13  # A pivot this small beside its column is all rounding.
_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)


@helper
def clear(row: Floats) -> None:
    for i in range(len(row)):
        row[i] = 0.0


@inline
def _length(a: float, b: float) -> float:
    squares = fma(a, a, b * b)
    return math.sqrt(squares) if 1e-280 < squares < 1e280 else math.hypot(a, b)


@helper
def _absorb(root: Floats, row: Floats) -> None:
    """Add row' row to the covariance, by rotating the row away."""
    for k in range(len(row)):
        if row[k] != 0.0:
            length = _length(root[k, k], row[k])
            cosine, sine, upper, rest = root[k, k] / length, row[k] / length, root[k][k:], row[k:]
            for i in range(len(rest)):
                upper[i], rest[i] = fma(cosine, upper[i], sine * rest[i]), fma(cosine, rest[i], -sine * upper[i])


@helper
def _times(row: Floats, first: int, matrix: Floats, out: Floats) -> None:
    """out = row @ matrix, for a row that has zeros before `first`."""
    clear(out)
    for k in range(first, len(row)):
        add_multiple(out, row[k], matrix[k])


@helper
def _is_null(root: Floats, k: int) -> bool:
    largest = 0.0
    for above in range(k + 1):
        largest = max(largest, abs(root[above, k]))
    return bool(root[k, k] <= _SINGULAR * largest)


@helper
def _is_singular(root: Floats, size: int) -> bool:
    singular = False
    for k in range(size):
        singular |= _is_null(root, k)
    return singular


@helper
def drop_null_pivots(root: Floats, size: int, spare: Floats) -> None:
    """Empty each of the first rows whose pivot is all rounding. What else it held goes to the rows below."""
    for k in range(size):
        if _is_null(root, k):
            copy(root[k], spare)
            clear(root[k])
            spare[k] = 0.0
            _absorb(root, spare)


@helper
def propagate(root: Floats, slopes: Floats, noise: Floats, out: Floats, spare: Floats) -> None:
    """Fill `out` with the root of F cov F' + G G'. `slopes` is F' and `noise` is G'."""
    for row in range(len(out)):
        clear(out[row])
    for source in range(len(noise)):
        copy(noise[source], spare)
        _absorb(out, spare)
    for source in range(len(root)):
        _times(root[source], source, slopes, spare)
        _absorb(out, spare)


@kernel
def predict(root: Floats, slopes: Floats, noise: Floats, out: Floats, spare: Floats) -> None:
    """`propagate`, for Python."""
    propagate(root, slopes, noise, out, spare)


@helper
def factorise(root: Floats, slopes: Floats, noise: Floats, joint: Floats, spare: Floats) -> bool:
    """Fill `joint` with the root of the covariance of the observation and the state together.

    Its corners are the innovation's root, the gain for a whitened innovation, and the state's root given the
    observation. Return whether the first is regular.
    """
    seen = len(joint) - len(root)
    for row in range(len(joint)):
        clear(joint[row])
    for source in range(len(noise)):
        clear(spare)
        copy(noise[source], spare)
        _absorb(joint, spare)
    noiseless = _is_singular(joint, seen)
    for source in range(len(root) - 1, -1, -1):  # From the last, each row lands in one that is still empty.
        _times(root[source], source, slopes, spare[:seen])
        copy(root[source], spare[seen:])
        _absorb(joint, spare)
    return not (noiseless and _is_singular(joint, seen))


@helper
def condition(mean: Floats, joint: Floats, innovation: Floats) -> tuple[float, float]:
    """Update the mean, and use up the innovation. Return its log-likelihood, and its sum of squares once whitened."""
    seen, log_scale, squares = len(innovation), 0.0, 0.0
    for k in range(seen):
        whitened = innovation[k] / joint[k, k]
        add_multiple(innovation[k:], -whitened, joint[k][k:])
        add_multiple(mean, whitened, joint[k][seen:])
        log_scale, squares = log_scale + maths.log(joint[k, k]) + _LOG_ROOT_TAU, squares + whitened * whitened
    return -0.5 * squares - log_scale, squares


@helper
def fill_sds(root: Floats, sds: Floats) -> None:
    clear(sds)
    for row in range(len(root)):
        for column in range(row, len(root)):
            sds[column] = fma(root[row, column], root[row, column], sds[column])
    for column in range(len(root)):
        squares, sds[column] = sds[column], math.sqrt(sds[column])
        if not 1e-280 < squares < 1e280:
            sds[column] = 0.0
            for row in range(column + 1):
                sds[column] = math.hypot(sds[column], root[row, column])
