"""Coordinators and workers that start at once, since they are forked from a process that has loaded the kernels."""

import multiprocessing
import os
import sys

from tests.support.processes import Site


def _serve(arguments, log):
    from islandpf import cli
    from islandpf.coordinator import stream

    stream._PACE, stream._LEAST_BETWEEN = 4, 0.1  # Many more checkpoints for a fault to strike.
    with open(log, "w") as file:
        os.dup2(file.fileno(), 2)
    sys.argv[1:] = arguments
    cli.main()


class Forked:
    """As much of a `Popen` as a `Site` uses."""

    stdin = stdout = None

    def __init__(self, arguments, log):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["tests.support.warmed"])
        log.touch()
        self.log, self._process = log, context.Process(target=_serve, args=(arguments, log))
        self._process.start()
        self.pid, self._ended = self._process.pid, False

    def send_signal(self, number):
        if not self._ended and self._process.is_alive():
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(9)

    def wait(self):
        if not self._ended:
            self._process.join()
            self._process.close()
            self._ended = True


class ForkedSite(Site):
    def start(self, *arguments, **options):
        if arguments[0] == "submit":
            return super().start(*arguments, **options)
        log = self.folder / f"{arguments[0]}-{len(self._started)}.log"
        self._started.append(Forked(list(map(str, arguments)), log))
        return self._started[-1]
