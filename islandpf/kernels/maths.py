"""exp, log, sin, cos and their kin as branch-free polynomials.

A call into libm stops LLVM from vectorising the loop around it; these do not. Those that stand in for
NumPy's are within 4 ulp of them, and treat zeros, subnormals, infinities and NaN alike. Those for weights and
draws state their own bounds, which lie far below any Monte Carlo error.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from islandpf.kernels.bits import as_bits, as_float, choose, fma, polynomial, wrapping_add
from islandpf.kernels.jit import inline

# Adding 1.5 * 2^52 rounds to an integer and leaves that integer in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = 0x4338000000000000
_SIGN_BIT = -(2**63)
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD

# Constants as a double plus what that double leaves out.
_LN2, _LN2_REST = 0.6931471805599453, 2.3190468138462996e-17
_HALF_PI, _HALF_PI_REST, _HALF_PI_LAST = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33


def _economised(series: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """Shorten a Taylor series on an interval, by trading its last terms for Chebyshev polynomials.

    The constant term is left alone, so that exp(0) and cos(0) are exactly 1.
    """
    rest = np.array(series[1:])
    while len(rest) >= terms:
        chebyshev = Chebyshev.basis(len(rest) - 1, [low, high]).convert(kind=Polynomial).coef
        rest = (rest - rest[-1] / chebyshev[-1] * chebyshev)[:-1]
    return (series[0], *rest.tolist())


_EXP, _ROUGH_EXP = (
    _economised([1 / math.factorial(k) for k in range(14)], -_LN2 / 2, _LN2 / 2, terms) for terms in (12, 9)
)
_ATANH, _ROUGH_ATANH = (_economised([2 / (2 * k + 1) for k in range(11)], 0, 0.0295, terms) for terms in (8, 5))
_SIN, _ROUGH_SIN = (
    _economised([(-1) ** k / math.factorial(2 * k + 1) for k in range(9)], 0, 0.617, terms) for terms in (7, 5)
)
_COS, _ROUGH_COS = (
    _economised([(-1) ** k / math.factorial(2 * k) for k in range(10)], 0, 0.617, terms) for terms in (8, 6)
)
_SIN_PI = _economised([(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(12)], 0, 0.25, 7)
_EXPM1 = _economised([1 / math.factorial(k + 1) for k in range(18)], -0.7, 0.7, 14)
_ATAN = _economised([(-1) ** k / (2 * k + 1) for k in range(24)], 0, 0.1716, 12)
_EXP2 = _economised([_LN2**k / math.factorial(k) for k in range(12)], -0.5, 0.5, 6)

LARGEST_ANGLE = 2.0**46
"""sin, cos and tan give NaN beyond this, where neighbouring doubles are a degree apart."""


@inline
def exp(x: float) -> float:
    """e^x = 2^k e^r with |r| <= ln(2) / 2. 2^k is applied in two halves, since it may lie outside the normal range."""
    x = choose(x > 710.0, 710.0, choose(x < -746.0, -746.0, x))
    rounded = fma(x, 1 / _LN2, _ROUNDER)
    k, power = rounded - _ROUNDER, wrapping_add(as_bits(rounded), 2 * 1023 - _ROUNDER_BITS)
    half = power >> 1
    return float(
        polynomial(fma(k, -_LN2_REST, fma(k, -_LN2, x)), _EXP) * as_float(half << 52) * as_float((power - half) << 52)
    )


@inline
def exp_of_moderate(x: float) -> float:
    """e^x for |x| <= 700."""
    rounded = fma(x, 1 / _LN2, _ROUNDER)
    k = rounded - _ROUNDER
    bits = as_bits(polynomial(fma(k, -_LN2_REST, fma(k, -_LN2, x)), _EXP))
    return float(as_float(wrapping_add(bits, as_bits(rounded) << 52)))


@inline
def expm1(x: float) -> float:
    """e^x - 1, from the series without its first term where the difference would cancel."""
    return float(choose(abs(x) < 0.7, x * polynomial(x, _EXPM1), exp(x) - 1.0))


@inline
def weight(log_weight: float) -> float:
    """e^x within 10^-11, for x <= 700. NaN, and results below 10^-304, become zero."""
    rounded = fma(log_weight, 1 / _LN2, _ROUNDER)
    bits = as_bits(polynomial(fma(rounded - _ROUNDER, -_LN2, log_weight), _ROUGH_EXP))
    return float(choose(log_weight > -700.0, as_float(wrapping_add(bits, as_bits(rounded) << 52)), 0.0))


@inline
def plus_exp2(total: float, x: float) -> float:
    """total + 2^x, the power within 3 10^-7 of itself, for |x| <= 1000."""
    rounded = x + (_ROUNDER + 1023)  # With the exponent's bias, so that a shift alone makes the power of 2.
    fraction = x - (rounded - (_ROUNDER + 1023))
    return float(fma(polynomial(fraction, _EXP2), as_float(as_bits(rounded) << 52), total))


@inline
def _log_of_normal(x: float, offset: float, series: tuple[float, ...]) -> float:
    """log(x 2^offset) for a finite x >= 2^-1022: with x = 2^k m and m near 1, log m = 2 atanh s."""
    bits = as_bits(x)
    power = (bits - _SQRT_HALF_BITS) >> 52
    m = as_float(bits - (power << 52))
    k = as_float(power + _ROUNDER_BITS) - (_ROUNDER - offset)
    s = (m - 1.0) / (m + 1.0)
    return float(fma(k, _LN2, s * polynomial(s * s, series)))


@inline
def log_of_draw(x: float) -> float:
    """The logarithm of a uniform draw, within 10^-10."""
    return _log_of_normal(x, 0.0, _ROUGH_ATANH)


@inline
def log1p_of_moderate(x: float) -> float:
    """log(1 + x), for a finite x that is above -1."""
    u = 1.0 + x
    return float(fma(x - (u - 1.0), choose(x < 1.0, 2.0 - u, 0.0), _log_of_normal(u, 0.0, _ATANH)))


@inline
def log(x: float) -> float:
    """The natural logarithm."""
    tiny = x < 2.0**-1022
    result = _log_of_normal(x * choose(tiny, 2.0**54, 1.0), choose(tiny, -54.0, 0.0), _ATANH)
    result = choose(x < math.inf, result, x)
    return float(choose(x > 0.0, result, choose(x == 0.0, -math.inf, math.nan)))


@inline
def log1p(x: float) -> float:
    """log(1 + x), corrected for the rounding of the sum. That matters only near 1, where 2 - u will do for 1 / u."""
    u = 1.0 + x
    return float(log(u) + choose(abs(x) < 1.0, (x - (u - 1.0)) * (2.0 - u), 0.0))


@inline
def _rotate(r: float, quarters: int) -> tuple[float, float]:
    """Sine and cosine of r + quarters pi / 2, for |r| <= pi / 4."""
    sine, cosine = r * polynomial(r * r, _SIN), polynomial(r * r, _COS)
    odd = (quarters & 1) == 1
    # Bit 1 of the quarter count, moved up to bit 63, is the sign.
    return (
        as_float(as_bits(choose(odd, cosine, sine)) ^ ((quarters & 2) << 62)),
        as_float(as_bits(choose(odd, sine, cosine)) ^ (((quarters + 1) & 2) << 62)),
    )


@inline
def sin_cos_of_draw(r: float) -> tuple[float, float]:
    """Within 10^-11, for |r| <= pi / 4."""
    return r * polynomial(r * r, _ROUGH_SIN), polynomial(r * r, _ROUGH_COS)


@inline
def sin_of_half_turn(x: float) -> float:
    """sin(pi x) within 10^-11, for |x| <= 1/2."""
    return x * polynomial(x * x, _SIN_PI)


@inline
def cauchy(draw: float) -> float:
    """tan(pi (draw - 1/2)), within 10^-10, for a uniform draw. Its range reduction is exact."""
    quarters = (fma(draw, 2.0, -1.0) + _ROUNDER) - _ROUNDER
    sine, cosine = sin_cos_of_draw((fma(draw, 2.0, -1.0) - quarters) * _HALF_PI)
    return float(choose(quarters == 0.0, sine, -cosine) / choose(quarters == 0.0, cosine, sine))


@inline
def _sin_cos(x: float) -> tuple[float, float]:
    rounded = fma(x, 1 / _HALF_PI, _ROUNDER)
    k = _ROUNDER - rounded
    r = fma(k, _HALF_PI_LAST, fma(k, _HALF_PI_REST, fma(k, _HALF_PI, x)))
    return _rotate(choose(abs(x) <= LARGEST_ANGLE, r, math.nan), as_bits(rounded))


@inline
def sin(x: float) -> float:
    """The sine."""
    return _sin_cos(x)[0]


@inline
def cos(x: float) -> float:
    """The cosine."""
    return _sin_cos(x)[1]


@inline
def tan(x: float) -> float:
    """The tangent."""
    sine, cosine = _sin_cos(x)
    return sine / cosine


@inline
def _with_sign_of(size: float, other: float) -> float:
    return float(as_float(as_bits(size) | (as_bits(other) & _SIGN_BIT)))


@inline
def tanh(x: float) -> float:
    """The hyperbolic tangent."""
    grown = expm1(2.0 * choose(abs(x) > 20.0, 20.0, abs(x)))
    return _with_sign_of(grown / (grown + 2.0), x)


@inline
def arctan2(y: float, x: float) -> float:
    """The angle is brought into the first octant, and from beyond pi / 8 is measured from pi / 4."""
    steep = abs(y) > abs(x)
    low, high = choose(steep, abs(x), abs(y)), choose(steep, abs(y), abs(x))
    ratio = choose(low == high, choose(low == 0.0, 0.0, 1.0), low / high)
    wide = ratio > 0.41421356
    t = choose(wide, (ratio - 1.0) / (ratio + 1.0), ratio)
    angle = fma(t, polynomial(t * t, _ATAN), choose(wide, 0.5 * _HALF_PI, 0.0))
    angle = choose(steep, _HALF_PI - angle, angle)
    return _with_sign_of(choose(as_bits(x) < 0, 2.0 * _HALF_PI - angle, angle), y)


@inline
def arctan(x: float) -> float:
    """The inverse tangent."""
    return arctan2(x, 1.0)


@inline
def power(x: float, y: float) -> float:
    """exp(y log x), so within 4 + 5 |y log x| ulp. A result that is within rounding of a whole number is made one."""
    exponent = y * log(abs(x))
    size = exp(choose((y == 0.0) | (abs(x) == 1.0), 0.0, exponent))
    size = choose(abs(size - np.rint(size)) <= size * fma(abs(exponent), 4e-16, 4e-16), np.rint(size), size)
    whole, odd = np.rint(y) == y, np.rint(0.5 * y) != 0.5 * y
    real = whole | (not x < 0.0) | (x == -math.inf)
    return float(choose(real, choose(whole & odd, _with_sign_of(size, x), size), math.nan))
