"""Make sure that what was written outlasts a power cut."""

import contextlib
import os
import sys
from pathlib import Path


def sync(descriptor: int) -> None:
    """On macOS, `fsync` leaves the data in the drive's own cache. Not every file system there can do better."""
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """A file's new name is part of its folder. Windows cannot open one, and some file systems cannot sync one."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)
