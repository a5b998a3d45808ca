"""Workers placed by Dask, and so by whatever places Dask's: SLURM, Kubernetes, SSH."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from islandpf import machine
from islandpf.client.cluster import Cluster, KeyFile, read_key
from islandpf.client.launch import ChildProcess, ModelFiles, free_address, start_worker, starting
from islandpf.errors import ClusterError, InputError
from islandpf.keywords import takes
from islandpf.protocol.addresses import Address
from islandpf.protocol.keys import Key

try:
    from distributed import WorkerPlugin
except ImportError:
    raise InputError("dask_cluster needs Dask; install islandpf with the extra [dask]") from None


class _WorkerLauncher(WorkerPlugin):  # type: ignore[misc]
    """Keeps one of our workers beside a Dask worker. Dask also sets it up on workers that come later."""

    def __init__(self, coordinator: str, key: Key | None, models: ModelFiles) -> None:
        self._coordinator, self._key, self._models = coordinator, key, models

    def setup(self, worker: Any) -> None:
        memory = min(worker.memory_manager.memory_limit or math.inf, machine.memory())
        self.child = start_worker(self._coordinator, self._key, worker.state.nthreads, self._models, memory)

    def teardown(self, worker: Any) -> None:
        self.child.close()


def _exit_reason(name: str, dask_worker: Any) -> str | None:
    return dask_worker.plugins[name].child.exit_reason() if name in dask_worker.plugins else None


@contextlib.contextmanager
def _registered(client: Any, launcher: _WorkerLauncher, name: str) -> Iterator[None]:
    client.register_plugin(launcher, name=name)
    try:
        yield
    finally:
        if client.status == "running":
            client.unregister_worker_plugin(name)


@takes()
def dask_cluster(client: Any, coordinator: str | None = None, key: KeyFile = None, models: ModelFiles = ()) -> Cluster:
    """One worker on each of a Dask client's workers, until the cluster is closed.

    Unless the address of a running `coordinator` is given, one starts on this machine, with a fresh key.
    The key reaches the workers over Dask's own connections.
    """
    secret = read_key(key) or (None if coordinator else Key.generate())
    scheduler = urlsplit(client.scheduler.address)
    own_host = Address(scheduler.hostname or "", 1).own_host() if scheduler.scheme != "inproc" else "127.0.0.1"
    address = coordinator or free_address(own_host)
    cluster, name = Cluster(address, secret), f"islandpf-{Key.generate().public.hex()[:12]}"

    def check() -> None:
        ended = list(client.run(_exit_reason, name).values())
        if ended and all(ended):
            raise ClusterError(f"the workers on Dask have ended: {ended[0]}")

    with starting(cluster, len(client.nthreads())):
        if coordinator is None:
            cluster.cleanup.enter_context(contextlib.closing(ChildProcess(["coordinator", "--bind", address], secret)))
        cluster.cleanup.enter_context(_registered(client, _WorkerLauncher(address, secret, models), name))
        cluster.check = check
    return cluster
