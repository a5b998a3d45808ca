"""A stream of any length as a few hundred points, for the page to draw."""

from typing import Any

import numpy as np

from islandpf.client.cluster import Cluster
from islandpf.client.inlet import fetch
from islandpf.client.result import Block
from islandpf.models.signature import components
from islandpf.models.step import TIME
from islandpf.protocol.messages import StreamStatus
from islandpf.tables import times
from islandpf.tables.reading import Reading

_POINTS, _NUMBERS = 800, 1 << 17
_MOST_STATES = _MOST_OBSERVED = 8


def chart_of(cluster: Cluster, stream: StreamStatus, latest: bool) -> dict[str, Any]:
    """Every `stride`-th row and the last. The stride is a power of two, so that the points stay put as rows come.

    Or else each of the `latest` rows.
    """
    last, facts = fetch(cluster, stream.name, max(stream.steps - 1, 0), 1)
    signature, settings = last.job.signature, last.job.settings
    start = max(stream.steps - stream.keep, 0) if stream.keep else 0
    most = max(min(_POINTS, _NUMBERS // (len(last.columns) + signature.step_width)), 2)
    start = max(start, stream.steps - most // 2) if latest else start
    stride = 1 << ((stream.steps - start) // most).bit_length()
    page = fetch(cluster, stream.name, -(-start // stride) * stride, stride)[0]
    pages = [Block.of(own) for own in (page, last) if len(own.rows)]
    if len(pages) == 2:
        later = np.flatnonzero(last.givens[:, 0] > page.givens[-1, 0])[-1:]
        pages[1] = Block(last.givens[later], (), last.rows[later])
    givens = np.concatenate([np.empty((0, signature.step_width)), *(own.givens for own in pages)])
    table = np.concatenate([np.empty((0, len(last.columns))), *(own.rows for own in pages)])
    axis = times.as_written(
        pages[0].times[0] if pages else "", givens[:, TIME], facts.conventions.time_unit or Reading.time_unit
    )

    def column(name: str) -> Any:
        return table[:, last.columns.index(name)].tolist() if name in last.columns else None

    observed = zip(
        components(signature.observed)[:_MOST_OBSERVED], givens[:, signature.observation_start :].T, strict=False
    )
    return {
        "steps": stream.steps,
        "stride": stride,
        "latest": latest,
        "time": (axis.astype(str) if axis.dtype.kind == "M" else axis).tolist(),
        "observed": [{"name": name, "values": values.tolist()} for name, values in observed],
        "states": [
            {"name": name, "mean": column(f"{name}_mean"), "sd": column(f"{name}_sd")}
            for name in components(signature.states)[:_MOST_STATES]
        ],
        "ess": column("ess") if settings.particles > 1 else None,
        "loglik": column("loglik"),
        "loglik_se": column("loglik_se"),
    }
