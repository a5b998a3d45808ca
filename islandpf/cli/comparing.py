"""`compare`."""

import contextlib
import math
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from islandpf import defaults
from islandpf.cli.flags import values
from islandpf.cli.shared_options import Data, MethodSettings, Out, Plot, ReadingOptions, WhereOptions

if TYPE_CHECKING:
    from islandpf.client.comparison import Comparison


def compare(
    data: Data,
    models: Annotated[
        list[str], Option("--model", metavar="'NAME [P=V ...]'", help="A model and its own parameters; repeat it.")
    ],
    how: MethodSettings,
    reading: ReadingOptions,
    where: WhereOptions,
    param: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A parameter of every model.")] = None,
    grid: Annotated[list[str] | None, Option(metavar="NAME=A,B,C", help="Values to try; may be repeated.")] = None,
    replicates: Annotated[
        int, Option(metavar="R", help="Filters for each model, to measure the noise.")
    ] = defaults.REPLICATES,
    out: Out = None,
    summary: Annotated[Path | None, Option(metavar="FILE", help="Write the final figures as JSON.")] = None,
    plot: Plot = None,
) -> None:
    """Weigh several models, or a grid of parameter values, by their evidence."""
    from islandpf.cli import display
    from islandpf.cli.streaming import check_outputs, write_json
    from islandpf.client.comparison import Comparison, candidates
    from islandpf.client.comparison_run import ComparisonRun
    from islandpf.client.series import on_workers
    from islandpf.models.loading import load_model
    from islandpf.tables import file_formats, observations

    check_outputs(data, out, summary, plots=[plot])
    loaded = []
    for text in models:
        name, *own = re.split(r"[\s,]+(?=\w+=)", text.strip())
        loaded.append(load_model(name, values(param, "--param") | values(own, "--model")))
    axes = {name: v if isinstance(v, list) else [v] for name, v in values(grid, "--grid").items()}
    named = candidates(dict(zip(models, loaded, strict=True)), axes)
    with contextlib.ExitStack() as stack:
        settings = stack.enter_context(where.settings()) | how
        settings |= {"time_unit": reading.time_unit}
        stack.enter_context(on_workers(settings.pop("workers"), loaded, settings))
        running = stack.enter_context(contextlib.closing(ComparisonRun(named, replicates, **settings)))
        source = stack.enter_context(observations.read(data, running.wanted, reading))
        # On a terminal the ranking says more than a row for each observation would.
        wanted = out is not None or not sys.stdout.isatty() or data == "-"
        rows = stack.enter_context(display.rows_to(out, None, ["time", *running.columns])) if wanted else None
        tell, total = (
            stack.enter_context(display.progress("comparing", data != "-")),
            file_formats.rows_at_a_guess(data),
        )
        parts, done = list[Any](), 0
        for part in running.feed(source.batches):
            parts[len(parts) if plot else 0 :] = [part]  # Only a plot needs more than the last rows.
            tell(done := done + len(part[0].rows), total)
            if rows is not None:
                rows.write(part[0].times, part[0].rows)
        comparison = Comparison(running, parts)
    _rank(comparison, to_stdout=out is not None or not wanted)
    if summary:
        write_json(comparison.summary(), summary)
    if plot:
        comparison.plot(plot)


def _rank(comparison: "Comparison", to_stdout: bool) -> None:
    from islandpf.cli import display

    rows = []
    for name in sorted(comparison.names, key=comparison.loglik.__getitem__, reverse=True):
        gap, error = comparison.difference(name, comparison.best)
        verdict = "best" if name == comparison.best else "within noise of the best" * (-gap < 2.5 * error)
        verdict = verdict if gap > -math.inf else "cannot explain the data"
        loglik = f"{comparison.loglik[name]:.3f} ± {comparison.loglik_se[name]:.3f}"
        figures = loglik, f"{gap:.3f} ± {error:.3f}", f"{comparison.probability[name]:.4f}"
        rows.append([comparison.names.index(name) + 1, name, *figures, verdict])
    header = ["no.", "model", "log-likelihood", "against the best", "probability", ""]
    title = f"Evidence, with standard errors (seed {comparison.seed})"
    display.table(header, rows, title, sys.stdout if to_stdout else sys.stderr)
