"""A coordinator and workers as child processes."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from islandpf import machine
from islandpf.client.cluster import Cluster, KeyFile, read_key
from islandpf.errors import ClusterError
from islandpf.filters import warm_up
from islandpf.filters.thread_pool import MAX_THREADS
from islandpf.keywords import takes, whole
from islandpf.protocol.addresses import Address
from islandpf.protocol.keys import Key
from islandpf.protocol.link import Unreachable

MAX_LOCAL_WORKERS = 256

_IN_CHILD = "ISLANDPF_CHILD"
_START_UP = 120.0

ModelFiles = Sequence[str | os.PathLike[str]]


class ChildProcess:
    """An `islandpf` process that ends when this one does, however that happens: it watches its standard input."""

    def __init__(self, arguments: Sequence[str], key: Key | None) -> None:
        if _IN_CHILD in os.environ:
            raise ClusterError(
                'a model file started a cluster while a worker loaded it; put that under `if __name__ == "__main__":`'
            )
        self._folder = tempfile.TemporaryDirectory(prefix="islandpf-")
        self._log, key_file = Path(self._folder.name, "log"), Path(self._folder.name, "cluster.key")
        if key is not None:
            key.write(key_file)
        # -P keeps the user's own models.py or random.py, in the working folder, from shadowing a library.
        command = [
            sys.executable,
            "-P",
            "-m",
            "islandpf",
            *arguments,
            "--lifeline",
            *(["--key", str(key_file)] * bool(key)),
        ]
        path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), *_checkout()]))
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=os.environ | {_IN_CHILD: "1", "PYTHONPATH": path},
                start_new_session=True,  # Ctrl-C is for the parent, which then ends its children in order.
            )

    def exit_reason(self) -> str | None:
        """Why it has ended, if it has."""
        if self.process.poll() is None:
            return None
        errors = [line for line in self._log.read_text(errors="replace").splitlines() if line.startswith("error: ")]
        return (
            errors[-1].removeprefix("error: ") if errors else f"exit status {self.process.returncode}; check the memory"
        )

    def close(self) -> None:
        self.process.terminate()
        try:
            self.process.communicate(timeout=5)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.communicate()
        self._folder.cleanup()


def _checkout() -> list[str]:
    """Where islandpf is, if it was not installed."""
    root = Path(__file__).parents[2]
    return [str(root)] * (root / "pyproject.toml").exists()


def start_worker(coordinator: str, key: Key | None, threads: int, models: ModelFiles, memory: float) -> ChildProcess:
    files = [word for file in models for word in ("--models", os.fspath(file))]
    return ChildProcess(["worker", coordinator, "--threads", str(threads), "--memory", str(memory / 1e9), *files], key)


def free_address(host: str) -> str:
    """Known beforehand, it lets the workers start side by side with the coordinator."""
    with socket.socket() as probe:
        probe.bind((host, 0))
        return str(Address(host, probe.getsockname()[1]))


@contextlib.contextmanager
def starting(cluster: Cluster, workers: int) -> Iterator[None]:
    """Wait for the workers that the block starts; if they do not come, end what has been started."""
    try:
        yield
        deadline = time.monotonic() + _START_UP
        while _joined(cluster) < workers:
            cluster.check()
            if time.monotonic() > deadline:
                raise ClusterError(f"the workers did not join {cluster.address} in time; check that they can reach it")
            time.sleep(0.02)
    except BaseException:
        cluster.close()
        raise


def _joined(cluster: Cluster) -> int:
    try:
        return len(cluster.status().workers)
    except Unreachable:
        return -1


@takes()
def local_cluster(
    workers: int = 2, threads: int | None = None, models: ModelFiles = (), key: KeyFile = None
) -> Cluster:
    """A coordinator and worker processes on this machine, which end when the cluster is closed.

    `models` are the files of any models that run on the NumPy path.
    """
    workers = whole("workers", workers, 1, MAX_LOCAL_WORKERS)
    threads = whole("threads", max(machine.cores() // workers, 1) if threads is None else threads, 1, MAX_THREADS)
    secret, address = read_key(key), free_address("127.0.0.1")
    cluster, children = Cluster(address, secret, patience=10.0), list[ChildProcess]()

    def check() -> None:
        for child in children:
            if words := child.exit_reason():
                raise ClusterError(f"a process of the local cluster has ended: {words}")

    warm_up.islands()  # Once here, and not in every process at the same time.
    warm_up.centre()
    with starting(cluster, workers):
        cluster.check = check
        for number in range(1 + workers):
            child = (
                start_worker(address, secret, threads, models, machine.memory() / workers)
                if number
                else ChildProcess(["coordinator", "--bind", address], secret)
            )
            children.append(cluster.cleanup.enter_context(contextlib.closing(child)))
    return cluster
