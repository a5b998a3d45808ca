"""When `--checkpoint` saves its filter."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

from islandpf.client.filter import Filter
from islandpf.errors import Error
from islandpf.tables.table import Batch

log = logging.getLogger("islandpf")

_ENDINGS = signal.SIGINT, signal.SIGTERM


class Checkpointing:
    """At the end of a block that succeeds, so that a command which fails can be run again as it is.

    The rows of a `live` stream will not come again, so it is saved however it ends, if its filter is still sound.
    """

    def __init__(self, stream: Filter, path: Path | None, live: bool) -> None:
        self._stream, self._path, self._had, self._interrupted = stream, path, stream.steps, False
        self._live = live and path is not None and threading.current_thread() is threading.main_thread()

    def __enter__(self) -> Self:
        if self._path is not None and self._stream.steps:
            log.info("going on after the %s rows of %s", f"{self._stream.steps:,}", self._path)
        return self

    def __exit__(self, kind: type[BaseException] | None, *failure: object) -> None:
        if self._path is None or (kind is not None and not (self._live and self._stream.steps > self._had)):
            return
        with self._undisturbed():
            try:
                self._stream.save(self._path)
            except Error as error:
                if kind is None:
                    raise
                log.warning("%s is as it was: %s", self._path, error)
            else:
                if kind is not None:
                    log.info("saved %s after %s rows", self._path, f"{self._stream.steps:,}")

    def guarding(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            with self._undisturbed():
                yield batch
            if self._interrupted:
                raise KeyboardInterrupt

    @contextlib.contextmanager
    def _undisturbed(self) -> Iterator[None]:
        """A live stream's first interruption waits for the block to end."""
        self._interrupted = False
        usual = {ending: signal.signal(ending, self._note) for ending in _ENDINGS if self._live}
        try:
            yield
        finally:
            for ending, handler in usual.items():
                signal.signal(ending, handler)

    def _note(self, ending: int, frame: object) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True
