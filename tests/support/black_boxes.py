"""Models that cannot be traced. The shared cluster's workers are given this file."""

import contextlib
import os
import sys
import threading
import time

import numpy as np

import islandpf as ipf


class Simulator(ipf.Model):
    """The default local level model, with a transition that samples for itself."""

    level_sd: float = 1469.1**0.5

    def initial(self):
        return {"level": ipf.Normal(1000.0, 1e5**0.5)}

    def transition(self, x, step):
        return {"level": step.rng.normal(x.level, self.level_sd)}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.level, 15099**0.5)}


class Quitter(Simulator):
    def transition(self, x, step):
        if step.index == 3:
            sys.exit("had enough")
        return super().transition(x, step)


class Slow(Simulator):
    """Takes `seconds` for each island and step, times what its process has in SLOWNESS."""

    seconds: float = 0.002

    def transition(self, x, step):
        time.sleep(self.seconds * float(os.environ.get("SLOWNESS", 1)) * (np.size(x.level) != 211))
        return super().transition(x, step)


class Crasher(Simulator):
    def transition(self, x, step):
        if step.index == 3:
            os._exit(1)
        return super().transition(x, step)


class Endless(Simulator):
    """Its fourth row never ends: it spins in Python, or is `asleep` in a single call."""

    asleep: bool = False

    def transition(self, x, step):
        while step.index == 3:
            with contextlib.suppress(Exception):
                time.sleep(1e6) if self.asleep else sum(range(100))
        return super().transition(x, step)


class Solitary(Simulator):
    """Fails if two threads are in it at once."""

    seconds: float = 0.0
    _inside = threading.Lock()

    def transition(self, x, step):
        assert self._inside.acquire(blocking=False)
        time.sleep(self.seconds)
        self._inside.release()
        return super().transition(x, step)


class Ring(ipf.Model):
    """Lorenz 96 in code that takes plain arrays."""

    size: int = 100

    def initial(self):
        return {"x": ipf.Normal(np.arange(self.size) == 0, 0.001**0.5)}

    def transition(self, x, step):
        def slope(v):
            return (np.roll(v, -1, axis=0) - np.roll(v, 2, axis=0)) * np.roll(v, 1, axis=0) - v + 8

        a = slope(v := np.asarray(x.x, float))
        b = slope(v + 0.025 * a)
        c = slope(v + 0.025 * b)
        return {"x": v + 0.05 / 6 * (a + 2 * b + 2 * c + slope(v + 0.05 * c))}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.x, 1.0)}
