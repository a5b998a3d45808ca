"""When `--checkpoint` saves its filter."""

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

    A `live` stream ends by an interruption, and its rows will not come again, so it is saved then too.
    """

    def __init__(self, stream: Filter, path: Path | None, live: bool) -> None:
        self._stream, self._path, self._interrupted = stream, path, False
        self._live = live and path is not None and threading.current_thread() is threading.main_thread()

    def __enter__(self) -> Self:
        if self._path is not None and self._stream.steps:
            log.info("going on after the %s rows of %s", f"{self._stream.steps:,}", self._path)
        return self

    def __exit__(self, kind: type[BaseException] | None, *failure: object) -> None:
        if self._path is not None and kind is None:
            self._stream.save(self._path)
        elif self._path is not None and kind is KeyboardInterrupt and self._live:
            try:
                self._stream.save(self._path)
            except Error as error:
                log.warning("%s is as it was: %s", self._path, error)
            else:
                log.info("saved %s after %s rows", self._path, f"{self._stream.steps:,}")

    def guarding(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """A live stream's first interruption waits for the batch in hand to be filtered."""
        for batch in batches:
            usual = {ending: signal.signal(ending, self._note) for ending in _ENDINGS if self._live}
            try:
                yield batch
            finally:
                for ending, handler in usual.items():
                    signal.signal(ending, handler)
            if self._interrupted:
                raise KeyboardInterrupt

    def _note(self, ending: int, frame: object) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True
