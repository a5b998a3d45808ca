"""`fit` and `mle`."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from islandpf import defaults
from islandpf.cli.flags import pairs
from islandpf.cli.shared_options import Data, MethodSettings, ModelOptions, ReadingOptions, WhereOptions
from islandpf.errors import InputError
from islandpf.tables.reading import Reading


def fit(
    data: Data,
    which: ModelOptions,
    how: MethodSettings,
    reading: ReadingOptions,
    where: WhereOptions,
    prior: Annotated[list[str] | None, Option(metavar="NAME=LAW", help="Such as 'sigma=LogNormal(0,1)'.")] = None,
    bounds: Annotated[list[str] | None, Option(metavar="NAME=LOW,HIGH", help="Alone, they mean a flat prior.")] = None,
    draws: Annotated[int, Option(metavar="N", help="Kept from each chain.")] = defaults.DRAWS,
    burn_in: Annotated[
        int, Option(metavar="N", help="Steps before those, in which the proposal adapts.")
    ] = defaults.BURN_IN,
    chains: Annotated[int, Option(metavar="N", help="Run side by side.")] = defaults.CHAINS,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the draws as .json, .npz or .csv.")] = None,
    summary: Annotated[Path | None, Option(metavar="FILE", help="Write the table as JSON.")] = None,
) -> None:
    """Find the posterior of a model's parameters, by particle marginal Metropolis-Hastings."""
    from islandpf.cli import display
    from islandpf.cli.streaming import check_outputs, write_json
    from islandpf.client import fitting

    check_outputs(data, out, summary)
    settings: dict[str, Any] = how | _reading(reading) | {"priors": pairs(prior, "--prior"), "bounds": _bounds(bounds)}
    settings |= {"draws": draws, "burn_in": burn_in, "chains": chains}
    with where.settings() as place, display.progress("fitting") as tell:
        result = fitting.fit(which.load(), data, progress=tell, **settings, **place)
    if out:
        result.save(out)
    if summary:
        write_json(result.summary(), summary)
    display.table(
        ["parameter", "mean", "sd", "2.5%", "97.5%", "R-hat", "ESS"],
        (
            [
                *(name, *(f"{x:.5g}" for x in (result.mean[name], result.sd[name], *result.interval(name)))),
                *(f"{result.r_hat[name]:.3f}", round(result.ess[name])),
            ]
            for name in result.draws
        ),
        f"{chains} chains of {draws:,} draws, {result.particles:,} particles, "
        f"{result.acceptance:.0%} accepted, seed {result.seed}",
    )


def mle(
    data: Data,
    which: ModelOptions,
    how: MethodSettings,
    reading: ReadingOptions,
    where: WhereOptions,
    bounds: Annotated[list[str] | None, Option(metavar="NAME=LOW,HIGH", help="Of each unknown parameter.")] = None,
    starts: Annotated[int, Option(metavar="N", help="Searches, side by side.")] = defaults.STARTS,
    iterations: Annotated[int, Option(metavar="N", help="Of iterated filtering.")] = defaults.ITERATIONS,
    profile: Annotated[list[str] | None, Option(metavar="NAME", help="Give its 95% interval; may be repeated.")] = None,
    summary: Annotated[Path | None, Option(metavar="FILE", help="Write the results as JSON.")] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the starts' traces.")] = None,
    plot_profiles: Annotated[Path | None, Option(metavar="FILE", help="Draw the profiles.")] = None,
) -> None:
    """Find the parameters of greatest likelihood, by iterated filtering or, with a Kalman-type method, by BFGS."""
    from islandpf.cli import display
    from islandpf.cli.streaming import check_outputs, write_json
    from islandpf.client import maximising
    from islandpf.client.maximum_likelihood import place_of
    from islandpf.inference.priors import bounded

    check_outputs(data, summary, plots=[plot, plot_profiles])
    if plot_profiles and not profile:
        raise InputError("--plot-profiles needs a profile; name a parameter with --profile")
    model, limits = which.load(), _bounds(bounds)
    for name in profile or ():
        place_of(name, bounded(model, limits))
    settings: dict[str, Any] = how | _reading(reading) | {"bounds": limits, "starts": starts, "iterations": iterations}
    with where.settings() as place:
        with display.progress("maximising") as tell:
            result = maximising.mle(model, data, progress=tell, **settings, **place)
        for name in profile or ():
            with display.progress("profiling") as tell:
                result.profile(name, progress=tell)
    if summary:
        write_json(result.summary(), summary)
    if plot:
        result.plot(plot)
    if plot_profiles:
        from islandpf.plots.searches import draw_profiles

        draw_profiles(list(result.profiles.values()), plot_profiles)
    header, rows = result.table()
    shown = ([f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in rows)
    display.table(header, shown, f"{result.title}, seed {result.seed}", sys.stderr if str(summary) == "-" else None)


def _reading(reading: Reading) -> dict[str, Any]:
    """As Python's keywords."""
    rest = dataclasses.asdict(reading)
    return {name: rest.pop(name) for name in ("columns", "time", "time_unit")} | {"reading": rest}


def _bounds(texts: list[str] | None) -> dict[str, list[str | None]]:
    return {name: [end.strip() or None for end in text.split(",")] for name, text in pairs(texts, "--bounds").items()}
