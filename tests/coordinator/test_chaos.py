"""Random faults at the worst moments change no bit. Set FAULTS in the environment for a long run of each family."""

import contextlib
import os
import random
import signal
import time
from collections import Counter

import pytest

from islandpf.protocol import messages as m
from tests.support.fed import Fed, families
from tests.support.forked import ForkedSite

PARTICLES = 800_000
"""Their checkpoint is 13 pieces."""


class Chaos:
    def __init__(self, site, fed, dice):
        self.site, self.fed, self.dice, self.link = site, fed, dice, site.cluster.link()
        self.faults = [self.replace_worker, self.freeze, self.join_or_leave, self.lose_all, self.restart_coordinator]

    def replace_worker(self):
        self.site.kill(self.dice.choice(self.site.workers))
        self.site.start_worker()

    def freeze(self):
        """For less than the timeout, or for more."""
        (process := self.dice.choice([*self.site.workers, self.site.coordinator])).send_signal(signal.SIGSTOP)
        time.sleep(self.dice.uniform(0.1, 1.6))
        process.send_signal(signal.SIGCONT)

    def join_or_leave(self):
        if len(self.site.workers) < 3:
            self.site.start_worker()
        else:
            self.site.workers.pop(0).send_signal(signal.SIGTERM)

    def lose_all(self):
        for worker in list(self.site.workers):
            self.site.kill(worker)
            self.site.start_worker()

    def restart_coordinator(self):
        self.site.kill(self.site.coordinator)
        self.site.start_coordinator()

    def doings(self):
        """What the stream is seen to do from each look to the next. It always has rows waiting."""
        before, deadline = None, time.monotonic() + 120
        while time.monotonic() < deadline:
            assert self.fed.process.poll() is None, self.fed.process.log.read_text()
            if len(self.fed.sent) - len(self.fed.rows) < 100:
                self.fed.send(300)
            for now in self.link.ask(m.Inquire(), m.Status).streams:
                if before and now.steps > before.steps:
                    yield "order"
                elif before and now.traffic.upkeep_bytes > before.traffic.upkeep_bytes + 500_000:
                    yield "save" if any((self.site.folder / "state").glob("*.draft")) else "load"
                before = now
            time.sleep(0.002)
        pytest.fail("the stream is stuck")

    def wait_for(self, moment):
        """Return the moment that came. A load follows most faults; if this is none, an order takes its place."""
        doings = self.doings()
        doing = next(doing for doing in doings if doing in ("order", "load" if moment == "load" else ""))
        if moment == "save":
            return next(doing for doing in doings if doing == "save")
        time.sleep(self.dice.uniform(0, 0.05) * (doing == "order"))
        return doing


@pytest.mark.system
@pytest.mark.timeout(7200)
@families
def test_chaos(tmp_path, family):
    dice, struck, count = random.Random(family), Counter(), int(os.environ.get("FAULTS", 12))
    with contextlib.closing(ForkedSite(tmp_path, state=True, timeout=1)) as site:
        fed = Fed(site.up(2), family, particles=PARTICLES, **{"islands": 4000} if family == "ahead" else {})
        chaos = Chaos(site, fed, dice)
        while struck.total() < count or len(struck) < 3:
            struck[chaos.wait_for(dice.choice(["order", "save", "load", "load"]))] += 1
            dice.choice(chaos.faults)()
        fed.assert_undisturbed()
        print(f"{dict(struck)} over {len(fed.rows):,} rows, {site.status().streams[0].traffic}")
