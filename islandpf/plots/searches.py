"""The pictures of a search for the greatest likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from islandpf.arrays import Floats
from islandpf.plots.panels import COLOURS, Figure, add_legend, drawing, number_plainly

_MOST_PANELS, _LEAST_DEPTH = 24, 10.0


class Profile(Protocol):
    name: str
    mass: float
    values: Floats
    logliks: Floats
    curve: tuple[Floats, Floats]
    cutoff: float

    def __getitem__(self, end: int, /) -> float: ...


def _grid(figure: Figure, count: int) -> Any:
    across = _across(count)
    grid = figure.subplots(-(-count // across), across, squeeze=False).ravel()
    for unused in grid[count:]:
        unused.remove()
    return grid[:count]


def _across(count: int) -> int:
    return 1 if count < 4 else 2 if count < 9 else 3


def _spans_decades(values: Floats) -> bool:
    return bool(0 < 30 * values.min() < values.max())


def draw_traces(title: str, traces: Sequence[Mapping[str, Floats]], best: Mapping[str, float], path: Any) -> Figure:
    """A line for each start. The first iterations' log-likelihoods may lie far below the picture."""
    names = ["loglik", *(name for name in best if name != "loglik")][:_MOST_PANELS]
    with drawing(title, (9, 0.8 + 2.0 * -(-len(names) // _across(len(names)))), path) as figure:
        grid = _grid(figure, len(names))
        for axes, name in zip(grid, names, strict=True):
            for number, trace in enumerate(traces):
                axes.plot(trace[name], color=COLOURS[number % len(COLOURS)], lw=1.0, label="each start" * (number == 0))
            axes.axhline(best[name], color="black", lw=1.0, ls="--", label="the best")
            axes.set_ylabel("log-likelihood" if name == "loglik" else name)
            if name != "loglik" and _spans_decades(np.concatenate([trace[name] for trace in traces])):
                axes.set_yscale("log")
                number_plainly(axes.yaxis)
        later = np.concatenate([trace["loglik"][len(trace["loglik"]) // 3 :] for trace in traces])
        depth = max(1.2 * (best["loglik"] - later[np.isfinite(later)].min(initial=best["loglik"])), _LEAST_DEPTH)
        grid[0].set_ylim(best["loglik"] - depth, max(best["loglik"], later.max()) + 0.1 * depth)
        add_legend(grid[0])
        for axes in grid[-_across(len(names)) :]:
            axes.set_xlabel("iteration")
    return figure


def draw_profiles(profiles: Sequence[Profile], path: Any) -> Figure:
    profiles = profiles[:_MOST_PANELS]
    with drawing("Profile likelihood", (8, 0.8 + 3.0 * -(-len(profiles) // _across(len(profiles)))), path) as figure:
        for axes, own in zip(_grid(figure, len(profiles)), profiles, strict=True):
            axes.plot(*own.curve, color=COLOURS[0], lw=1.4)
            axes.plot(own.values, own.logliks, "o", ms=3.5, mew=0, color="#333333", label="maximised")
            axes.axhline(own.cutoff, color="black", lw=1.0, ls="--", label="cutoff")
            ends = np.clip([own[0], own[1]], own.values.min(), own.values.max())
            axes.axvspan(
                *ends, color=COLOURS[0], alpha=0.12, lw=0, label=f"{own.mass:.0%}: {own[0]:.4g} to {own[1]:.4g}"
            )
            axes.set(xlabel=own.name, ylabel="log-likelihood")
            if _spans_decades(own.values):
                axes.set_xscale("log")
                number_plainly(axes.xaxis)
            add_legend(axes, 110 // _across(len(profiles)))
    return figure
