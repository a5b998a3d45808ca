"""Take a file through a filter, and write what was asked for."""

import json
import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np

from islandpf import machine, output_files
from islandpf.cli import display
from islandpf.cli.checkpointing import Checkpointing
from islandpf.cli.shared_options import OutputOptions
from islandpf.client.filter import Filter
from islandpf.client.result import Block, Particles
from islandpf.client.series import going_on_from
from islandpf.errors import InputError
from islandpf.filters.registry import configure
from islandpf.models.signature import components
from islandpf.tables import file_formats, observations
from islandpf.tables.conversion import BATCH
from islandpf.tables.reading import Reading

log = logging.getLogger("islandpf")


def check_outputs(data: str, *outputs: Path | None, plot: Path | None = None) -> None:
    """Refuse what could not be written, before any work is done."""
    paths = [path for path in (*outputs, plot) if path and str(path) != "-"]
    files_named = [path.resolve() for path in (*paths, Path(data)) if not path.is_char_device()]
    if len(set(files_named)) < len(files_named):
        raise InputError("the data and each output need a file of their own; choose another name")
    for path in paths:
        output_files.check_writable(path)
    if plot:
        from islandpf.plots import panels

        panels.check(plot)


def check_run(data: str, output: OutputOptions, settings: dict[str, Any] | None) -> dict[str, Any]:
    """The same for all that `run` and `submit` are asked for. A stream's settings are not known yet, and are None.

    Return the settings that `--checkpoint` adds.
    """
    check_outputs(data, *output.files, plot=output.plot)
    going_on = going_on_from(output.checkpoint)
    if settings is not None and not going_on:
        _check_lag(output, settings.get("lag", 0))
        configure(**settings | {"start_time": None})  # That may be a date, which needs the unit of time.
    return going_on


def _check_lag(output: OutputOptions, lag: int) -> None:
    if output.smoothed and not lag:
        raise InputError("--smoothed needs a lag; give one with --lag")


def stream_through(stream: Filter, data: str, reading: Reading, output: OutputOptions) -> None:
    _check_lag(output, stream.job.settings.lag)
    with Checkpointing(stream, output.checkpoint, live=data == "-") as checkpointing:
        summary = _write_outputs(stream, data, reading, output, checkpointing)
    _say(summary)


def _write_outputs(
    stream: Filter, data: str, reading: Reading, output: OutputOptions, checkpointing: Checkpointing
) -> dict[str, Any]:
    """Return the summary."""
    kept: list[Block] = []
    done = 0
    # Rows that scroll by on the terminal are progress enough.
    unseen = output.out is not None or not sys.stdout.isatty()
    with (
        observations.read(data, stream.wanted, reading) as source,
        display.rows_to(output.out, output.format, ["time", *stream.columns]) as rows,
        display.progress("filtering", unseen) as tell,
    ):
        total = file_formats.rows_at_a_guess(data)
        for block in stream.feed(checkpointing.guarding(source.batches)):
            rows.write(block.times, block.rows)
            tell(done := done + len(block.rows), total)
            kept += [block] * bool(output.plot or output.smoothed)
        forecast = stream.forecast(output.forecast) if output.forecast else None
        if forecast is not None:
            rows.write(forecast.labels, forecast.rows)
    if output.smoothed:
        smoothed = stream.smoothed(stream.result(kept))
        with display.rows_to(output.smoothed, None, ["time", *smoothed.columns]) as rows:
            rows.write(smoothed.labels, smoothed.rows)
    if output.sample:
        _write_sample(stream.sample(), components(stream.job.signature.states), output.sample)
    summary = stream.summary()
    if output.summary:
        write_json(summary, output.summary)
    if output.plot:
        result = stream.result(kept)
        result.forecast, result.observed_names = forecast, source.names
        result.plot(output.plot)
    return summary


def write_json(content: Any, path: Path) -> None:
    text = json.dumps(content, indent=2) + "\n"
    if str(path) == "-":
        print(text, end="")
        return
    with output_files.replacing(path) as draft:
        draft.write_text(text)


def _write_sample(sample: Particles, names: list[str], path: Path) -> None:
    table = np.column_stack([*sample.states.values(), sample.weights])
    with display.rows_to(path, None, ["particle", *names, "weight"]) as rows:
        for first in range(0, len(table), BATCH):
            some = table[first : first + BATCH]
            rows.write([str(first + i) for i in range(len(some))], some)


def _say(summary: dict[str, Any]) -> None:
    error = summary["loglik_se"]
    alone = "; one island cannot tell its Monte Carlo error" * (summary["islands"] == 1 and error is None)
    log.info(
        "log-likelihood %.4f over %s rows, in %.3g s, with seed %d%s",
        *(summary["loglik"], f"{summary['steps']:,}", summary["seconds"], summary["seed"]),
        f"; its Monte Carlo standard error is {error:.2g}" if error else alone,
    )
    traffic = summary["traffic"]
    if traffic["messages"]:
        log.info(
            "traffic: {interactions:,} interactions, {particles_moved:,} particles moved, {0} in {messages:,} messages "
            "over {rounds:,} rounds".format(machine.in_units(traffic["wire_bytes"]), **traffic)
        )
