"""The gamma and error functions and their kin, branch-free like `maths`. Each states its error."""

import math

import numpy as np

from islandpf.arrays import Floats
from islandpf.kernels import maths
from islandpf.kernels.bits import choose, fma, polynomial
from islandpf.kernels.jit import inline, kernel

_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_ERF = tuple(2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(13))

# (1 + 2x) exp(x^2) erfc(x) in powers of (x - 3.75) / (x + 3.75), the form of Shepherd and Laframboise (1981). It is the
# Chebyshev fit of degree 22, made in 60 digits, and is within 2 10^-16 for every x from 0 up.
_SCALED_ERFC = (
    1.2375126308378275, -0.14024059858554522, 0.0035854154854663067, 0.08227673848999159, -0.10880393014193915,
    0.09230432116435616, -0.058693398584491845, 0.028362277371370044, -0.00974657962081509, 0.0017556261692276722,
    0.00029371408777227685, -0.0002901553656394713, 5.164737123871838e-05, 2.238759272534769e-05,
    -1.143961526007595e-05, -9.79297529099823e-07, 1.7438577411359181e-06, -5.0816911811698186e-08,
    -2.4996538037405243e-07, 1.8778501156468795e-08, 3.256499083798513e-08, -1.952790162974837e-09,
    -2.7293941332533855e-09,
)  # fmt: skip


@inline
def _stirling_tail(z: float) -> float:
    """log Gamma(z), less (z - 1/2) log z - z + log(2 pi) / 2. Within 10^-15 from 8 up, and 10^-9 from 3."""
    reciprocal = 1.0 / z
    return reciprocal * polynomial(reciprocal * reciprocal, _STIRLING)


@inline
def log_gamma(x: float) -> float:
    """For x from 0 up, within 10^-14 plus 4 ulp. An x below 8 is raised by 8, and the factors divided out."""
    small, y = x < 8.0, x * (x + 7.0)
    z, factors = choose(small, x + 8.0, x), choose(small, y * (y + 6.0) * (y + 10.0) * (y + 12.0), 1.0)
    result = fma(z - 0.5, maths.log(z) - 1.0, _LOG_ROOT_TAU - 0.5) + _stirling_tail(z) - maths.log(factors)
    return float(choose(x >= 0.0, choose((x == 1.0) | (x == 2.0), 0.0, result), math.nan))


@inline
def _scaled_erfc(x: float) -> float:
    """exp(x^2) erfc(x), for x from 0 up."""
    return float(polynomial(1.0 - 7.5 / (x + 3.75), _SCALED_ERFC) / fma(2.0, x, 1.0))


@inline
def erfc(x: float) -> float:
    """Within 10 ulp. The exponential is corrected for the rounding of the square."""
    size = choose(abs(x) > 28.0, 28.0, abs(x))
    square = size * size
    tail = maths.exp(-square) * (1.0 - fma(size, size, -square)) * _scaled_erfc(size)
    return float(choose(x < 0.0, 2.0 - tail, tail))


@inline
def erf(x: float) -> float:
    """Within 10 ulp."""
    far = 1.0 - erfc(abs(x))
    return float(choose(abs(x) < 0.5, x * polynomial(x * x, _ERF), choose(x < 0.0, -far, far)))


@inline
def log_ndtr(x: float) -> float:
    """The logarithm of the standard normal distribution function, within 10^-13 of itself however far out."""
    size = abs(x) * math.sqrt(0.5)
    scaled = 0.5 * _scaled_erfc(size)
    below = x < 0.0
    logarithm = maths.log1p(choose(below, 0.0, -scaled * maths.exp(-0.5 * x * x)))
    return float(choose(below, maths.log(scaled) - 0.5 * x * x, logarithm))


@inline
def normal_quantile(log_p: float) -> float:
    """The inverse of `log_ndtr`, for p up to a half, within 10^-14.

    Abramowitz and Stegun's 26.2.23 is within 5 10^-4, and two steps of Halley's method do the rest.
    """
    t = math.sqrt(-2.0 * log_p)
    size = t - polynomial(t, (2.515517, 0.802853, 0.010328)) / polynomial(t, (1.0, 1.432788, 0.189269, 0.001308))
    for _ in range(2):
        scaled = 0.5 * _scaled_erfc(size * math.sqrt(0.5))
        slope = 1.0 / (math.sqrt(2 * math.pi) * scaled)
        step = (maths.log(scaled) - 0.5 * size * size - log_p) / slope
        size += step / fma(0.5 * step, slope - size, 1.0)
    return -size


_NAMES = ("log_gamma", "erf", "erfc", "log_ndtr", "normal_quantile")


@kernel
def _each(which: int, x: Floats, out: Floats) -> None:
    for i in range(len(out)):
        if which == 0:
            out[i] = log_gamma(x[i])
        elif which == 1:
            out[i] = erf(x[i])
        elif which == 2:
            out[i] = erfc(x[i])
        elif which == 3:
            out[i] = log_ndtr(x[i])
        else:
            out[i] = normal_quantile(x[i])


def evaluate(name: str, x: Floats) -> Floats:
    """One of these functions on an array, since NumPy has none of them."""
    out = np.empty(x.shape)
    _each(_NAMES.index(name), x.flatten(), out.reshape(-1))
    return out
