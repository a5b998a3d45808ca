"""The data's log-likelihood as a function of a model's parameters, which is what `inference` is handed."""

import contextlib
import secrets
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import msgspec
import numpy as np

from islandpf import machine
from islandpf.arrays import Floats
from islandpf.client.cluster import Cluster
from islandpf.client.problem import Problem
from islandpf.client.series import on_workers
from islandpf.errors import ClusterError
from islandpf.filters.clock import step_table_of
from islandpf.filters.registry import METHODS, configure
from islandpf.filters.thread_pool import ThreadPool
from islandpf.filters.whole_series import Search, iterate, log_likelihood
from islandpf.keywords import whole
from islandpf.models.dynamics import Dynamics, PythonDynamics
from islandpf.models.step import INPUTS
from islandpf.protocol import messages as m
from islandpf.protocol.job import Job
from islandpf.protocol.link import Link


class FilterLikelihood:
    """Runs one filter for each call, here or on a worker, with the same result. Threads may share it.

    With dynamics that take the parameters as inputs, it need not trace the model at each call, and it can `iterate`.
    """

    def __init__(self, problem: Problem, cluster: Cluster | None, varied: Dynamics | None) -> None:
        self._problem, self._cluster, self._varied = problem, cluster, varied
        self._thread_pool, self._own, self._links = ThreadPool(1), threading.local(), contextlib.ExitStack()
        self._step_table = self._steps_for(problem.dynamics, problem.rows)
        self._by_inputs = (
            varied if varied and varied.compiled and not METHODS[problem.settings.method].localised else None
        )

    def _steps_for(self, dynamics: Dynamics, rows: Floats) -> Floats:
        return step_table_of(dynamics.signature, rows, self._problem.lengths, self._problem.settings.start_time)

    def __call__(self, values: Sequence[float], particles: int, seed: int) -> float:
        problem, step_table = self._problem, self._step_table
        settings = msgspec.structs.replace(problem.settings, particles=particles, seed=seed)
        model = problem.model if self._by_inputs else problem.model_at(values)
        dynamics = self._by_inputs or problem.dynamics_of(model)
        if self._cluster is not None:
            rows = problem.with_inputs(values) if self._by_inputs else problem.rows
            return self._ask(Job.of(model, dynamics, settings), dynamics, rows, None).loglik
        if self._by_inputs:
            step_table = np.insert(step_table, [INPUTS] * len(values), values, axis=1)
        return log_likelihood(dynamics, settings, step_table, self._thread_pool)

    def iterate(self, swarm: Floats, sds: Floats, seed: int) -> Floats:
        problem, dynamics, own = self._problem, self._varied, self._problem.settings
        assert dynamics is not None
        settings = configure(
            particles=len(swarm), seed=seed, start_time=own.start_time, resample_below=own.resample_below
        )
        search = Search(problem.slots, tuple((p.low, p.high) for p in problem.parameters), swarm, sds)
        rows = problem.with_inputs(sds[0])
        if self._cluster is None:
            return iterate(dynamics, settings, self._steps_for(dynamics, rows), search, self._thread_pool)
        named = dynamics if dynamics.compiled else PythonDynamics(problem.model, dynamics.signature)
        return np.asarray(self._ask(Job.of(problem.model, named, settings), dynamics, rows, search).outcome)

    def _ask(self, job: Job, dynamics: Dynamics, rows: Floats, search: Search | None) -> m.Evaluated:
        assert self._cluster is not None
        if not hasattr(self._own, "link"):
            self._own.link = self._links.enter_context(contextlib.closing(self._cluster.link()))
        link: Link = self._own.link
        lengths = self._problem.lengths
        request = m.Evaluate(ticket=secrets.randbits(63), job=job, rows=rows, lengths=lengths, search=search)
        answer = link.ask(request, m.Evaluated, dynamics.tables)
        if answer.outcome is None and (search is not None or len(lengths) > 1):
            raise ClusterError(f"a coordinator of islandpf {m.FIRST_RELEASE} knows neither mle nor --by; upgrade it")
        return answer

    def close(self) -> None:
        self._links.close()


@contextlib.contextmanager
def evaluating(
    problem: Problem,
    varied: Dynamics | None,
    at_once: int,
    workers: int | None,
    cluster: Cluster | None,
    threads: int | None,
) -> Iterator[tuple[FilterLikelihood, ThreadPoolExecutor]]:
    """The likelihood, and threads to call it in. On a cluster they only wait, so there are `at_once` of them."""
    with (
        on_workers(
            workers, [problem.model], {"cluster": cluster, "threads": threads}, bool(varied and not varied.compiled)
        ) as cluster,
        contextlib.closing(FilterLikelihood(problem, cluster, varied)) as likelihood,
        ThreadPoolExecutor(at_once if cluster else whole("threads", threads or machine.cores(), 1, 1024)) as pool,
    ):
        yield likelihood, pool
