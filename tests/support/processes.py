"""Real islandpf processes, started as users start them."""

import contextlib
import io
import signal
import subprocess
import sys
import time
from unittest import mock

import islandpf as ipf
from islandpf import cli
from islandpf.client.launch import free_address

ISLANDPF = [sys.executable, "-m", "islandpf"]


def islandpf(*arguments, prefix=(), **options):
    """Run a command to its end."""
    words = [*prefix, *ISLANDPF, *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=200, check=False, **options)
    assert "Traceback" not in done.stderr
    return done


def command(*arguments, input=""):
    """Run a command in this process, which saves a second where nothing about processes is being tested."""
    out, err = io.StringIO(), io.StringIO()
    stdin = io.TextIOWrapper(io.BytesIO(input.encode()))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), mock.patch("sys.stdin", stdin):
        status = cli.execute([str(argument) for argument in arguments])
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue())


def until(condition, seconds=90):
    """The condition's value, once it is true."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


class Site:
    """A coordinator and workers that a test may harm. Closing it ends them all."""

    def __init__(self, folder, key=None, state=False, timeout=10):
        self.folder, self.address, self.key = folder, free_address("127.0.0.1"), key
        self.keyed = ["--key", key] if key else []
        self._options = ["--timeout", timeout, *(["--state", folder / "state"] if state else [])]
        self._started, self.workers, self.coordinator = [], [], None
        self.cluster = ipf.Cluster(self.address, key, patience=120)

    def start(self, *arguments, prefix=(), program=None, **options):
        path = self.folder / f"{arguments[0]}-{len(self._started)}.log"
        with path.open("w") as log:
            process = subprocess.Popen(
                [*prefix, *(program or ISLANDPF), *map(str, arguments)], stderr=log, text=True, **options
            )
        process.log = path
        self._started.append(process)
        return process

    def start_coordinator(self):
        self.coordinator = self.start("coordinator", "--bind", self.address, *self._options, *self.keyed)

    def start_worker(self, *options):
        self.workers.append(self.start("worker", self.address, "--threads", 1, *self.keyed, *options))
        return self.workers[-1]

    def up(self, workers):
        self.start_coordinator()
        for _ in range(workers):
            self.start_worker()
        return self.joined()

    def status(self):
        with contextlib.suppress(ipf.ClusterError):
            return self.cluster.status()

    def joined(self):
        pids = {str(worker.pid) for worker in self.workers}
        until(lambda: (s := self.status()) and {w.name.rpartition("-")[2] for w in s.workers} == pids)
        return self

    def kill(self, process):
        process.kill()
        process.wait()
        if process in self.workers:
            self.workers.remove(process)

    def submit(self, *arguments):
        """A `submit -` whose pipes the test holds."""
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 1}
        return self.start("submit", "-", "--to", self.address, *self.keyed, *arguments, **options)

    def close(self):
        self.cluster.close()
        for process in self._started:
            process.send_signal(signal.SIGCONT)
            self.kill(process)
            for pipe in filter(None, (process.stdin, process.stdout)):
                with contextlib.suppress(OSError):
                    pipe.close()
        for process in self._started:
            assert "Traceback" not in process.log.read_text()
