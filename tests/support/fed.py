"""A live stream for faults to strike, in each family of exchange."""

import random
import threading

import pytest

from tests.support.processes import command, until

FAMILIES = {
    "double": {"method": "bootstrap", "exchange": "always"},
    "branching": {"method": "branching-combined"},
    "ahead": {"islands": 100},  # So small that they are exchanged now and then, and go back.
}
families = pytest.mark.parametrize("family", FAMILIES)


def flags(settings):
    return [word for name, value in settings.items() for word in (f"--{name}", value)]


class Fed:
    """A `submit -` that is fed a few lines at a time, or without pause."""

    def __init__(self, site, family, **settings):
        self.site, self.sent, self.rows = site, ["y\n"], []
        self.options = flags(
            {"model": "cauchy", "particles": 40_000, "islands": 8, "seed": 1} | FAMILIES[family] | settings
        )
        self.process, self._noise = site.submit(*self.options, "--stream", "fed"), random.Random(1)
        self.process.stdin.write(self.sent[0])
        self._reader = threading.Thread(target=self.rows.extend, args=(self.process.stdout,))
        self._reader.start()

    def send(self, count):
        self.sent += (lines := [f"{self._noise.gauss(0, 2)}\n" for _ in range(count)])
        self.process.stdin.write("".join(lines))

    def caught_up(self, but=0):
        until(lambda: len(self.rows) >= len(self.sent) - but or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.log.read_text()

    def during(self, fault):
        """Let the fault strike while rows are under way."""
        self.send(300)
        self.caught_up(but=299)
        fault()

    def placement(self):
        return until(self.site.status).streams[0].placement

    def assert_undisturbed(self):
        self.process.stdin.close()
        assert self.process.wait(120) == 0, self.process.log.read_text()
        self._reader.join()
        expected = command("run", "-", *self.options, input="".join(self.sent)).stdout
        assert len(self.rows) == len(self.sent)
        assert "".join(self.rows) == expected
        assert command("results", "fed", "--to", self.site.address).stdout == expected
