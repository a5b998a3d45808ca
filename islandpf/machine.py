"""What this process may use of the machine."""

import contextlib
import functools
import hashlib
import math
import os
import socket
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from islandpf import cgroups

_FILES_WANTED = 16_384
"""Enough for a worker that trades with 4,096 others: each takes a socket, its mailbox and a connection back."""


def _affinity() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))


@functools.cache
def _quota() -> cgroups.Limit:
    return cgroups.processors()


def cores() -> int:
    return math.ceil(min(len(_affinity()), _quota().amount))


def memory() -> int:
    """The bytes that are free for particles."""
    return int(min(psutil.virtual_memory().available, cgroups.memory().amount))


def pools() -> tuple[str, str]:
    """Names for what `cores` and `memory` count. Processes with the same name have that to share."""
    try:
        host = Path("/proc/sys/kernel/random/boot_id").read_text()  # Containers share it, unlike their names.
    except OSError:
        host = f"{socket.gethostname()} {psutil.boot_time():.0f}"
    quota, room = _quota(), cgroups.memory()
    names = (
        f"{host} {quota.group if quota.amount < len(_affinity()) else _affinity()}",
        f"{host} {room.group * (room.amount < psutil.virtual_memory().available)}",
    )
    of_cores, of_memory = (hashlib.sha256(name.encode()).hexdigest()[:16] for name in names)
    return of_cores, of_memory


def open_files() -> int:
    """How many files and sockets this process may have open, once it has asked for all that it is allowed."""
    if sys.platform == "win32":
        return _FILES_WANTED
    import resource

    soft, hard = (
        _FILES_WANTED if n == resource.RLIM_INFINITY else n for n in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    if soft < (wanted := min(hard, _FILES_WANTED)):
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
            return wanted
    return soft


def in_units(size: float) -> str:
    """A number of bytes, as people write it."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


class _Blas:
    """Counts those who want BLAS held to one thread. The setting is the whole process's."""

    lock = threading.Lock()
    holders = 0
    limit: Any = None


@functools.cache
def _controller() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def filtering() -> Iterator[None]:
    """NumPy as the filters need it.

    BLAS gets one thread: its own would fight ours, and the bits of its sums would depend on their number.
    Floating-point warnings are off, since whatever is not finite is found, and named, where it is used.
    """
    with _Blas.lock:
        if not _Blas.holders:
            _Blas.limit = _controller().limit(limits=1)
        _Blas.holders += 1
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _Blas.lock:
            _Blas.holders -= 1
            if not _Blas.holders:
                _Blas.limit.restore_original_limits()
