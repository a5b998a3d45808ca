"""The linear algebra of Gaussian distributions, and moments that islands pool."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ModelError
from islandpf.kernels import triangular

OBSERVATION = "the observation's predicted covariance"
TRANSITION = "the covariance of the transition's noise"


class Factor:
    """The Cholesky factor of a covariance. `name` is what to call that if it is singular."""

    def __init__(self, cov: Floats, name: str) -> None:
        if not np.isfinite(cov).all():
            raise ModelError(f"{name} has grown beyond what a float can hold; check that the model is stable")
        try:
            self.lower = np.asarray(np.linalg.cholesky(cov), dtype=float)
            pivots = self.lower.diagonal()
            if (pivots * pivots <= 1e-14 * cov.diagonal()).any():
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            raise ModelError(
                f"{name} is singular; give every component some noise of its own, or use --method systematic"
            ) from None
        self.log_scale = float(np.log(pivots).sum()) + len(cov) / 2 * math.log(2 * math.pi)

    def whitened(self, right: Floats) -> Floats:
        """L^-1 right."""
        solution = np.array(right, order="C")
        triangular.substitute(self.lower, solution.reshape(len(right), -1 if len(right) else 0), False)
        return solution

    def solve(self, right: Floats) -> Floats:
        """cov^-1 right, for a matrix."""
        solution = self.whitened(right)
        triangular.substitute(self.lower, solution, True)
        return solution

    def log_density(self, gaps: Floats) -> Floats:
        """Of N(0, cov), at a vector or at each column."""
        whitened = self.whitened(gaps)
        with np.errstate(over="ignore"):
            return np.asarray(-0.5 * (whitened * whitened).sum(axis=0) - self.log_scale)


def gain(cross: Floats, predicted: Factor) -> Floats:
    """The Kalman gain, from the state's covariance with the observation and the observation's own."""
    return predicted.solve(cross.T).T


def root(cov: Floats) -> Floats:
    """G with G G' = cov, for a covariance that may be singular."""
    values, vectors = np.linalg.eigh(cov)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


def restricted(matrix: Floats, seen: np.ndarray) -> Floats:
    """The rows and columns of the components that were observed."""
    return matrix if seen.all() else matrix[np.ix_(seen, seen)]


def log_sum(logs: Floats, axis: int = -1) -> Floats:
    """log(sum(exp(logs))), which is -inf if they all are."""
    peak = np.maximum(logs.max(axis=axis, keepdims=True, initial=-math.inf), -1e300)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(logs - peak).sum(axis=axis)) + peak.squeeze(axis))


def flat(*arrays: Floats | float) -> Floats:
    """Several arrays as the numbers of one order or report."""
    return np.concatenate([np.ravel(array) for array in arrays])


def unflat(numbers: Floats, *shapes: Sequence[int]) -> list[Floats]:
    """The arrays again, then what is left."""
    arrays, start = [], 0
    for shape in shapes:
        arrays.append(numbers[start : (start := start + math.prod(shape))].reshape(shape))
    return [*arrays, numbers[start:]]


class Moments(NamedTuple):
    """Of weighted particles. Those of the islands pool exactly into those of one large sample."""

    log_mass: float
    squares: float
    """The sum of the squared shares: one over the ESS."""
    mean: Floats
    scatter: Floats

    @classmethod
    def of(cls, values: Floats, log_weights: Floats) -> "Moments":
        peak = log_weights.max(initial=-math.inf)
        if peak == -math.inf:
            return cls(peak, 0.0, np.zeros(len(values)), np.zeros((len(values),) * 2))
        shares = np.exp(log_weights - peak)
        shares /= (mass := shares.sum())
        mean = values @ shares
        deviations = (values - mean[:, None]) * np.sqrt(shares)
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(peak + math.log(mass), float(shares @ shares), mean, deviations @ deviations.T)

    @classmethod
    def pooled(cls, reports: Floats, width: int) -> tuple["Moments", Floats]:
        """From reports that start with `flat` moments. The rest of the first island's report comes too."""
        _, mean, scatter, rest = unflat(reports[0], (2,), (width,), (width, width))
        if len(reports) == 1:
            return cls(reports.item(0), reports.item(1), mean, scatter), rest
        between = cls.of(reports[:, 2 : 2 + width].T, reports[:, 0])
        shares = np.exp(reports[:, 0] - max(between.log_mass, -1e300))
        within = (shares @ reports[:, 2 + width : 2 + width + width**2]).reshape(width, width)
        return between._replace(squares=float(shares**2 @ reports[:, 1]), scatter=between.scatter + within), rest

    @property
    def cov(self) -> Floats:
        """The unbiased estimate."""
        return self.scatter / max(1.0 - self.squares, 1e-12)
