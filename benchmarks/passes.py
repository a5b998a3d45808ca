"""Where a step's time goes: each pass of the sweep by itself, on one island of the volatility model."""

import timeit

import numba
import numpy as np

import islandpf as ipf
from benchmarks.harness import table
from benchmarks.speed import MILLION, ours
from islandpf.filters import recipes
from islandpf.kernels import bits, blocks, jit, resampling, selection, weights
from islandpf.models.tracing import trace

SIZE = 15_360


def _timer(function, *arguments):
    """Gives the fastest of many calls, in nanoseconds for a particle."""
    compiled = numba.njit(**jit.OPTIONS)(function)
    return lambda: 1e9 * min(timeit.repeat(lambda: compiled(*arguments), number=1, repeat=300)) / SIZE


def _noise(layout, work):
    for first in range(0, SIZE, 512):
        bits.call_address(layout[blocks.DRAW_NORMALS], work.ctypes.data, 1, 0, first, 512)


def _model(layout, work, shared, step_data, cloud):
    blocks.prepare(layout, work, shared, step_data)
    for first in range(0, SIZE, 512):
        start = blocks.run_block(layout, work, shared, cloud, first, 512, 1)
        blocks.copy(work[start][:512], cloud[0][first:])


def _weigh(cloud, linear, report):
    peak = weights.peak_of(cloud[1])
    weights.exponentiate(cloud[1], peak, linear)
    weights.summarise(cloud, linear, peak, report)


def _resample(cloud, linear, plan, scratch):
    selection.select(cloud, linear, plan, 1, scratch)


def run():
    space = recipes.bootstrap(trace(ipf.load_model("volatility"))[0], 0)[1].workspace()
    cloud, linear = 0.5 * np.random.default_rng(1).normal(size=(2, SIZE)), np.empty(SIZE)
    plan = np.array([selection.RESAMPLE + resampling.SYSTEMATIC, 0, 0, SIZE, 0], float)
    _timer(_weigh, cloud, linear, np.empty(6))()
    plan[selection.SHIFT] = np.log(SIZE / linear.sum())
    y = ipf.simulate("volatility", 100, seed=1)["y"]
    timers = [
        _timer(_noise, space.layout, space.work),
        _timer(_model, space.layout, space.work, space.shared, np.ones(4), cloud.copy()),
        _timer(_weigh, cloud, linear, np.empty(6)),
        _timer(_resample, cloud.copy(), linear, plan, resampling.Scratch.holding(SIZE)),
        lambda: 1e9 * ours("volatility", y, 1)["seconds"] / MILLION / len(y),
    ]
    noise, model, weigh, resample, whole = np.min([[timer() for timer in timers] for _ in range(12)], axis=0)
    model -= noise
    passes = {
        "a normal draw": noise,
        "the model, with the copies in and out": model,
        "weights and moments": weigh,
        "resampling": resample,
        "the rest: memory, Python and set-up": whole - noise - model - weigh - resample,
        "a whole step of a million particles, at its fastest": whole,
    }
    table(["pass", "ns"], [[name, f"{cost:.2f}"] for name, cost in passes.items()])
