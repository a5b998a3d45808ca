"""What each method and exchange rule buys for its time and its bytes, on two workers."""

import numpy as np

import islandpf as ipf
from benchmarks.harness import table

PARTICLES, ISLANDS, STEPS, RUNS = 100_000, 20, 50, 50
CHOICES = [
    *(("systematic", rule) for rule in ("ess", "always", "epsilon", "never")),
    *((method, "ess") for method in ("bootstrap", "residual", "stratified", "combined", "auxiliary")),
    *((f"branching-{kind}", "two-percent") for kind in ("residual", "combined", "dynamic", "effective")),
    ("branching-combined", "balance"),
]


def run():
    """The cost of a method is the variance of its log-likelihood times its seconds, beside the default's."""
    rows = [[method, rule] for method, rule in CHOICES]
    with ipf.local_cluster(workers=2, threads=1) as cluster:
        for model in ("volatility", "growth", "cauchy"):
            y, costs = ipf.simulate(model, STEPS, seed=1)["y"], []
            for row, (method, rule) in zip(rows, CHOICES, strict=True):
                settings = {"method": method, "exchange": rule, "particles": PARTICLES, "islands": ISLANDS}
                runs = [ipf.run(model, y, seed=seed, cluster=cluster, **settings) for seed in range(RUNS)]
                costs.append(np.var([r.loglik for r in runs], ddof=1) * np.median([r.seconds for r in runs]))
                row += [
                    f"{costs[-1] / costs[0]:.1f}",
                    f"{np.mean([r.traffic.wire_bytes for r in runs]) / STEPS / 1e3:.0f}",
                ]
    table(["method", "exchange", "volatility: cost", "kB", "growth: cost", "kB", "cauchy: cost", "kB"], rows)
