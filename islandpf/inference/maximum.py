"""The greatest likelihood, from climbs that start far apart; and the reasons to doubt that it has been found."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ModelError, exact
from islandpf.inference.priors import Parameter
from islandpf.inference.surface import Climb, Estimate, Surface

_STARTS, _CLIMBS, _ENDS, _BEST, _BOUNDS, _PROBES = range(6)
_TO_CHOOSE, _TO_REPORT = 6, 16
"""Fresh filters. Those that chose the best would flatter it."""
_APART, _APART_IF_EXACT = 1.0, 0.01
"""In log-likelihood, besides the Monte Carlo error."""
_NOISY, _PLAINLY_LOWER = 1.0, 10.0


class Maximum(NamedTuple):
    point: Floats
    scales: Floats
    estimate: Estimate
    climbs: list[Climb]
    ends: list[Estimate]
    warnings: list[str]


def maximise(surface: Surface, own: Sequence[float], count: int, threads: Executor) -> Maximum:
    """The first climb starts at the model's `own` values."""
    parameters, scales = surface.parameters, np.array(list(map(_scale, surface.parameters, own)))
    rng, first = surface.generator((_STARTS,)), [p.start(value) for p, value in zip(parameters, own, strict=True)]
    levels = (
        np.array([rng.permutation(count - 1) for _ in own]) + rng.uniform(0.05, 0.95, (len(own), count - 1))
    ) / max(count - 1, 1)
    starts = np.column_stack([first, list(map(_spread, parameters, first, scales, levels))]).T

    def climb(number: int) -> tuple[Climb, Estimate]:
        done = surface.climb(starts[number], scales, (_CLIMBS, number))
        return done, surface.estimate(done.end, _TO_CHOOSE, (_ENDS, number))

    climbs, ends = map(list, zip(*threads.map(climb, range(count)), strict=True))
    winner = max(range(count), key=lambda number: ends[number].loglik)
    if (top := ends[winner]).loglik == -math.inf:
        raise ModelError(
            f"no start found parameters that work ({surface.failure}); narrow the bounds, or start nearer with --param"
        )
    points = np.array([one.end for one, end in zip(climbs, ends, strict=True) if _agree(surface, end, top)])
    # Where the climbs end scattered around one top, their mean is nearer to it.
    middle = surface.estimate(points.mean(axis=0), _TO_CHOOSE, (_ENDS, count), threads.map) if len(points) > 1 else top
    point = points.mean(axis=0) if middle.loglik > top.loglik - top.error else climbs[winner].end
    estimate = surface.estimate(point, _TO_REPORT, (_BEST,), threads.map)
    if estimate.loglik == -math.inf:
        raise ModelError(f"the filter fails at the best point ({surface.failure}); use more particles")

    def doubt(place: int) -> str:
        return _undetermined(surface, point, scales, place) or _at_a_bound(surface, point, estimate, place)

    warnings = [
        _disagreement(surface, ends, top, points, _agree(surface, middle, top)),
        *threads.map(doubt, range(len(point))),
        _noise(estimate),
    ]
    return Maximum(point, climbs[winner].scales, estimate, climbs, ends, list(filter(None, warnings)))


def _scale(parameter: Parameter, value: float) -> float:
    """A bounded range is mapped by a logarithm or a logit, which makes changes relative."""
    return max(abs(value), 1.0) if math.isinf(parameter.low) and math.isinf(parameter.high) else 1.0


def _spread(parameter: Parameter, first: float, scale: float, levels: Floats) -> Floats:
    """Evenly over the range, or over its logarithm if it spans decades; without both bounds, around the first start."""
    low, high = parameter.low, parameter.high
    if math.isinf(high - low):
        return first + scale * (4 * levels - 2)
    values = low * (high / low) ** levels if 0 < 100 * low < high else low + (high - low) * levels
    return np.array([parameter.free(value) for value in values.tolist()])


def _agree(surface: Surface, one: Estimate, top: Estimate) -> bool:
    allowed = (_APART if surface.noisy else _APART_IF_EXACT) + 2 * math.hypot(min(one.error, _NOISY), top.error)
    return one.loglik >= top.loglik - allowed


def _disagreement(surface: Surface, ends: Sequence[Estimate], top: Estimate, points: Floats, one_top: bool) -> str:
    if len(points) < len(ends):
        gap = top.loglik - min(end.loglik for end in ends)
        others = f"end up to {gap:.3g} lower" if gap < math.inf else f"end lower, or fail ({surface.failure})"
        return (
            f"the starts disagree: {len(points)} of {len(ends)} reach the best log-likelihood, and the others "
            f"{others}. There may be a higher mode yet; look at the traces, and try more --starts or --iterations"
        )
    values, widest = np.array([surface.values(point) for point in points]), np.ptp(points, axis=0).argmax()
    apart = [
        f"{parameter.name} from {own.min():.4g} to {own.max():.4g}"
        for place, (parameter, own) in enumerate(zip(surface.parameters, values.T, strict=True))
        if _scattered(parameter, own) or (place == widest and not one_top)
    ]
    return (
        f"the starts disagree: they reach about the same log-likelihood with {', '.join(apart[:6])}. There is a ridge, "
        "or there are several modes, so the data do not fix the parameters; take a profile, or narrow the bounds"
    ) * bool(apart)


def _scattered(parameter: Parameter, values: Floats) -> bool:
    """Over a fifth of the range or, where that has no end, over half their own size."""
    span = parameter.high - parameter.low
    return bool(np.ptp(values) > (span / 5 if span < math.inf else max(abs(values).max() / 2, 0.1)))


def _noise(estimate: Estimate) -> str:
    sd = estimate.error * math.sqrt(_TO_REPORT)
    text = f"the fresh filters' log-likelihoods have an sd of {sd:.2g}, so the maximum is rough; use more --particles"
    return text * (sd > _NOISY)


def _undetermined(surface: Surface, point: Floats, scales: Floats, place: int) -> str:
    """Under one seed, a parameter that has no effect changes no bit."""

    def at(free: float) -> float:
        return surface.at(np.where(np.arange(len(point)) == place, free, point), (_PROBES, place), rough=True)

    name, here, step = surface.parameters[place].name, point.item(place), scales.item(place)
    if (beside := at(here + step / 1000)) == -math.inf and at(here - step / 1000) == -math.inf:
        return (
            f"the filter fails on either side of {name}, so that is no estimate. If it is tied to other parameters, "
            "give the model free ones, and let it compute the rest"
        )
    flat = beside > -math.inf and beside == at(0.0) == at(step)
    return f"the likelihood does not depend on {name}, so that is no estimate; leave out its bounds" * flat


def _at_a_bound(surface: Surface, point: Floats, estimate: Estimate, place: int) -> str:
    parameter, value = surface.parameters[place], surface.values(point)[place]
    gap, bound, sign = min((value - parameter.low, parameter.low, -1), (parameter.high - value, parameter.high, 1))
    if math.isinf(gap) or gap > 0.03 * (parameter.high - parameter.low):
        return ""
    pushed = point + 4 * sign * (np.arange(len(point)) == place)
    if surface.at(pushed, (_BOUNDS, place), rough=True) < estimate.loglik - _PLAINLY_LOWER:
        return ""
    nearer = surface.estimate(pushed, _TO_CHOOSE, (_BOUNDS, place))
    level = nearer.loglik > estimate.loglik - 0.01 - 2 * math.hypot(min(nearer.error, 0.1), estimate.error)
    return (
        f"the likelihood is greatest at the bound {exact(bound)} of {parameter.name}; widen that, if it may be" * level
    )
