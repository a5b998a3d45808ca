"""A result as panels for `tables.plots` to draw."""

from typing import TYPE_CHECKING, Any

import numpy as np

from islandpf.client.result import Result
from islandpf.models.signature import components
from islandpf.tables import plots

if TYPE_CHECKING:
    import matplotlib.figure

    from islandpf.client.comparison import Comparison

_MOST_STATES, _MOST_OBSERVED, _MOST_MODELS = 4, 3, 8


def draw(result: Result, path: Any) -> "matplotlib.figure.Figure":
    settings = result.job.settings
    ess = plots.Panel("ESS", tracks=[plots.Track(result.axis, result.ess, "")], small=True, floor=0.0)
    size = f", {settings.particles:,} particles" * (settings.particles > 1)
    title = f"{result.job.title}: {settings.method}{size}, log-likelihood {result.loglik:,.2f}"
    if (width := result.job.signature.state_width) > _MOST_STATES:
        title += f" (the first {_MOST_STATES} of {width:,} components)"
    return plots.draw(title, [*_panels(result), *[ess] * (settings.particles > 1)], path)


def draw_comparison(comparison: "Comparison", path: Any) -> "matplotlib.figure.Figure":
    running, axis, best = comparison.running, comparison.track.axis, comparison.names.index(comparison.best)
    factors, chances = plots.Panel("log Bayes factor\nagainst the best"), plots.Panel("probability", floor=0.0)
    for model in np.argsort(-running.probability[-1], kind="stable")[:_MOST_MODELS].tolist():
        factor = running.loglik[:, model] - running.loglik[:, best]
        error = 2 * np.hypot(running.loglik_se[:, model], running.loglik_se[:, best]) * (model != best)
        factors.tracks.append(plots.Track(axis, factor, comparison.names[model], factor - error, factor + error))
        chances.tracks.append(plots.Track(axis, running.probability[:, model], ""))
    return plots.draw(f"Best model: {comparison.best}", [factors, chances, *_panels(comparison.track)[:2]], path)


def _panels(result: Result) -> list[plots.Panel]:
    signature, settings = result.job.signature, result.job.settings
    parts = [result, *([result.forecast] if result.forecast else [])]
    states, observed = components(signature.states), components(signature.observed)
    panels = [plots.Panel(name, tracks=[_state_track(part, name) for part in parts]) for name in states[:_MOST_STATES]]
    data = []
    for place, (name, title) in enumerate(zip(observed[:_MOST_OBSERVED], result.observed_names, strict=False)):
        values = result.observations[:, place]
        dots = plots.Dots(result.axis, values, title)
        twin = next((panel for panel in panels if not panel.dots and _measures(values, result, panel.title)), None)
        if twin is not None and not settings.predict:
            twin.dots.append(dots)
        else:
            tracks = [_gaussian_track(part, f"{name}_predicted", "prediction") for part in parts if settings.predict]
            data.append(plots.Panel(title, tracks=tracks, dots=[dots]))
    for panel in (*data, *panels):
        panel.tracks[1:] = [track._replace(name="forecast", band="") for track in panel.tracks[1:]]
    return [*data, *panels]


def _measures(values: Any, result: Result, state: str) -> bool:
    """Whether an observation follows a state closely enough to share its axes."""
    seen = ~np.isnan(values)
    gaps = values[seen] - result.mean[state][seen]
    return bool(seen.sum() > 2 and np.median(abs(gaps)) < 0.8 * np.median(abs(values[seen] - np.median(values[seen]))))


def _state_track(result: Result, name: str) -> plots.Track:
    levels = result.job.settings.quantiles
    if len(levels) < 2:
        return _gaussian_track(result, name, "mean")
    middle = (result.quantile(0.5)[name], "median") if 0.5 in levels else (result.mean[name], "mean")
    band = f"{100 * levels[0]:g}% to {100 * levels[-1]:g}%"
    return plots.Track(result.axis, *middle, result.quantile(levels[0])[name], result.quantile(levels[-1])[name], band)


def _gaussian_track(result: Result, stem: str, name: str) -> plots.Track:
    mean, sd = result[f"{stem}_mean"], result[f"{stem}_sd"]
    return plots.Track(result.axis, mean, name, mean - 2 * sd, mean + 2 * sd, "± 2 sd")
