"""The command line: arguments in, calls out. Commands import what they need when they run."""

import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from islandpf.cli import catalogue, comparing, filtering, fitting, serving
from islandpf.cli.flags import spread
from islandpf.errors import Error
from islandpf.version import __version__

app = typer.Typer(
    help="A distributed island particle filter.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

for command in (
    *(filtering.run, filtering.submit, filtering.simulate),
    *(comparing.compare, fitting.fit, fitting.mle, catalogue.check, catalogue.reproduce),
    *(catalogue.models, catalogue.methods),
    *(
        serving.coordinator,
        serving.worker,
        serving.web,
        serving.status,
        serving.results,
        serving.remove,
        serving.keygen,
    ),
):
    app.command()(spread(command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"islandpf {__version__}")
        raise typer.Exit


@app.callback()
def _before(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, is_eager=True)] = False,
) -> None:
    pass


class _Notices(logging.Handler):
    """Writes to whatever standard error is at the time, so that a progress bar can keep its place."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "" if record.levelno < logging.WARNING else "warning: "
        print(prefix + printable(self.format(record)), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Text from a file or a peer may not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def execute(arguments: Sequence[str]) -> int:
    """Run a command, and return its exit status."""
    log, notices = logging.getLogger("islandpf"), _Notices()
    log.addHandler(notices)
    log.setLevel(logging.DEBUG if os.environ.get("ISLANDPF_DEBUG") else logging.INFO)
    try:
        app(list(arguments), prog_name="islandpf")
    except SystemExit as ending:
        return int(ending.code or 0)
    except (Error, MemoryError, OSError) as error:
        log.debug("the cause:", exc_info=True)
        message = "out of memory; use fewer particles" if isinstance(error, MemoryError) else str(error)
        print(f"error: {printable(message)}", file=sys.stderr)
        return getattr(error, "exit_status", 1)
    finally:
        log.removeHandler(notices)
    return 0


def main() -> None:
    logging.getLogger("islandpf").propagate = False  # A model's file may set up logging of its own.
    if isinstance(sys.stdout, io.TextIOWrapper):  # Names from the data may not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, signal.default_int_handler)
    sys.exit(execute(sys.argv[1:]))
