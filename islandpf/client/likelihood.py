"""A series' log-likelihood as a function of a model's parameters, which is what `inference` is handed."""

import contextlib
import secrets
import threading
from collections.abc import Sequence

import msgspec

from islandpf.arrays import Floats
from islandpf.client.cluster import Cluster
from islandpf.errors import ModelError
from islandpf.filters.clock import Clock
from islandpf.filters.local_run import log_likelihood
from islandpf.filters.settings import Settings
from islandpf.filters.thread_pool import ThreadPool
from islandpf.models.dynamics import Dynamics, PythonDynamics
from islandpf.models.model import Model
from islandpf.models.tracing import retrace
from islandpf.protocol import messages as m
from islandpf.protocol.job import Job
from islandpf.protocol.link import Link


class FilterLikelihood:
    """Runs one filter for each call, here or on a worker, with the same result. Threads may share it."""

    def __init__(
        self,
        model: Model,
        dynamics: Dynamics,
        names: Sequence[str],
        rows: Floats,
        settings: Settings,
        cluster: Cluster | None,
    ) -> None:
        self._settings, self._model, self._names, self._rows, self._cluster = settings, model, names, rows, cluster
        self._first = dynamics
        self._step_table = Clock.starting(settings.start_time).ahead(self._first.signature, rows, limit=len(rows))
        self._thread_pool, self._own, self._links = ThreadPool(1), threading.local(), contextlib.ExitStack()

    def __call__(self, values: Sequence[float], particles: int, seed: int) -> float:
        model = self._model.replace(**dict(zip(self._names, values, strict=True)))
        signature = self._first.signature
        settings = msgspec.structs.replace(self._settings, particles=particles, seed=seed)
        dynamics = retrace(model) if self._first.compiled else PythonDynamics(model, signature)
        if dynamics.signature != signature:
            raise ModelError(
                "the model's states or observations change with a parameter; leave that one out of the fit"
            )
        if self._cluster is None:
            return log_likelihood(dynamics, settings, self._step_table, self._thread_pool)
        if not hasattr(self._own, "link"):
            self._own.link = self._links.enter_context(contextlib.closing(self._cluster.link()))
        link: Link = self._own.link
        request = m.Evaluate(ticket=secrets.randbits(63), job=Job.of(model, dynamics, settings), rows=self._rows)
        return link.ask(request, m.Evaluated, dynamics.tables).loglik

    def close(self) -> None:
        self._links.close()
