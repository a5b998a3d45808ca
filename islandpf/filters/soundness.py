"""Check a state that comes from outside, such as a saved filter's, before a kernel goes by it.

Kernels check no index. A plan that does not fit its island's weights would have them write beyond their arrays, and a
checksum is no guard against a file that was made so.
"""

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError
from islandpf.filters.centre import UNSOUND, Centre, CentreState
from islandpf.filters.orders import Rounds
from islandpf.filters.registry import METHODS
from islandpf.filters.rounds import NO_STEP_DATA, SETTLE
from islandpf.kernels import resampling, selection, weights

_SLACK = 0.25
"""Offspring, by which rounding may put an island's expected number off. The kernels can bear almost one."""


def check(centre: Centre) -> Rounds:
    """With the islands loaded. It leaves them as they are."""
    state, plans = centre.state, centre.no_plans()
    ends = [end for route in state.routes for end in (route.source, route.target)]
    if not (
        centre.is_sound()
        and state.plans.shape == plans.shape
        and np.isfinite(state.plans).all()
        and all(0 <= end < len(plans) for end in ends)
        and all(route.amount >= 0 for route in state.routes)
    ):
        raise InputError(UNSOUND)
    if state.routes or state.plans[:, selection.ACTION].any():
        summaries = (yield from centre.ask(SETTLE, 0, NO_STEP_DATA, decision=CentreState(plans))).summary
        fits = _branching_fits if METHODS[centre.settings.method].islands.grows else _resampling_fits
        with np.errstate(all="ignore"):
            if not fits(centre, summaries):
                raise InputError(UNSOUND)


def _offspring(plans: Floats, summaries: Floats) -> Floats:
    """How many each island expects. It is NaN where a plan has another pivot than the island's weights."""
    mass, fits = summaries[:, weights.MASS], plans[:, selection.PIVOT] == summaries[:, weights.PEAK]
    return np.where(fits | (mass == 0), mass * np.exp(plans[:, selection.SHIFT]), np.nan)


def _branching_fits(centre: Centre, summaries: Floats) -> bool:
    plans = centre.state.plans
    branches = np.isin(plans[:, selection.ACTION], (selection.BRANCH_RESIDUAL, selection.BRANCH_COMBINED))
    return bool(branches.all() and abs(_offspring(plans, summaries).sum() / centre.settings.particles - 1) < 1e-6)


def _resampling_fits(centre: Centre, summaries: Floats) -> bool:
    """A plan is for the island that will be in its slot."""
    plans, routes, sources = centre.state.plans, centre.state.routes, np.arange(len(summaries))
    for route in routes:
        sources[route.target] = route.source
    schemes, counts = plans[:, selection.ACTION] - selection.RESAMPLE, plans[:, selection.COUNT]
    resamples = (
        np.isin(schemes, range(resampling.COMBINED + 1))
        & (counts == summaries[:, weights.SIZE])
        & (abs(_offspring(plans, summaries[sources]) - counts) < _SLACK)
    )
    keeps = (plans[:, selection.ACTION] == selection.KEEP) & (
        summaries[sources, weights.SIZE] == summaries[:, weights.SIZE]
    )
    return bool((resamples | keeps).all()) and {route.source for route in routes}.isdisjoint(r.target for r in routes)
