"""`fit`."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Option

from islandpf import defaults
from islandpf.cli.flags import pairs
from islandpf.cli.shared_options import Data, MethodSettings, ModelOptions, ReadingOptions, WhereOptions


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
    read = dataclasses.asdict(reading)
    settings = how | {name: read.pop(name) for name in ("columns", "time", "time_unit")}
    limits = {
        name: [end.strip() or None for end in text.split(",")] for name, text in pairs(bounds, "--bounds").items()
    }
    settings |= {
        "priors": pairs(prior, "--prior"),
        "bounds": limits,
        "draws": draws,
        "burn_in": burn_in,
        "chains": chains,
    }
    with where.settings() as place, display.progress("fitting") as tell:
        result = fitting.fit(which.load(), data, reading=read, progress=tell, **settings, **place)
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
