"""`mle`: the parameters at which a model's likelihood is greatest."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from islandpf import defaults
from islandpf.client.climbing import Climbing, Progress
from islandpf.client.cluster import Cluster
from islandpf.client.filter import as_model
from islandpf.client.maximum_likelihood import MaximumLikelihood
from islandpf.client.problem import Problem
from islandpf.client.series import describe
from islandpf.errors import InputError, ModelError
from islandpf.filters.registry import METHODS, lack_of
from islandpf.filters.settings import Settings
from islandpf.inference.maximum import maximise
from islandpf.inference.priors import bounded
from islandpf.keywords import declared, takes, whole
from islandpf.models.library import BUILT_IN
from islandpf.models.model import Model
from islandpf.tables.reading import Reading

log = logging.getLogger("islandpf")


@takes(Settings)
def mle(
    model: Model | type[Model] | str,
    data: Any,
    *,
    bounds: Mapping[str, Sequence[Any]] | None = None,
    starts: int = defaults.STARTS,
    iterations: int = defaults.ITERATIONS,
    columns: Sequence[str] | str | None = None,
    time: Any = None,
    time_unit: str = Reading.time_unit,
    inputs: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
    by: str | None = None,
    long: Sequence[str] | None = None,
    late: Any = None,
    workers: int | None = None,
    cluster: Cluster | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> MaximumLikelihood:
    """Maximise the likelihood over the parameters that have `bounds`, of which either may be None.

    One start is at the model's values, and the others across the bounds. The Kalman-type methods are climbed by BFGS,
    and the others by so many `iterations` of IF2. The series that `by` names share the parameters. The rest is as in
    `run`.
    """
    model, (how, times) = as_model(model), describe(columns, time, time_unit, reading, by=by, long=long, late=late)
    unknowns, counts = (
        bounded(model, bounds or {}),
        (whole("starts", starts, 1, 256), whole("iterations", iterations, 1, 10**5)),
    )
    method = METHODS.get(settings.get("method") or declared(Settings)["method"].default)
    if method is not None and not method.continuous and settings.get("particles") is None:
        settings["particles"] = max(defaults.SWARM, settings.get("islands") or 1)
    problem = Problem.read(model, unknowns, settings, data, how, times, inputs)
    if np.isnan(problem.rows[:, -problem.dynamics.signature.observed_width :]).all():
        raise InputError("no row observes anything, so there is no likelihood to maximise; check --columns")
    varied, reason = problem.varied()
    if not METHODS[problem.settings.method].continuous:
        if varied is None:
            mend = ". Treat a parameter as a state, with np.exp and np.where in place of math.exp and `if`"
            raise ModelError(
                "iterated filtering gives each particle parameters of its own, and the model cannot take them: "
                f"{reason}{mend * (type(model) not in BUILT_IN.values())}"
            )
        if reason:
            log.warning(
                "with parameters for each particle, the model runs on the slower NumPy path, because %s", reason
            )
    elif varied is not None and lack_of(varied, problem.settings.method, problem.settings.options):
        varied = None
    climbing = Climbing(problem, varied, *counts, workers, cluster, threads)
    with climbing.surface(climbing.starts, progress) as (surface, pool):
        top = maximise(surface, [parameter.of(model) for parameter in problem.parameters], climbing.starts, pool)
    for warning in top.warnings:
        log.warning("%s", warning)
    return MaximumLikelihood(climbing, top, surface.values)
