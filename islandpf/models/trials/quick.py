"""The trial that a model gets whenever it is traced: quick even for a costly simulator. `check` is thorough."""

import contextlib
import dataclasses
import time

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.eager import Eager
from islandpf.errors import ModelError
from islandpf.kernels import random
from islandpf.models.dynamics import Dynamics
from islandpf.models.library import BUILT_IN
from islandpf.models.model import Model
from islandpf.models.signature import PARTS
from islandpf.models.step import DT, TIME
from islandpf.models.trials import blame
from islandpf.models.trials.calls import BlockCall, Trial
from islandpf.models.trials.verdict import Verdict

_COMPARED_IF_TRACED, _SECONDS = 3, 0.02
_ROUNDS_IF_SUSPECT, _SECONDS_IF_SUSPECT = 12, 0.5


@np.errstate(all="ignore")
def try_quickly(model: Model, dynamics: Dynamics, count: int) -> list[str]:
    """Raise a `ModelError` or return any cautions, from `count` particles. The tests vouch for the built-in models."""
    if type(model) in BUILT_IN.values() and "expectations" not in vars(model):
        return []
    cautions, setting = set[str](), _setting(dynamics, count, 0)
    for part in filter(dynamics.signature.variables, PARTS[1:]):
        trial = Trial(model, dynamics.signature, part, *setting)
        if dynamics.compiled:
            Verdict(BlockCall(trial, traced=True), _COMPARED_IF_TRACED, _SECONDS)
        else:
            cautions |= _try_on_blocks(trial, dynamics)
    return sorted(cautions - {""})


def _try_on_blocks(trial: Trial, dynamics: Dynamics) -> set[str]:
    """A reduction over all the particles may be a harmless test that ends a loop. It earns the model further trials."""
    count, deadline = trial.states.shape[1], time.perf_counter() + _SECONDS_IF_SUSPECT
    block, reductions = blame.whole_block_reductions(lambda: BlockCall(trial, traced=False), count)
    cautions = {f"{call} takes in all the particles, which is right only if it just tests them" for call in reductions}
    for key in range(_ROUNDS_IF_SUSPECT if reductions else 1):
        if key:
            trial = dataclasses.replace(trial, states=_setting(dynamics, count, key)[0])
        verdict = Verdict(BlockCall(trial, traced=False) if key else block, count, _SECONDS)
        cautions.add(verdict.caution)
        if extremes := _on_extremes(trial):
            cautions.add(Verdict(extremes, 2, _SECONDS).caution)
        if not verdict.compared or time.perf_counter() > deadline:
            break
    return cautions


def _setting(dynamics: Dynamics, count: int, key: int) -> tuple[Floats, Floats]:
    """States that differ from each other, and a step's data."""
    step_data = np.ones(dynamics.signature.step_width)
    states = dynamics.sample("initial", Eager(np.empty((0, count)), step_data, key)).numbers()
    if dynamics.compiled:  # A graph has no branch to stray into, so any states will do. A dt of 1 would hide too much.
        step_data[[TIME, DT]] = 0.75
        offsets = np.floor(3 * random.uniforms(1, *states.shape)) * np.where(states == np.rint(states), 1.0, 0.3)
        return states + offsets * (np.ptp(states, axis=1, keepdims=True) == 0), step_data
    moving = Eager(states, step_data, key=-1 - key)
    moved = dynamics.sample("transition", moving, dynamics.state(moving)).numbers()
    return np.where(np.arange(count) % 2, moved, states), step_data


def _on_extremes(trial: Trial) -> BlockCall | None:
    """A block that starts with the least of every component and ends with the greatest, unless the model rejects those.

    An `any` or an `argmax` over all the particles can agree with each ordinary one by chance, but not with these.
    """
    states = trial.states.copy()
    states[:, 0], states[:, -1] = trial.states.min(axis=1), trial.states.max(axis=1)
    with contextlib.suppress(ModelError):
        return BlockCall(dataclasses.replace(trial, states=states), traced=False)
    return None
