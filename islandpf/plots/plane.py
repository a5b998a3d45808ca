"""Pictures in the plane of two components: a track, and a cloud of weighted particles."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.plots.panels import COLOURS, Figure, add_legend, drawing
from islandpf.plots.runs import MOST_PATHS, Run, measures

_MOST_TRACKS, _ELLIPSES, _BINS = 50, 16, 120
_TAIL = 0.001
"""The weight that may lie beyond each edge of a cloud's picture."""


def draw_tracks(title: str, runs: Mapping[str, Run], pair: Sequence[str], path: Any) -> Figure:
    if len(runs) > _MOST_TRACKS:
        title += f" (the first {_MOST_TRACKS} of {len(runs):,})"
    with drawing(title, (8, 7), path) as figure:
        axes = figure.subplots()
        for (name, run), colour in zip(list(runs.items())[:_MOST_TRACKS], itertools.cycle(COLOURS)):
            if len(runs) == 1:
                _add_details(axes, run, pair)
            line = _line(run if len(runs) == 1 else run.smoothed or run, pair)
            label = f"{name:.24}" * (len(runs) <= len(COLOURS)) if name else "filtered" if run.smoothed else "mean"
            axes.plot(*line, color=colour, lw=1.4, label=label, zorder=3)
            axes.plot(*line[:, :1], "o", color=colour, mfc="white", label="start" * (len(runs) == 1), zorder=5)
        axes.set(xlabel=pair[0], ylabel=pair[1])
        axes.margins(0.04)
        width, height = axes.dataLim.size
        if 0.1 * height < width < 10 * height:  # They are then likely to be a map's.
            axes.set_aspect("equal", "datalim")
        add_legend(axes, 100)
    return figure


def _line(run: Run, pair: Sequence[str]) -> Floats:
    return np.array([run.column(f"{name}_mean") for name in pair])


def _add_details(axes: Any, run: Run, pair: Sequence[str]) -> None:
    fixes = [next((d.y for d in run.observations if measures(d.y, own)), None) for own in _line(run, pair)]
    if fixes[0] is not None and fixes[1] is not None and fixes[0] is not fixes[1]:
        axes.plot(*fixes, "o", ms=2.5, mew=0, color="#333333", alpha=0.6, label="observed", rasterized=True)
    paths = zip(*(run.trajectories.get(name, np.zeros(0))[:MOST_PATHS] for name in pair), strict=True)
    for number, (x, y) in enumerate(paths):
        axes.plot(x, y, color=COLOURS[4], lw=0.6, alpha=0.45, label="" if number else "trajectories")
    for other, name, colour in (run.smoothed, "smoothed", COLOURS[1]), (run.forecast, "forecast", COLOURS[2]):
        if other is not None:
            axes.plot(*_line(other, pair), color=colour, lw=1.4, label=name, zorder=4)
    joint = next((name for a, b in (pair, pair[::-1]) if (name := f"{a}_{b}_cov") in run.columns), None)
    turn, (x_sd, y_sd) = np.linspace(0, 2 * np.pi, 60), (run.column(f"{name}_sd") for name in pair)
    for row in np.unique(np.linspace(0, len(run.rows) - 1, _ELLIPSES + 1).astype(int)[1:]).tolist():
        tilt = np.arccos(np.clip(run.column(joint)[row] / (x_sd[row] * y_sd[row] or 1.0), -1, 1) if joint else 0.0)
        around = _line(run, pair)[:, [row]] + 2 * np.array([x_sd[row] * np.cos(turn), y_sd[row] * np.cos(turn - tilt)])
        axes.fill(*around, color=COLOURS[0], alpha=0.15, lw=0, label="2 sd" * (row == len(run.rows) - 1))


def draw_cloud(title: str, columns: Mapping[str, Floats], weights: Floats, path: Any) -> Figure:
    """The mean is marked, since that of several modes lies where no particle is."""
    names, values = list(columns), list(columns.values())
    edges, means = [_edges(own, weights) for own in values], [float(weights @ own) for own in values]
    with drawing(title, (8, 7 if len(names) > 1 else 4), path) as figure:
        axes = figure.subplots()
        if len(names) == 1:
            shares = np.histogram(values[0], edges[0], weights=weights)[0]
            axes.stairs(shares / np.diff(edges[0]), edges[0], fill=True, color=COLOURS[0], alpha=0.7, label="particles")
            axes.axvline(means[0], color=COLOURS[1], label="mean")
            axes.set(xlabel=names[0], ylabel="density")
            add_legend(axes)
        else:
            shares = np.histogram2d(values[0], values[1], edges, weights=weights)[0].T
            mesh = axes.pcolormesh(*edges, np.ma.masked_less(shares / shares.max(), 0.003), cmap="Blues", vmin=-0.15)
            mesh.set_rasterized(True)
            figure.colorbar(mesh, label="density, beside the greatest", shrink=0.6).ax.set_ylim(0, 1)
            axes.plot(*means, "X", ms=11, mec="white", color=COLOURS[1], label="mean")
            axes.set(xlabel=names[0], ylabel=names[1])
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, fontsize=9)
    return figure


def _edges(values: Floats, weights: Floats) -> Floats:
    """Of bins that hold nearly all the weight. Whole numbers fill them evenly."""
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], weights=weights, method="inverted_cdf")
    count = int(np.clip(np.square(weights).sum() ** -0.4, 20, _BINS))
    if (values == np.rint(values)).all():
        width = (high - low) // count + 1
        return np.asarray(low - 0.5 + width * np.arange((high - low) // width + 2))
    margin = 0.05 * (high - low) or 0.01 * max(abs(low), 1.0)
    return np.linspace(low - margin, high + margin, count + 1)
