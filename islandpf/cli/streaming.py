"""Take a file through a filter, and write what was asked for."""

import contextlib
import json
import logging
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from islandpf import machine, output_files
from islandpf.arrays import Floats
from islandpf.cli import display
from islandpf.cli.checkpointing import Checkpointing
from islandpf.cli.shared_options import OutputOptions
from islandpf.client.feeding import Feeding, Wishes
from islandpf.client.filter import Filter
from islandpf.client.many_series import ManySeries
from islandpf.client.result import Result, pair_among
from islandpf.client.series import feeding_of, filter_for, going_on_from
from islandpf.errors import InputError
from islandpf.filters.registry import configure
from islandpf.filters.settings import Settings
from islandpf.keywords import declared
from islandpf.models.model import Model
from islandpf.models.signature import Signature, components
from islandpf.tables import file_formats, observations
from islandpf.tables.conversion import BATCH
from islandpf.tables.reading import Reading
from islandpf.tables.table import Batch
from islandpf.tables.writer import Writer

log = logging.getLogger("islandpf")


def check_outputs(data: str, *outputs: Path | None, plots: Sequence[Path | None] = ()) -> None:
    """Refuse what could not be written, before any work is done."""
    paths = [path for path in (*outputs, *plots) if path and str(path) != "-"]
    files_named = [path.resolve() for path in (*paths, Path(data)) if not path.is_char_device()]
    if len(set(files_named)) < len(files_named):
        raise InputError("the data and each output need a file of their own; choose another name")
    for path in paths:
        output_files.check_writable(path)
    for plot in filter(None, plots):
        from islandpf.plots import panels

        panels.check(plot)


def check_run(data: str, reading: Reading, output: OutputOptions, settings: dict[str, Any]) -> dict[str, Any]:
    """The same for all that `run` and `submit` are asked for. Return the settings that `--checkpoint` adds."""
    check_outputs(data, *output.files, plots=output.plots)
    going_on = going_on_from(output.checkpoint, reading, settings)
    if reading.by is not None and output.plot_cloud:
        raise InputError("--plot-cloud draws one series; leave out --by, or write them all with --sample")
    if settings.get("stream") is None and not going_on:  # Otherwise the settings are not known yet.
        _check_lag(output, settings.get("lag", 0))
        asked = {name: value for name, value in settings.items() if name in declared(Settings)}
        _wishes(output).check(configure(**asked | {"start_time": None}))  # A date there needs the unit of time.
    return going_on


def _check_lag(output: OutputOptions, lag: int) -> None:
    if output.smoothed and not (lag or output.smooth or output.trajectories):
        raise InputError("--smoothed needs a lag or the whole series; give --lag or --smooth")


def _wishes(output: OutputOptions, stream: str | None = None) -> Wishes:
    sample, rows = bool(output.sample or output.plot_cloud), any((*output.plots, output.smoothed))
    return Wishes(output.forecast, sample, output.smooth, output.trajectories, rows, bool(stream or output.checkpoint))


def stream_through(model: Model, settings: dict[str, Any], data: str, reading: Reading, output: OutputOptions) -> None:
    with filter_for(reading, model, settings | {"time_unit": reading.time_unit}) as stream:
        _check_lag(output, stream.job.settings.lag)
        if output.plot_track or output.plot_cloud:
            pair_among(components(stream.job.signature.states), output.states, least=2 if output.plot_track else 1)
        with Checkpointing(stream, output.checkpoint, live=data == "-") as checkpointing:
            with (
                observations.read(data, stream.wanted, reading) as source,
                contextlib.closing(
                    feeding_of(stream, reading, _wishes(output, settings.get("stream")), source, settings)
                ) as feeding,
            ):
                batches = source.batches if _wishes(output).whole_series else checkpointing.guarding(source.batches)
                result = _write_rows(feeding, batches, stream, data, reading.by, output)
            for own in (result, *result.series.values()):
                own.observed_names = source.names
            _write_the_rest(result, output)
    _say(result.summary())


