"""Output files that a failed run does not destroy."""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from islandpf.errors import Error, InputError

log = logging.getLogger("islandpf")


def check_writable(path: Path) -> None:
    """Refuse before the work is done, not after."""
    target = path if path.exists() else path.parent
    if path.is_dir() or not (path.parent.is_dir() and os.access(target, os.W_OK)):
        raise InputError(f"cannot write {path}; choose a file in a folder that exists and that you may write to")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to. A file that exists already is replaced only once the writing has succeeded."""
    check_writable(path)
    kept = path.is_file() and path.stat().st_size > 0
    target = path.resolve() if kept else path
    draft = target.with_name(f"{target.stem}.partial{target.suffix}") if kept else target
    try:
        yield draft
    except BaseException as fault:
        if draft.is_file() and not draft.stat().st_size:
            draft.unlink()
        elif kept and draft.exists():
            log.warning("%s is as it was; what was computed is in %s", path, draft.name)
        if isinstance(fault, OSError) and not isinstance(fault, BrokenPipeError):
            raise Error(f"cannot write {path} ({fault.strerror}); free some space, or choose another place") from None
        raise
    if kept:
        draft.chmod(target.stat().st_mode)
        draft.replace(target)
