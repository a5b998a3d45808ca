"""Compile the default method's kernels before anybody waits for them. Once on a machine is enough."""

import contextlib

import numpy as np

from islandpf.filters.local_run import LocalRun
from islandpf.filters.loop import Run
from islandpf.filters.orders import Rounds
from islandpf.filters.registry import configure
from islandpf.filters.thread_pool import ThreadPool
from islandpf.kernels import jit, weights
from islandpf.models.library.local_level import LocalLevel
from islandpf.models.signature import Signature, Variable
from islandpf.models.tracing import trace

_ROWS = 8


def centre() -> None:
    """Those of a coordinator."""
    if not jit.is_compiled("planning.plan_exchange"):
        signature = Signature((Variable("x"),), (Variable("y"),))
        run = Run(signature, configure(particles=2, islands=2, exchange="always"))
        rounds: Rounds = run.step(np.ones(signature.step_width), np.empty(len(run.columns)))
        next(rounds)
        with contextlib.suppress(StopIteration):
            rounds.send(np.ones((2, weights.MOMENTS + 2)))


def islands() -> None:
    """Those of a worker."""
    if not jit.is_compiled("sweep.keep"):
        local = LocalRun(trace(LocalLevel())[0], configure(particles=2, seed=0), ThreadPool(1))
        local.advance(np.ones((_ROWS, 4)), np.empty((_ROWS, len(local.run.columns))))
