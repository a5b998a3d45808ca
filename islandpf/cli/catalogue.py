"""What there is to choose from."""

import inspect
import json
import shutil
import textwrap
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from islandpf.cli.flags import values
from islandpf.cli.shared_options import StartTime, WhereOptions


def models() -> None:
    """List the built-in models."""
    from islandpf.models.library import BUILT_IN
    from islandpf.models.signature import listing
    from islandpf.models.tracing import trace

    for name, kind in BUILT_IN.items():
        signature = trace(kind())[0].signature
        _paragraph(name, (inspect.getdoc(kind) or "").split("\n")[0])
        _paragraph("", f"states: {listing(signature.states)}; observed: {listing(signature.observed)}")
        _paragraph("", " ".join(f"{key}={_typed(value)}" for key, value in kind.defaults.items()))
        print()


def _paragraph(heading: str, text: str) -> None:
    width = min(shutil.get_terminal_size((110, 24)).columns, 110)
    lines = textwrap.wrap(text, width - 17, break_on_hyphens=False, break_long_words=False)
    for line in lines:
        print(f"{heading:17}{line}", flush=True)
        heading = ""


def _typed(value: object) -> str:
    """As it would be given on the command line."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def methods() -> None:
    """List the methods, with their exchange rules and options."""
    import msgspec

    from islandpf.cli import display
    from islandpf.filters.registry import METHODS

    rows = []
    for name, method in METHODS.items():
        options = " ".join(f"{key}={_typed(value)}" for key, value in msgspec.structs.asdict(method.options()).items())
        rows.append([name, method.summary, ", ".join(method.exchanges), options])
    display.table(["method", "what it does", "--exchange (default first)", "--option"], rows)


def reproduce(
    where: WhereOptions,
    name: Annotated[str | None, Argument(help="The experiment; without one, they are listed.")] = None,
    full: Annotated[bool, Option("--full", help="At the paper's size, which takes minutes.")] = False,
    save: Annotated[Path | None, Option(metavar="DIR", help="Write the tables as CSV, and the figures.")] = None,
) -> None:
    """Run a published experiment, and show what it measures beside what was published."""
    from islandpf import machine
    from islandpf.cli import display, findings
    from islandpf.client.series import on_workers
    from islandpf.errors import unknown
    from islandpf.experiments import EXPERIMENTS
    from islandpf.experiments.runner import Runner
    from islandpf.keywords import whole

    if name is None:
        display.table(
            ["experiment", "what it measures"], ([key, inspect.getdoc(run)] for key, run in EXPERIMENTS.items())
        )
        return
    if name not in EXPERIMENTS:
        raise unknown("experiment", name, EXPERIMENTS)
    cores = whole("threads", machine.cores() if where.threads is None else where.threads, 1, 1024)
    with where.settings() as settings, on_workers(settings.pop("workers"), [], settings) as cluster:
        findings.show(EXPERIMENTS[name](Runner(full, cluster, cores, progress=display.progress)), save)


def check(
    model: Annotated[str, Argument(help="FILE.py:Class, or a built-in model.")],
    param: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A parameter; may be repeated.")] = None,
    inputs: Annotated[list[str] | None, Option("--input", metavar="NAME=VALUE", help="By default, 1.")] = None,
    start_time: StartTime = None,
) -> None:
    """Try a model: its names and shapes, its densities, its compiled code, and the methods that apply."""
    from islandpf.client.checking import check_model
    from islandpf.models.loading import load_model

    loaded = load_model(model, values(param, "--param"))
    for topic, finding in check_model(loaded, values(inputs, "--input"), start_time):
        _paragraph(topic, finding)
