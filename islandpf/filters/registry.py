"""The table of methods, and the checks of settings and models that depend on the method."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from islandpf.errors import InputError, ModelError, unknown
from islandpf.filters import collectors
from islandpf.filters.ahead import IslandsAhead
from islandpf.filters.backward_simulation import IslandHistory
from islandpf.filters.centre import Centre
from islandpf.filters.covariance import MAX_STATES, Covariance, IslandCovariance
from islandpf.filters.islands import Islands
from islandpf.filters.library import (
    auxiliary,
    block,
    branching,
    enkf,
    enkpf,
    guided,
    kalman,
    letkf,
    marginal,
    resampling,
    space_time,
    tempering,
)
from islandpf.filters.method import Method
from islandpf.filters.quantiles import IslandQuantiles
from islandpf.filters.settings import (
    MAX_ISLAND_SIZE,
    MAX_ISLANDS,
    Option,
    Settings,
)
from islandpf.filters.thread_pool import ThreadPool
from islandpf.keywords import declared, whole
from islandpf.models.dynamics import Dynamics
from islandpf.models.signature import MAX_COMPONENTS, PARTS, Signature, angles
from islandpf.models.structure import structure_of

METHODS: dict[str, Method] = {
    "weighted": resampling.WEIGHTED,
    "bootstrap": resampling.BOOTSTRAP,
    "residual": resampling.RESIDUAL,
    "stratified": resampling.STRATIFIED,
    "systematic": resampling.SYSTEMATIC,
    "combined": resampling.COMBINED,
    "branching-residual": branching.RESIDUAL,
    "branching-combined": branching.COMBINED,
    "branching-dynamic": branching.DYNAMIC,
    "branching-effective": branching.EFFECTIVE,
    "kalman": kalman.KALMAN,
    "ekf": kalman.EXTENDED,
    "enkf": enkf.PERTURBED,
    "enkf-sqrt": enkf.SQUARE_ROOT,
    "letkf": letkf.LETKF,
    "enkpf": enkpf.ENKPF,
    "wenkf": guided.WEIGHTED_ENKF,
    "optimal": guided.OPTIMAL,
    "auxiliary": auxiliary.AUXILIARY,
    "marginal": marginal.MARGINAL,
    "dmpf": marginal.DEFENSIVE,
    "resample-move": tempering.RESAMPLE_MOVE,
    "bridging": tempering.BRIDGING,
    "block": block.BLOCK,
    "space-time": space_time.SPACE_TIME,
}

_ISLANDS_FOR_ERRORS = 8
_FEWEST_SPREAD, _MOST_SPREAD = 8, 64
_LEAST_PARTICLES, _LEAST_NUMBERS = 16, 4096


def configure(**asked: Any) -> Settings:
    """Check the `Settings` that a user asked for, and fill in the rest."""
    values = {}
    for name, setting in declared(Settings).items():
        value = asked.pop(name, setting.default)
        values[name] = setting.check(name.replace("_", "-"), value) if setting.check else value
    if asked:
        raise unknown("setting", min(asked), values)
    draft = Settings(**values)
    if draft.method not in METHODS:
        raise unknown("method", draft.method, METHODS)
    method = METHODS[draft.method]
    if draft.lag and not method.lags:
        able = ", ".join(name for name, other in METHODS.items() if other.lags)
        raise InputError(f"method {draft.method} takes no lag; these do: {able}")
    if draft.history and not method.smoother:
        able = ", ".join(name for name, other in METHODS.items() if other.smoother)
        raise InputError(f"method {draft.method} cannot smooth a whole series; these can: {able}")
    if draft.exchange is not None and draft.exchange not in method.exchanges:
        raise unknown(f"exchange rule for method {draft.method}", draft.exchange, method.exchanges)
    particles, islands = _population(method, draft.particles, draft.islands, draft.mc_error)
    options, exchange = _options(draft.method, draft.options or {}), draft.exchange or method.exchanges[0]
    return msgspec.structs.replace(draft, options=options, particles=particles, islands=islands, exchange=exchange)


def _population(method: Method, particles: int | None, islands: int | None, mc_error: bool) -> tuple[int, int]:
    if not method.particles:
        return 1, 1
    particles = whole("particles", method.particles if particles is None else particles, 1, method.most_particles)
    if islands is None:
        # A power of two divides evenly among most numbers of cores.
        islands = min(1 << (math.ceil(particles / method.island_size) - 1).bit_length(), MAX_ISLANDS)
        islands = max(islands, min(_ISLANDS_FOR_ERRORS, particles)) if mc_error else islands
    islands = whole("islands", islands, 1, MAX_ISLANDS)
    if particles < islands:
        raise InputError(f"{particles} particles cannot fill {islands} islands; use more particles or fewer islands")
    if particles / islands > MAX_ISLAND_SIZE:
        raise InputError(f"an island holds at most {MAX_ISLAND_SIZE:,} particles; use more islands")
    return particles, islands


def spread(settings: Settings, signature: Signature) -> Settings:
    """With the default islands for a model on the NumPy path, where a few particles may be worth a worker.

    Each island costs a call of the model. Their number decides the draws, so it may not follow that of the workers.
    """
    by_size = min(max(settings.particles * signature.state_width // _LEAST_NUMBERS, _FEWEST_SPREAD), _MOST_SPREAD)
    islands = 1 << (max(min(by_size, settings.particles // _LEAST_PARTICLES), 1).bit_length() - 1)
    return msgspec.structs.replace(settings, islands=max(settings.islands, islands))


def _options(method: str, asked: Mapping[str, Any]) -> dict[str, Option]:
    kind = METHODS[method].options
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in asked.items()}
    for name, value in plain.items():
        if name not in kind.__struct_fields__:
            raise unknown(f"option of method {method}", name, kind.__struct_fields__)
        try:
            msgspec.convert({name: value}, kind, strict=False)
        except msgspec.ValidationError as fault:
            expected = str(fault).partition(" - at ")[0].replace("`", "").lower()
            raise InputError(f"option {name} of method {method} cannot be {value!r}: {expected}") from None
    return msgspec.structs.asdict(msgspec.convert(plain, kind, strict=False))


def cloud_rows(signature: Signature, settings: Settings) -> int:
    return METHODS[settings.method].islands.cloud_rows(signature, settings)


def bytes_held(signature: Signature, settings: Settings) -> int:
    """The size of all the islands at the start, and of the copies that a smoother will keep."""
    copies = 1 + (2 if METHODS[settings.method].particles else 3) * (settings.stretch + 1) * bool(settings.history)
    return 8 * settings.particles * (cloud_rows(signature, settings) * copies + 1)


def collectors_for(centre: Centre) -> list[collectors.Collector]:
    """Those that the model and the settings call for, in the order of their columns."""
    signature, settings = centre.signature, centre.settings
    reasons = {
        collectors.Angles: angles(signature.states),
        collectors.Expectations: signature.expectations,
        collectors.Quantiles: settings.quantiles,
        collectors.Prediction: settings.predict,
        collectors.Smoothed: settings.lag,
        collectors.StandardErrors: settings.mc_error,
        Covariance: settings.covariance,
    }
    return [collector(centre) for collector, reason in reasons.items() if reason]


def make_islands(dynamics: Dynamics, settings: Settings, numbers: range, thread_pool: ThreadPool) -> Islands:
    """A stretch of islands that obey their method's orders, and the collectors'."""
    check_applies(dynamics, settings)
    islands = METHODS[settings.method].islands(dynamics, settings, numbers, thread_pool)
    islands.add_handlers(collectors.IslandCollectors(islands))
    islands.add_handlers(IslandQuantiles(islands))
    islands.add_handlers(IslandCovariance(islands))
    islands.add_handlers(IslandsAhead(islands))
    if settings.history:
        islands.add_handlers(IslandHistory(islands))
    return islands


def lack_of(dynamics: Dynamics, method: str, options: Mapping[str, Option]) -> str | None:
    return next(filter(None, (requirement(dynamics, options) for requirement in METHODS[method].requirements)), None)


def applicable(dynamics: Dynamics) -> dict[str, str | None]:
    """For each method, what it needs and the model lacks."""
    return {name: lack_of(dynamics, name, _options(name, {})) for name in METHODS}


def check_applies(dynamics: Dynamics, settings: Settings) -> None:
    if lack := lack_of(dynamics, settings.method, settings.options):
        others = ", ".join(
            name for name, lacking in applicable(dynamics).items() if not lacking and name != settings.method
        )
        raise ModelError(f"method {settings.method} needs {lack}; these methods would work: {others}")
    if settings.lag * dynamics.signature.state_width > MAX_COMPONENTS:
        raise InputError(f"a particle's history holds at most {MAX_COMPONENTS:,} numbers; use a shorter lag")
    if settings.lag and METHODS[settings.method].particles == 0 and cloud_rows(dynamics.signature, settings) > 1 << 22:
        raise InputError(
            f"the gains of {settings.lag} rows would fill over 2^22 numbers; use a shorter lag, or --smooth"
        )
    if settings.covariance and dynamics.signature.state_width > MAX_STATES:
        raise InputError(f"--covariance takes up to {MAX_STATES} states; make those that you want expectations instead")
    if settings.options.get("jitter") and not all(structure_of(dynamics, part).continuous for part in PARTS[:2]):
        raise ModelError("jitter would take a state that is a count or a category off its values; leave it out")


def check_holds_particles(settings: Settings) -> None:
    if not METHODS[settings.method].particles:
        raise InputError(f"method {settings.method} holds no particles; choose another to get a sample")


def advice(dynamics: Dynamics, settings: Settings) -> list[str]:
    lacks = (wish(dynamics, settings) for wish in METHODS[settings.method].advice)
    return [f"method {settings.method} needs {lack}" for lack in lacks if lack]


def caution_about_evidence(settings: Settings) -> None:
    """For those who draw conclusions from the likelihood."""
    if settings.options.get("jitter") or not METHODS[settings.method].unbiased:
        culprit = "jitter" if settings.options.get("jitter") else f"method {settings.method}"
        logging.getLogger("islandpf").warning("with %s the likelihood is approximate, and so is this result", culprit)