def _write_rows(
    feeding: Feeding | ManySeries,
    batches: Iterable[Batch],
    stream: Filter,
    data: str,
    by: str | None,
    output: OutputOptions,
) -> Result:
    """Each as soon as it is known, unless it is to have the smoother's columns too."""
    held = _wishes(output).whole_series and not output.smoothed
    more = _smoother_columns(stream.job.signature, output.smooth, output.trajectories, "_smoothed") * held
    # Rows that scroll by on the terminal are progress enough.
    unseen = output.out is not None or not sys.stdout.isatty() or held or (by is not None and data != "-")
    with display.rows_to(output.out, output.format, ["time", *stream.columns, *more], by) as rows:
        with display.progress("filtering", unseen) as tell:
            done, total = 0, file_formats.rows_at_a_guess(data)
            for block in feeding.feed(batches, lambda share: tell(int(share * (total or 100)), total or 100)):
                tell(done := done + len(block.rows), total)
                if not held:
                    rows.write(block.times, block.rows, block.series)
        with display.progress("smoothing", _wishes(output).whole_series) as tell:
            result = feeding.finish(lambda share: tell(int(100 * share), 100))
        if held:
            _write(rows, result, np.hstack([result.rows, _smoother_rows(result, output.smooth)]))
        if (ahead := result.forecast) is not None:
            further = np.full((len(ahead), len(more)), np.nan)  # A forecast is given the whole series too.
            moments = 2 * stream.job.signature.state_width * (held and output.smooth)
            further[:, :moments] = ahead.rows[:, :moments]
            _write(rows, ahead, np.hstack([ahead.rows, further]))
    return result


def _write(rows: Writer, result: Result, table: Floats) -> None:
    labels, names = result.labels, result.names
    for first in range(0, len(table), BATCH):
        rows.write(labels[first : first + BATCH], table[first : first + BATCH], names[first : first + BATCH])


def _smoother_columns(signature: Signature, moments: bool, paths: int, infix: str) -> list[str]:
    states = components(signature.states)
    columns = [f"{state}{infix}_{moment}" for state in states for moment in ("mean", "sd")] * moments
    return columns + [f"{state}_path{path}" for state in states for path in range(paths)]


def _smoother_rows(result: Result, moments: bool) -> Floats:
    paths = [result.trajectories[state].T for state in components(result.job.signature.states) if result.trajectories]
    return np.hstack([result.smoothed.rows, *paths] if moments and result.smoothed else paths)


def _write_the_rest(result: Result, output: OutputOptions) -> None:
    if output.smoothed:
        moments = output.smooth or not output.trajectories
        columns = _smoother_columns(result.job.signature, moments, output.trajectories, "")
        with display.rows_to(output.smoothed, None, ["time", *columns], result.by) as rows:
            _write(rows, result, _smoother_rows(result, moments))
    if output.sample:
        _write_sample(result, output.sample)
    if output.summary:
        write_json(result.summary(), output.summary)
    if output.plot:
        result.plot(output.plot)
    if output.plot_track:
        result.plot_track(output.plot_track, output.states)
    if output.plot_cloud:
        result.plot_cloud(output.plot_cloud, output.states)


def write_json(content: Any, path: Path) -> None:
    text = json.dumps(content, indent=2) + "\n"
    if str(path) == "-":
        print(text, end="")
        return
    with output_files.replacing(path) as draft:
        draft.write_text(text)


def _write_sample(result: Result, path: Path) -> None:
    with display.rows_to(
        path, None, ["particle", *components(result.job.signature.states), "weight"], result.by
    ) as rows:
        for name, own in (result.series or {"": result}).items():
            assert own.sample is not None
            table = np.column_stack([*own.sample.states.values(), own.sample.weights])
            for first in range(0, len(table), BATCH):
                some = table[first : first + BATCH]
                rows.write([str(first + i) for i in range(len(some))], some, [name] * len(some) * bool(name))


def _say(summary: dict[str, Any]) -> None:
    error = summary["loglik_se"]
    alone = "; one island cannot tell its Monte Carlo error" * (summary["islands"] == 1 and error is None)
    several = f" of {len(summary['series']):,} series" if "series" in summary else ""
    log.info(
        "log-likelihood %.4f over %s rows%s, in %.3g s, with seed %d%s",
        *(summary["loglik"], f"{summary['steps']:,}", several, summary["seconds"], summary["seed"]),
        f"; its Monte Carlo standard error is {error:.2g}" if error else alone,
    )
    traffic = summary["traffic"]
    if traffic["messages"]:
        log.info(
            "traffic: {interactions:,} interactions, {particles_moved:,} particles moved, {0} in {messages:,} messages "
            "over {rounds:,} rounds".format(machine.in_units(traffic["wire_bytes"]), **traffic)
        )
