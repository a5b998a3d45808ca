"""Compiled code against plain NumPy on one particle, which is how a model is meant to read."""

import numpy as np
import pytest

import islandpf as ipf
from islandpf.compiler.operations import ELEMENTWISE
from islandpf.compiler.values import lift, read
from islandpf.models.program import ModelProgram
from islandpf.models.tracing import trace

HOST = trace(ipf.load_model("local-level"))[0]
MATRIX = np.arange(12.0).reshape(3, 4) - 5
UFUNCS = [f for name in ELEMENTWISE if isinstance(f := getattr(np, name, None), np.ufunc)]


def in_place(s, v, g):
    def push(w):
        w += s

    w = v.copy()
    push(w)
    np.maximum(w, 0, out=w)
    w[1:3] = [g, s]
    w[w > 1] = 7
    w[0] *= 2
    return [w, v, (s > 0) + (g > 0), np.any(v > 1), np.all(v > -1), np.linalg.norm(v, 1), np.linalg.norm(v, 2)]


EXPRESSIONS = {
    "in place": in_place,
    "ufuncs": lambda s, v, g: [f(*(s, v[0])[: f.nin]) for f in UFUNCS],
    "composed": lambda s, v, g: [
        *(
            s**3,
            s**-2,
            abs(s) ** 0.5,
            2**s,
            np.hypot(s, g),
            np.logaddexp(s, g),
            np.log10(abs(s)),
            np.deg2rad(s),
        ),
        *(
            np.clip(s, -0.5, g),
            np.where((s > 0) & ~(v[1] >= 0.2) | (s < -1), s, g),
            np.round(s, 1),
            s.astype(int),
        ),
    ],
    "rearranged": lambda s, v, g: [
        *(
            np.roll(v, 1) - np.roll(v * s, -2),
            v[::-1][1:3],
            np.concatenate([v[:2], [s, g]]) * 2,
            v[[3, 0, 0]],
        ),
        *(np.stack([v, 2 * v], axis=1).T[1], np.diag(v)[2], v.reshape(2, 2).T.reshape(-1), np.tile(v[:2], 2)),
    ],
    "reduced": lambda s, v, g: [
        *(MATRIX @ v, v @ MATRIX.T * g, v / np.sum(v * v), np.mean(v), np.max(v), np.prod(v), np.cumsum(v)),
        *(
            np.linalg.norm(v),
            np.outer(v, v[:2]).sum(axis=0),
            (MATRIX * g) @ v,
            np.sum(MATRIX * g * v, axis=1),
        ),
    ],
    "looked up": lambda s, v, g: [ipf.lookup(MATRIX, 1.0 * (s > 0) + (s > 1)), ipf.lookup(v, 3.0 * (s > 0))],
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_both_paths_compute_what_numpy_does(name):
    expression, inputs, step_data = (
        EXPRESSIONS[name],
        np.random.default_rng(1).normal(size=(5, 777)),
        np.full(4, 0.7),
    )
    with np.errstate(all="ignore"):
        expected = np.array([np.hstack(expression(x[0], x[1:], step_data[1])) for x in inputs.T]).T

    def recipe(dynamics, algebra):
        values = read(algebra, "state", 0), read(algebra, "state", 1, (4,)), read(algebra, "given", 1)
        return [lift(algebra, value) for value in expression(*values)]

    program = ModelProgram(HOST, recipe, 5, len(expected))
    np.testing.assert_allclose(program(inputs, 777, step_data), expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(program.interpret(inputs, step_data, 0), expected, rtol=1e-10, atol=1e-12)
