"""Try a model, and say what there is to know about it before it meets data."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.client.series import Simulation
from islandpf.errors import ModelError, at_row
from islandpf.filters import recipes
from islandpf.filters.model_functions import ModelFunctions
from islandpf.filters.registry import applicable
from islandpf.models import simulation
from islandpf.models.dynamics import Dynamics, PythonDynamics
from islandpf.models.model import Model
from islandpf.models.program import ModelProgram
from islandpf.models.signature import listing
from islandpf.models.tracing import TRIAL_PARTICLES, trace

_STEPS = 20


def check_model(model: Model, inputs: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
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

    step_table = list(Simulation(model, _STEPS, 0, dict.fromkeys(signature.inputs, 1.0) | dict(inputs)).step_table())
    functions, states = ModelFunctions(dynamics), []
    for step_data, drawn in zip(
        step_table, simulation.simulate(dynamics, step_table.copy(), 0, TRIAL_PARTICLES), strict=True
    ):
        states.append(drawn[: signature.state_width])
        step_data[signature.observation_start :] = drawn[signature.state_width :, 0]
        try:
            if not np.isfinite(functions.log_likelihood(states[-1], step_data)[0]):
                raise ModelError(
                    "the model gives its own simulated observation a likelihood of zero; check observation"
                )
        except ModelError as error:
            raise ModelError(at_row(len(states), error)) from None
    yield "simulation", f"{TRIAL_PARTICLES} paths of {_STEPS} rows have finite states and densities"
    if dynamics.compiled:
        yield "compiled code", _against_numpy(model, dynamics, states, step_table)

    by_lack = defaultdict(list)
    for name, lack in applicable(dynamics).items():
        by_lack[lack].append(name)
    yield "methods", ", ".join(by_lack.pop(None))
    for lack, names in by_lack.items():
        yield "but not", f"{', '.join(names)}, for want of {lack}"


def _against_numpy(model: Model, dynamics: Dynamics, states: list[Floats], step_table: list[Floats]) -> str:
    """Run a step of the filter both ways, with the same draws."""
    compiled, worst = recipes.bootstrap(dynamics, 0)[1], 0.0
    own = ModelProgram(PythonDynamics(model, dynamics.signature), recipes.advance, compiled.inputs, compiled.outputs)
    for key, (before, step_data) in enumerate(zip(states, step_table[1:], strict=False)):
        ours = compiled(before, TRIAL_PARTICLES, step_data, key)
        try:
            theirs = own.interpret(before, step_data, key)
        except ModelError:  # What is written for one particle need not broadcast over many.
            theirs = compiled.interpret(before, step_data, key)
        with np.errstate(invalid="ignore"):
            worst = max(worst, float(np.where(ours == theirs, 0, abs(ours - theirs) / (1 + abs(theirs))).max()))
        if not worst < 1e-6:
            raise ModelError(
                f"the compiled model and NumPy differ by {worst:.2g}; look for an attribute that changes between "
                "calls, or for a function that loses precision"
            )
    return f"agrees with NumPy to {worst:.0e}" if worst else "agrees with NumPy exactly"
