"""The bootstrap filter beside other libraries', resampling at every step."""

import functools

import numpy as np

import islandpf as ipf
from benchmarks.harness import Peer, check_agreement, in_turns, median, table, timed
from islandpf.filters.registry import METHODS

MILLION = 10**6


class Population(ipf.Model):
    """Ricker's model of a log-population, as a user would write it."""

    growth: float = 0.3

    def initial(self):
        return {"x": ipf.Normal(0.0, 0.5)}

    def transition(self, x, step):
        return {"x": ipf.Normal(x.x + self.growth * (1 - np.exp(x.x)), 0.2)}

    def observation(self, x, step):
        return {"y": ipf.Normal(np.exp(x.x), 0.3)}


def ours(model, y, seed, **settings):
    return timed(model, y, seed=seed, **{"particles": MILLION, "resample_below": 1, "threads": 1} | settings)


def _each(answers, y, particles=MILLION):
    """Nanoseconds for a particle and a step."""
    return 1e9 * median(answers) / len(y) / particles


def against_peers():
    rows = []
    with Peer("particles") as particles, Peer("smcx") as smcx:
        for name in ("volatility", "cauchy", "range-only", "a user's own"):
            model = Population() if name == "a user's own" else name
            y = ipf.simulate(model, 100 if name == "volatility" else 40, seed=1)["y"]

            def theirs(peer, name, seed, y=y):
                return peer(model=name, y=y, particles=MILLION, seed=seed)

            own = "particles, with a Cauchy law by hand" if name == "range-only" else "particles"
            contestants = {1: functools.partial(ours, model, y), own: functools.partial(theirs, particles, name)}
            if name == "volatility":
                contestants |= {
                    2: functools.partial(ours, model, y, threads=2),
                    "smcx": functools.partial(theirs, smcx, name),
                }
            if name == "cauchy":
                contestants["particles, with a Cauchy law by hand"] = functools.partial(
                    theirs, particles, "cauchy, by hand"
                )
            answers = in_turns(contestants)
            for threads, peer in [(1, peer) for peer in answers if peer not in (1, 2)] + [(2, own)] * (2 in answers):
                us, them = _each(answers[threads], y), _each(answers[peer], y)
                agreement = check_agreement(answers[threads], answers[peer])
                ours_best, best = (min(answer["seconds"] for answer in answers[who]) for who in (threads, peer))
                ratios = f"{them / us:.1f}", f"{best / ours_best:.1f}"
                rows.append([name, threads, f"{us:.2f}", peer, f"{them:.1f}", *ratios, agreement])
    table(["model", "threads", "ns", "peer", "its ns", "ratio of medians", "of fastest turns", "log-likelihoods"], rows)


def schemes():
    y, names = ipf.simulate("volatility", 100, seed=1)["y"], list(METHODS)[:10]
    answers = in_turns({name: functools.partial(ours, "volatility", y, method=name) for name in names})
    base = _each(answers["systematic"], y)
    rows = [[name, f"{_each(answers[name], y):.2f}", f"{_each(answers[name], y) / base:.2f}"] for name in names]
    table(["method", "ns", "time beside systematic's"], rows)


def small():
    y = ipf.simulate("volatility", 1000, seed=1)["y"]
    cases = {
        "1,000 particles": {"particles": 1000},
        "1 particle": {"particles": 1},
        "500 on one island": {"particles": 500},
        "20 islands of 25": {"particles": 500, "islands": 20},
        "the same, exchanged at every step": {"particles": 500, "islands": 20, "exchange": "always"},
    }
    with Peer("particles") as particles:
        contestants = {name: functools.partial(ours, "volatility", y, **settings) for name, settings in cases.items()}
        answers = in_turns(
            contestants | {"peer": lambda s: particles(model="volatility", y=y, particles=1000, seed=s)}, 25
        )
    check_agreement(answers["1,000 particles"], answers["peer"])
    peer = 1e6 * median(answers["peer"]) / len(y)
    rows = [[name, f"{1e6 * median(answers[name]) / len(y):.1f}", ""] for name in cases]
    rows[0][-1] = f"{median(answers['peer']) / median(answers['1,000 particles']):.1f} (it takes {peer:.0f} µs)"
    table(["filter", "µs for a step", "ratio to particles"], rows)
