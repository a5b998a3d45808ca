"""The pictures of a filter's run, and of a comparison of several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.plots.panels import Dots, Figure, Panel, Track, draw

_MOST_STATES, _MOST_OBSERVED, _MOST_MODELS, _MOST_SERIES = 4, 3, 8, 6
MOST_PATHS = 12


@dataclass(frozen=True)
class Run:
    """What there is to draw of a run."""

    axis: Any
    columns: Mapping[str, int]
    rows: Floats
    states: Sequence[str]
    observed: Sequence[str]
    observations: Sequence[Dots]
    quantiles: Sequence[float]
    predicted: bool
    forecast: "Run | None"
    smoothed: "Run | None"
    trajectories: Mapping[str, Floats]

    def column(self, name: str) -> Floats:
        """Such as `level_mean`."""
        return self.rows[:, self.columns[name]]


def draw_run(title: str, run: Run, with_ess: bool, path: Any) -> Figure:
    if len(run.states) > _MOST_STATES:
        title += f" (the first {_MOST_STATES} of {len(run.states):,} components)"
    panels = _panels(run)
    if with_ess:
        panels.append(Panel("ESS", tracks=[Track(run.axis, run.column("ess"), "")], small=True, floor=0.0))
    return draw(title, panels, path)


def draw_several(title: str, runs: Mapping[str, Run], path: Any) -> Figure:
    """The first state of each series."""
    if len(runs) > _MOST_SERIES:
        title += f" (the first {_MOST_SERIES} of {len(runs):,} series)"
    panels: list[Panel] = []
    for name, run in list(runs.items())[:_MOST_SERIES]:
        panel = next(panel for panel in reversed(_panels(run)) if panel.title == run.states[0])
        if panels:  # One legend serves them all.
            panel.tracks = [track._replace(name="", band="") for track in panel.tracks]
            panel.dots = [dots._replace(name="") for dots in panel.dots]
        panel.title = f"{name:.24}\n{panel.title}"
        panels.append(panel)
    return draw(title, panels, path)


def draw_comparison(
    names: Sequence[str], loglik: Floats, loglik_se: Floats, probability: Floats, winner: Run, path: Any
) -> Figure:
    """The figures have a row for each observation and a column for each model."""
    ranking = np.argsort(-probability[-1], kind="stable")[:_MOST_MODELS].tolist()
    axis, best = winner.axis, ranking[0]
    factors, chances = Panel("log Bayes factor\nagainst the best"), Panel("probability", floor=0.0)
    for model in ranking:
        factor = loglik[:, model] - loglik[:, best]
        error = 2 * np.hypot(loglik_se[:, model], loglik_se[:, best]) * (model != best)
        factors.tracks.append(Track(axis, factor, names[model], factor - error, factor + error))
        chances.tracks.append(Track(axis, probability[:, model], ""))
    return draw(f"Best model: {names[best]}", [factors, chances, *_panels(winner)[:2]], path)


def _panels(run: Run) -> list[Panel]:
    parts = [run, *([run.forecast] if run.forecast else [])]
    panels = [Panel(name, tracks=[_state_track(part, name) for part in parts]) for name in run.states[:_MOST_STATES]]
    data = []
    for name, dots in zip(run.observed[:_MOST_OBSERVED], run.observations, strict=False):
        twin = next((p for p in panels if not p.dots and measures(dots.y, run.column(f"{p.title}_mean"))), None)
        if twin is not None and not run.predicted:
            twin.dots.append(dots)
        else:
            tracks = [_gaussian_track(part, f"{name}_predicted", "prediction") for part in parts if run.predicted]
            data.append(Panel(dots.name, tracks=tracks, dots=[dots]))
    for panel in (*data, *panels):
        panel.tracks[1:] = [track._replace(name="forecast", band="") for track in panel.tracks[1:]]
    for panel in panels:
        if run.smoothed:
            panel.tracks[0] = panel.tracks[0]._replace(name="filtered", low=None)
            panel.tracks.append(_gaussian_track(run.smoothed, panel.title, "smoothed"))
        for number, path in enumerate(run.trajectories.get(panel.title, np.zeros(0))[:MOST_PATHS]):
            panel.tracks.append(Track(run.axis, path, "" if number else "trajectories", faint=True))
    return [*data, *panels]


def measures(values: Floats, state: Floats) -> bool:
    """Whether an observation follows a state closely enough to share its axes."""
    seen = ~np.isnan(values)
    gaps = values[seen] - state[seen]
    return bool(seen.sum() > 2 and np.median(abs(gaps)) < 0.8 * np.median(abs(values[seen] - np.median(values[seen]))))


def _state_track(run: Run, name: str) -> Track:
    if len(run.quantiles) < 2:
        return _gaussian_track(run, name, "mean")
    low, high = run.quantiles[0], run.quantiles[-1]
    suffix, middle = ("q0.5", "median") if 0.5 in run.quantiles else ("mean", "mean")
    below, above = (run.column(f"{name}_q{level!r}") for level in (low, high))
    return Track(run.axis, run.column(f"{name}_{suffix}"), middle, below, above, f"{100 * low:g}% to {100 * high:g}%")


def _gaussian_track(run: Run, stem: str, name: str) -> Track:
    mean, sd = run.column(f"{stem}_mean"), run.column(f"{stem}_sd")
    return Track(run.axis, mean, name, mean - 2 * sd, mean + 2 * sd, "± 2 sd")
