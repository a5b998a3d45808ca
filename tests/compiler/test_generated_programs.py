"""A model means what it means in NumPy, or is refused with its line named. It never differs in silence."""

import collections
import re

import numpy as np
import pytest

import islandpf as ipf
from islandpf.models.program import ModelProgram
from islandpf.models.signature import width_of
from islandpf.models.tracing import trace
from tests.support import programs

PARTICLES = 37


def model_of(function, on_numpy_path):
    class Generated(ipf.Model):
        def initial(self):
            return {"a": ipf.Normal(0, 1.5), "b": ipf.Normal(0, 1.5), "v": ipf.Normal(np.zeros(programs.WIDTH), 1.5)}

        def transition(self, x, step):
            return {"a": x.a, "b": x.b, "v": x.v}

        def observation(self, x, step):
            return {"y": ipf.Normal(0, 1 if not on_numpy_path or step.index >= 0 else 2)}

        def expectations(self, x, step):
            return function(x)

    return Generated()


def outcome(seed, on_numpy_path, machine_code=False):
    source = programs.program(seed)
    function, columns = programs.compiled(source), programs.states(seed + 1, PARTICLES)
    try:
        dynamics, notice = trace(model_of(function, on_numpy_path))
    except ipf.ModelError as error:
        return "refused" if re.search(r"line \d|the limit is", str(error)) else pytest.fail(f"{error}\n{source}")
    if re.search(r"line \d+, it means something else for a single particle", notice or ""):
        return "warned"

    def recipe(dynamics, algebra):
        return [dynamics.sample("expectations", algebra, dynamics.state(algebra))]

    program = ModelProgram(dynamics, recipe, len(columns), width_of(dynamics.signature.expectations))
    ours = program(columns, PARTICLES, np.ones(4)) if machine_code else program.interpret(columns, np.ones(4), 0)
    np.testing.assert_allclose(ours, programs.in_plain_numpy(function, columns), 1e-9, 1e-9, err_msg=source)
    return "compiled" if dynamics.compiled else "NumPy path"


@pytest.mark.parametrize("seeds", [range(50), pytest.param(range(50, 2000), marks=pytest.mark.system)], ids=str)
@pytest.mark.parametrize("on_numpy_path", [False, True])
def test_no_generated_program_differs_from_numpy_in_silence(seeds, on_numpy_path):
    counts = collections.Counter(outcome(seed, on_numpy_path) for seed in seeds)
    print(counts)
    assert counts["NumPy path" if on_numpy_path else "compiled"] > (0.7 if on_numpy_path else 0.85) * len(seeds)


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 100), marks=pytest.mark.system)], ids=str)
def test_nor_does_its_machine_code(seeds):
    assert "compiled" in [outcome(seed, False, machine_code=True) for seed in seeds]
