"""Wang's Tables 6, 7, 14 and 15."""

import contextlib
import dataclasses
from typing import Any

from islandpf.client import series
from islandpf.client.launch import local_cluster
from islandpf.errors import Error
from islandpf.experiments.runner import Findings, Runner, Table
from islandpf.experiments.wang import LINK, RANGE_ONLY, SIZES, TEST, Problem
from islandpf.protocol.traffic import Traffic

PUBLISHED = {
    (6, TEST, "bootstrap"): [(17_500, 0.0080), (70_000, 0.0322), (350_000, 0.1609), (1_750_000, 0.8043)],
    (7, RANGE_ONLY, "bootstrap"): [(70_000, 0.0322), (280_000, 0.1287), (1_400_000, 0.6434), (7_000_000, 3.2172)],
    (14, TEST, "branching-residual"): [(1_750, 0.0008), (2_800, 0.0013), (8_400, 0.0039), (36_400, 0.0167)],
    (15, RANGE_ONLY, "branching-residual"): [(2_800, 0.0013), (7_000, 0.0032), (29_400, 0.0135), (141_400, 0.0650)],
}
"""Interactions, and the seconds that they would take on the thesis's link."""


def _measure(problem: Problem, method: str, particles: int, **where: Any) -> Traffic:
    return series.run(
        problem.model(), problem.path(0)[0], seed=1, **problem.settings(method, particles), **where
    ).traffic


def run(runner: Runner) -> Findings:
    """Wang's interaction numbers, counted on worker processes."""
    cases = [(*key, *sized) for key, figures in PUBLISHED.items() for sized in zip(SIZES, figures, strict=True)]
    with contextlib.nullcontext(runner.cluster) if runner.cluster else local_cluster(2, threads=1) as cluster:
        workers = len(cluster.status().workers)
        # One at a time, so that each stream is spread over all the workers.
        counted = dataclasses.replace(runner, cluster=cluster, at_once=1).map(
            "counting", _measure, (c[1:4] for c in cases)
        )
    rows = [
        [
            *(table, problem.title, method, size, traffic.interactions, interactions),
            *(f"{8 * traffic.interactions / LINK:.4f}", f"{seconds:.4f}", traffic.wire_bytes),
        ]
        for (table, problem, method, size, (interactions, seconds)), traffic in zip(cases, counted, strict=True)
    ]
    yield Table(
        "interactions",
        "Interactions over 35 steps on 20 islands",
        ["table", "model", "method", "particles", "measured", "published", "transfer s", "published s", "wire bytes"],
        rows,
        f"Transfer times follow equations 3.3 and 3.5. Wire bytes are what the coordinator and {workers} workers sent.",
    )
    if wrong := sum(row[4] != row[5] for row in rows):
        raise Error(f"{wrong} of the {len(rows)} interaction numbers differ from the published ones")
