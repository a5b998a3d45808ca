"""Smoothing, iterated filtering and localisation."""

import contextlib
import time

import numpy as np

import islandpf as ipf
from benchmarks.harness import ROOT, Peer, check_agreement, in_turns, median, table, timed
from examples import consett, dacca
from islandpf.experiments.runner import moments, twin

DACCA_BOUNDS = {"sigma": (0, None), "log_beta": (None, None), "omega": (0, None)}


def smoothing():
    y, settings = ipf.simulate("volatility", 1000, seed=1)["y"], {"particles": 10_000, "threads": 1}

    def ours(seed, **wishes):
        answer = timed("volatility", y, seed=seed, **settings, **wishes)
        return answer | {"level": wishes and answer["result"].smoothed.mean["h"][:100].mean()}

    with Peer("particles") as particles:
        answers = in_turns(
            {
                "the filter alone": ours,
                "with 100 paths": lambda seed: ours(seed, smooth=True, trajectories=100),
                "with 1,000 paths, the default": lambda seed: ours(seed, smooth=True),
                "`particles`, with 100 paths by MCMC": lambda seed: particles(
                    model="volatility", y=y, particles=10_000, seed=seed, paths=100
                ),
            },
            9,
        )
    alone, hundred, _, theirs = answers.values()
    rows = [[name, f"{1e3 * median(own):.0f}", f"{median(own) / median(alone):.1f}"] for name, own in answers.items()]
    table(["1,000 rows and 10,000 particles", "ms", "beside our filter"], rows)
    print(f"The smoothed mean of the first 100 rows: {check_agreement(hundred, theirs, 'level')}\n")


def _maximised(name, model, data, top, judge, **settings):
    gaps, seconds = [], []
    for seed in range(1, 6):
        started = time.perf_counter()
        found = ipf.mle(model, data, seed=seed, **settings)
        seconds.append(time.perf_counter() - started)
        gaps.append(top - judge(found.model))
    return name, top, f"{np.median(gaps):.3f}", f"{max(gaps):.3f}", f"{max(seconds):.0f}"


def maxima():
    nile, measles, weeks = ROOT / "examples/nile.csv", ROOT / "examples/consett.csv", {"time": "week", "start_time": 0}
    rows = [
        _maximised(
            "the Nile",
            ipf.load_model("local-level", {"level_var": 1e5, "noise_var": 10}),
            *(nile, -639.3007, lambda model: ipf.run(model, nile, method="kalman").loglik),
            bounds={"level_var": (1, 1e6), "noise_var": (1, 1e6)},
        ),
        _maximised(
            "Consett",
            consett.Consett(beta=15, rho=0.5, eta=0.06),
            *(measles, -104.27, lambda model: ipf.run(model, measles, particles=10**6, seed=0, **weeks).loglik),
            bounds={"beta": (1, 80), "rho": (0.01, 0.9), "eta": (0.01, 0.99)},
            **weeks,
        ),
    ]
    table(["data", "known maximum", "median shortfall of 5 seeds", "worst", "seconds, at the most"], rows)


def iteration():
    """Of a search's first five, with the call's whole set-up. Both walk the same 13 parameters."""
    count = 2000

    def ours(seed):
        def stop(done, total):
            raise TimeoutError

        settings = {"starts": 1, "particles": count, "resample_below": 1, "threads": 1, "seed": seed, "progress": stop}
        (model, data), started = dacca.load(folder), time.perf_counter()
        with contextlib.suppress(TimeoutError):
            ipf.mle(model, data, time="time", start_time=1891, bounds=DACCA_BOUNDS, **settings)
        return {"seconds": (time.perf_counter() - started) / 5}

    with Peer("pypomp") as pypomp:
        folder = pypomp()["data"]
        ours, theirs = in_turns(
            {"ours": ours, "theirs": lambda s: pypomp(particles=count, seed=s, iterations=5)}, 3
        ).values()
    each = [f"{median(answers):.2f}" for answers in (ours, theirs)]
    table(
        ["Dacca: our seconds for an iteration", "pypomp's", "ratio"], [[*each, f"{median(theirs) / median(ours):.1f}"]]
    )


def letkf():
    rows = []
    for size, steps, turns in (40, 1002, 5), (1000, 302, 1), (10_000, 302, 0):
        model = ipf.load_model("lorenz96", {"size": size})
        y, truth = twin(model, steps, seed=0)
        gappy = np.vstack([np.full(size, np.nan), y[1:]])

        def ours(seed, model=model, gappy=gappy, truth=truth):
            answer = timed(model, gappy, method="letkf", particles=20, seed=seed, threads=1)
            errors = np.sqrt(((moments(answer.pop("result"))[0] - truth) ** 2).mean(axis=1))
            return answer | {"rmse": errors[201:].mean()}

        if turns:
            with Peer("dapper") as dapper:
                request = {"truth": truth, "y": y, "bare": True, "local": True}
                own, theirs = in_turns(
                    {"ours": ours, "theirs": lambda s, r=request: dapper(seed=s, **r)}, turns
                ).values()
            peer = f"{median(theirs, 'rmse'):.3f}", f"{median(theirs) / median(own):.1f}"
        else:
            own, peer = in_turns({"ours": ours}, 1)["ours"], ("", "")
        rows.append([f"{size:,}", f"{median(own, 'rmse'):.3f}", f"{1e6 * median(own) / steps / size:.1f}", *peer])
    table(["states", "RMSE", "µs for a state and a row", "DAPPER's RMSE", "its time beside ours"], rows)
