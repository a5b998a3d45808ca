"""Runs other than the headline's: few particles, quantiles, the Kalman filter, and a row at a time."""

import functools
import time

import numpy as np

import islandpf as ipf
from benchmarks.harness import Peer, in_turns, median, table, timed


def _ratio(title, ours, base, unit, scale):
    return [title, f"{scale * ours:.1f} {unit}", f"{scale * base:.1f} {unit}", f"{ours / base:.2f}"]


def _small():
    y, sizes = ipf.simulate("volatility", 20_000, seed=1)["y"], {256: 20_000, 10**6: 100}

    def run(particles, seed):
        return timed("volatility", y[: sizes[particles]], particles=particles, threads=1, seed=seed)

    answers = in_turns({particles: functools.partial(run, particles) for particles in sizes}, 9)
    costs = [median(answers[particles]) / particles / rows for particles, rows in sizes.items()]
    return [_ratio("a particle of 256, beside one of a million", *costs, "ns", 1e9)]


def _quantiles():
    y, rows = ipf.simulate("volatility", 500, seed=1)["y"], []
    for particles, count in (10**5, 500), (10**6, 100):

        def run(levels, seed, particles=particles, count=count):
            return timed("volatility", y[:count], particles=particles, quantiles=levels, threads=1, seed=seed)

        answers = in_turns({levels: functools.partial(run, levels) for levels in [(0.05, 0.5, 0.95), ()]}, 9)
        costs = [median(own) / particles / count for own in answers.values()]
        rows.append(_ratio(f"three quantiles of {particles:,} particles, beside none", *costs, "ns", 1e9))
    return rows


def _kalman():
    rng, rows, count = np.random.default_rng(1), [], 20_000
    a = 0.9 * np.linalg.qr(rng.normal(size=(12, 12)))[0]
    twelve = {"a": a, "q": np.eye(12), "h": rng.normal(size=(4, 12)), "r": np.eye(4)}
    wide = ipf.load_model("linear-gaussian", twelve | {"start_mean": np.zeros(12), "start_cov": 1})
    twelve |= {"mean": np.zeros(12), "cov": np.eye(12)}
    level = {"a": [[1]], "q": [[1469.1]], "h": [[1]], "r": [[15099]], "mean": [1000], "cov": [[1e5]]}
    y = rng.normal(0, 5, (count, 4))
    cases = {
        "1 state": ("local-level", level, ipf.simulate("local-level", count, seed=1)["y"][:, None]),
        "12 states": (wide, twelve, y),
        "12 states, a fifth of the data missing": (wide, twelve, np.where(rng.random(y.shape) < 0.2, np.nan, y)),
    }
    with Peer("statsmodels") as peer:
        for title, (model, matrices, data) in cases.items():
            answers = in_turns(
                {
                    "ours": lambda seed, model=model, data=data: timed(model, data, method="kalman"),
                    "theirs": lambda seed, matrices=matrices, data=data: peer(y=data, **matrices),
                }
            )
            np.testing.assert_allclose(*(median(own, "loglik") for own in answers.values()), rtol=1e-8)
            costs = [median(own) / count for own in answers.values()]
            rows.append(_ratio(f"a row of `kalman` with {title}, beside statsmodels", *costs, "µs", 1e6))
    return rows


def _update():
    y, settings = ipf.simulate("volatility", 5000, seed=1)["y"], {"particles": 1000, "threads": 1}

    def singly(seed):
        with ipf.Filter("volatility", seed=seed, **settings) as stream:
            numbers, started = y.tolist(), time.perf_counter()
            for number in numbers:
                stream.update(number)
            return {"seconds": time.perf_counter() - started, "step": stream.summary()["seconds"]}

    answers = in_turns({"singly": singly, "whole": lambda seed: timed("volatility", y, seed=seed, **settings)}, 15)
    update, step, ahead = (
        median(answers[name], figure) / len(y)
        for name, figure in [("singly", "seconds"), ("singly", "step"), ("whole", "seconds")]
    )
    return [
        _ratio("`update` of 1,000 particles, beside the one step that it takes", update, step, "µs", 1e6),
        _ratio("the same, beside a row of a recorded series", update, ahead, "µs", 1e6),
    ]


def run():
    table(["", "time", "beside", "ratio"], [row for part in (_small, _quantiles, _kalman, _update) for row in part()])
