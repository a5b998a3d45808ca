"""The exact samplers beside NumPy's, with arguments that differ between particles as they do in a filter."""

import time

import numpy as np

from benchmarks.harness import in_turns, median, table
from islandpf.compiler.program import Program
from islandpf.compiler.values import apply, draw, read

COUNT, REPEATS = 16_384, 20
MEANS = (0.1, 1, 10, 16, 30, 100, 1e3, 1e6)


def clocked(function):
    def turn(seed):
        started = time.perf_counter()
        for repeat in range(REPEATS):
            function(seed * REPEATS + repeat)
        return {"seconds": (time.perf_counter() - started) / REPEATS / COUNT}

    return turn


def beside_numpy(name, mean, rng):
    """Ours is a model's compiled code, so it includes the uniform draw and the copies in and out."""
    means = mean * rng.uniform(0.9, 1.1, COUNT)
    arguments = [np.ceil(20 * means), means / np.ceil(20 * means)] if name == "binomial" else [means]

    def body(algebra):
        return [apply(name, *(read(algebra, "state", row) for row in range(len(arguments))), draw(algebra, "uniform"))]

    program, inputs = Program(body, len(arguments), 1, 4, True, lambda count: count), np.array(arguments)
    theirs = getattr(rng, "standard_gamma" if name == "gamma" else name)
    arguments[0] = arguments[0].astype(int) if name == "binomial" else arguments[0]
    contestants = {"ours": lambda key: program(inputs, COUNT, np.ones(4), key), "NumPy": lambda _: theirs(*arguments)}
    answers = in_turns({who: clocked(function) for who, function in contestants.items()}, 9)
    ours, numpys = (1e9 * median(turns) for turns in answers.values())
    return f"{ours:.1f} ({numpys / ours:.1f})"


def run():
    rng, names = np.random.default_rng(1), ("binomial", "poisson", "gamma")
    print("Nanoseconds for a draw, and how many times quicker than NumPy that is.\n")
    table(
        ["mean", *(f"{mean:g}" for mean in MEANS)],
        [[name, *(beside_numpy(name, m, rng) for m in MEANS)] for name in names],
    )
