"""Try a model, and say what there is to know about it before it meets data."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.client.simulation import Simulation
from islandpf.errors import ModelError, at_row
from islandpf.filters import recipes
from islandpf.filters.model_functions import ModelFunctions, state_part
from islandpf.filters.registry import applicable
from islandpf.kernels import random
from islandpf.models import simulation
from islandpf.models.dynamics import CannotSample, Dynamics
from islandpf.models.model import Model
from islandpf.models.signature import PARTS, listing
from islandpf.models.tracing import trace
from islandpf.models.trials.calls import BlockCall, Trial
from islandpf.models.trials.verdict import Verdict

_PATHS, _STEPS = 211, 20
_COMPARED, _SECONDS = 10, 0.2  # For each row and part.


def check_model(model: Model, inputs: Mapping[str, Any], start_time: float | None = None) -> Iterator[tuple[str, str]]:
    """Topics and findings, as they are made. A fault is raised as the error that it would cause."""
    yield "model", repr(model)
    dynamics, untraceable = trace(model)
    signature = dynamics.signature
    yield "states", listing(signature.states)
    yield "observed", listing(signature.observed)
    if signature.inputs:
        yield "inputs", ", ".join(signature.inputs)
    if signature.expectations:
        yield "expectations", listing(signature.expectations)
    slow = f"NumPy, because {untraceable}. It is slower, and each worker needs the file with --models"
    yield "path", "compiled" if untraceable is None else slow

    inputs = dict.fromkeys(signature.inputs, 1.0) | dict(inputs)
    step_table = list(Simulation(model, _STEPS, 0, inputs, start_time=start_time).step_table())
    try:
        states = _simulated(dynamics, step_table, start_time)
        yield "simulation", f"{_PATHS} paths of {_STEPS} rows have finite states and densities"
    except CannotSample as error:
        states = _unobserved(dynamics, step_table)
        yield "simulation", f"the states are finite; but {error}"
    yield "meaning", _against_plain_numpy(model, dynamics, states, step_table)
    if dynamics.compiled:
        yield "compiled code", _against_the_graph(dynamics, states, step_table)

    by_lack = defaultdict(list)
    for name, lack in applicable(dynamics).items():
        by_lack[lack].append(name)
    yield "methods", ", ".join(by_lack.pop(None))
    for lack, names in by_lack.items():
        yield "but not", f"{', '.join(names)}, for want of {lack}"


def _simulated(dynamics: Dynamics, step_table: list[Floats], start_time: float | None) -> list[Floats]:
    """The states at each step. The first path's observations are filled into the steps' data."""
    signature, functions, states = dynamics.signature, ModelFunctions(dynamics), []
    paths = simulation.simulate(dynamics, step_table, 0, _PATHS, start_time)
    for step_data, drawn in zip(step_table, paths, strict=True):
        states.append(drawn[: signature.state_width])
        step_data[signature.observation_start :] = drawn[signature.state_width :, 0]
        try:
            if not np.isfinite(functions.log_likelihood(states[-1], step_data)[0]):
                raise ModelError(
                    "the model gives its own simulated observation a likelihood of zero; check observation"
                )
        except ModelError as error:
            raise ModelError(at_row(len(states), error)) from None
    return states


def _unobserved(dynamics: Dynamics, step_table: list[Floats]) -> list[Floats]:
    """The same for a model whose observations cannot be drawn. Ones stand in for them."""
    functions, states = ModelFunctions(dynamics), [random.uniforms(0, dynamics.signature.state_width, _PATHS)]
    for index, step_data in enumerate(step_table):
        step_data[np.isnan(step_data)] = 1.0
        states.append(functions.sample(state_part(index), states[-1], step_data, index))
    return states[1:]


def _against_plain_numpy(model: Model, dynamics: Dynamics, states: list[Floats], step_table: list[Floats]) -> str:
    """Compare every part with the model's own method on single particles, all along the simulated paths."""
    signature, compared, excuses = dynamics.signature, 0, {}
    for before, now, step_data in zip(states, states[1:], step_table[1:], strict=False):
        for part in filter(signature.variables, PARTS[1:]):
            paths = (before if part == "transition" else now)[:, np.arange(dynamics.block_size(_PATHS)) % _PATHS]
            with np.errstate(all="ignore"):
                block = BlockCall(Trial(model, signature, part, paths, step_data), dynamics.compiled)
                verdict = Verdict(block, _COMPARED, _SECONDS)
            compared += verdict.compared
            if not verdict.compared:
                excuses[part] = f"{part} could not be compared, as {verdict.excuse}"
    agreed = [f"agrees with plain NumPy in {compared:,} calls on single particles"] * bool(compared)
    return "; ".join([*agreed, *excuses.values()])


def _against_the_graph(dynamics: Dynamics, states: list[Floats], step_table: list[Floats]) -> str:
    """Run a step of the filter as machine code and in NumPy, with the same draws."""
    program, worst = recipes.bootstrap(dynamics, 0)[1], 0.0
    for key, (before, step_data) in enumerate(zip(states, step_table[1:], strict=False)):
        ours, theirs = program(before, _PATHS, step_data, key), program.interpret(before, step_data, key)
        with np.errstate(invalid="ignore"):
            worst = max(worst, float(np.where(ours == theirs, 0, abs(ours - theirs) / (1 + abs(theirs))).max()))
        if not worst < 1e-6:
            raise ModelError(
                f"the compiled model and NumPy differ by {worst:.2g}; look for a function that loses precision"
            )
    return f"agrees with NumPy to {worst:.0e}" if worst else "agrees with NumPy exactly"
