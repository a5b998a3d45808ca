"""The linear algebra of Gaussian distributions, and moments that islands pool."""

import math
from typing import Any, NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ModelError
from islandpf.kernels import linear

OBSERVATION = "the observation's predicted covariance"
TRANSITION = "the covariance of the transition's noise"


def singular(name: str) -> ModelError:
    return ModelError(f"{name} is singular; give every component some noise of its own, or use --method systematic")


class Factor:
    """The Cholesky factor of a covariance. `name` is what to call that if it is singular."""

    def __init__(self, cov: Floats, name: str) -> None:
        self.lower, self._upper = np.zeros((2, *cov.shape))
        self.log_determinant = log_determinant = linear.cholesky(np.ascontiguousarray(cov), self.lower, self._upper)
        if math.isnan(log_determinant):
            if not np.isfinite(cov).all():
                raise ModelError(f"{name} has grown beyond what a float can hold; check that the model is stable")
            raise singular(name)
        self.log_scale = log_determinant + len(cov) / 2 * math.log(2 * math.pi)

    def whitened(self, right: Floats) -> Floats:
        """L^-1 right."""
        solution = right.copy()
        linear.substitute(self.lower, solution[:, None] if right.ndim == 1 else solution, False)
        return solution

    def solve(self, right: Floats) -> Floats:
        """cov^-1 right, for a matrix."""
        solution = self.whitened(right)
        linear.substitute(self._upper, solution, True)
        return solution

    def log_density(self, gaps: Floats) -> Floats:
        """Of N(0, cov), at a vector or at each column."""
        whitened = self.whitened(gaps)
        return np.asarray(-0.5 * np.einsum("i...,i...->...", whitened, whitened) - self.log_scale)


def gain(cross: Floats, predicted: Factor) -> Floats:
    """The Kalman gain, from the state's covariance with the observation and the observation's own."""
    return predicted.solve(cross.T).T


def root(cov: Floats) -> Floats:
    """G with G G' = cov, for a covariance that may be singular."""
    values, vectors = np.linalg.eigh(cov)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


def restricted(matrix: Floats, seen: Any) -> Floats:
    """The rows and columns of the components that were observed."""
    return np.asarray(matrix[seen][:, seen])


def log_sum(logs: Floats, axis: int = -1) -> Floats:
    """log(sum(exp(logs))), which is -inf if they all are."""
    peak = np.maximum(logs.max(axis=axis, keepdims=True, initial=-math.inf), -1e300)
    return np.asarray(np.log(np.exp(logs - peak).sum(axis=axis)) + peak.squeeze(axis))


class Moments(NamedTuple):
    """Of weighted particles. Those of the islands pool exactly into those of one large sample."""

    log_mass: Any
    squares: Any
    """The sum of the squared shares: one over the ESS."""
    mean: Floats
    scatter: Floats

    @classmethod
    def of(cls, log_weights: Floats, *values: Floats) -> "Moments":
        """Of the rows of these arrays together."""
        deviations = np.ascontiguousarray(np.concatenate(values))
        mean, shares = np.empty(len(deviations)), np.empty(len(log_weights))
        log_mass, squares = linear.centre(deviations, np.ascontiguousarray(log_weights), shares, mean)
        return cls(log_mass, squares, mean, deviations @ deviations.T)

    def pooled(self) -> "Moments":
        """From moments whose every field has the islands as its first axis."""
        log_mass, squares, mean, scatter = self
        if len(mean) == 1:
            return Moments(log_mass.item(), squares.item(), mean[0], scatter[0])
        between = Moments.of(log_mass, mean.T)
        shares = np.exp(log_mass - max(between.log_mass, -1e300))
        within = (shares @ scatter.reshape(len(mean), -1)).reshape(between.scatter.shape)
        return between._replace(squares=float(shares**2 @ squares), scatter=between.scatter + within)

    @property
    def cov(self) -> Floats:
        """The unbiased estimate."""
        return self.scatter * (1 / max(1.0 - self.squares, 1e-12))
