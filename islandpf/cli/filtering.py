"""`run`, `submit` and `simulate`."""

from typing import Annotated

from typer import Option

from islandpf import defaults
from islandpf.cli.flags import values
from islandpf.cli.shared_options import (
    ClusterOptions,
    Data,
    FilterSettings,
    ModelOptions,
    Out,
    OutputOptions,
    ReadingOptions,
    Seed,
    StartTime,
    Threads,
    Workers,
)


def run(
    data: Data,
    which: ModelOptions,
    settings: FilterSettings,
    reading: ReadingOptions,
    output: OutputOptions,
    threads: Threads = None,
    workers: Workers = None,
) -> None:
    """Filter observations on this machine."""
    from islandpf.cli.streaming import check_run, stream_through
    from islandpf.client.series import on_workers

    settings |= check_run(data, reading, output, settings) | {"threads": threads}
    model = which.load()
    with on_workers(workers, [model], settings):
        stream_through(model, settings, data, reading, output)


def submit(
    data: Data,
    which: ModelOptions,
    where: ClusterOptions,
    settings: FilterSettings,
    reading: ReadingOptions,
    output: OutputOptions,
    stream: Annotated[str | None, Option(metavar="NAME", help="Keep the stream, or go on with it.")] = None,
    resume: Annotated[bool, Option("--resume", help="DATA starts with the rows that the stream has.")] = False,
    keep: Annotated[
        int | None, Option(metavar="ROWS", min=1, help="Store only so many of the stream's latest rows.")
    ] = None,
    min_workers: Annotated[
        int, Option(metavar="N", help="Wait for this many workers before starting.")
    ] = defaults.MIN_WORKERS,
    patience: Annotated[
        float, Option(metavar="SECONDS", min=1, help="How long to wait for a lost coordinator.")
    ] = defaults.PATIENCE,
    threads: Annotated[int | None, Option(metavar="N", help="Has no effect: each worker has its own.")] = None,
) -> None:
    """Filter observations on a cluster."""
    from islandpf.cli.streaming import check_run, stream_through

    settings |= {"stream": stream, "resume": resume, "keep": keep, "min_workers": min_workers}
    settings |= check_run(data, reading, output, settings)
    model = which.load()
    with where.connect(patience) as cluster:
        stream_through(model, settings | {"cluster": cluster}, data, reading, output)


def simulate(
    which: ModelOptions,
    steps: Annotated[int, Option(metavar="T", help="How many rows.")] = 100,
    seed: Seed = None,
    inputs: Annotated[list[str] | None, Option("--input", metavar="NAME=VALUE", help="A control input.")] = None,
    out: Out = None,
    start_time: StartTime = None,
    replicates: Annotated[
        int | None, Option(metavar="R", help="Draw so many series, numbered in a first column.")
    ] = None,
) -> None:
    """Draw observations, and the true states behind them, from a model."""
    import logging

    from islandpf.cli import display
    from islandpf.client.simulation import Simulation
    from islandpf.tables.numbers import show

    drawn = Simulation(
        which.load(), steps, seed, values(inputs, "--input"), start_time=start_time, replicates=replicates
    )
    if seed is None:
        logging.getLogger("islandpf").info("seed %d", drawn.seed)
    numbers = [str(number) for number in range(replicates or 0)]
    with display.rows_to(out, None, drawn.columns, "replicate" if numbers else None) as writer:
        for rows in drawn:
            writer.write([show(rows.item(0))] * len(rows), rows[:, 1:], numbers)
