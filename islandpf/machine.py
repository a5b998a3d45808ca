"""What this process may use of the machine."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory() -> int:
    """The bytes that are free for particles, within a container's limit if there is one."""
    limits = [Path(name).read_text().strip() for name in _CONTAINER_LIMITS if os.access(name, os.R_OK)]
    return min([int(psutil.virtual_memory().available), *(int(limit) for limit in limits if limit.isdigit())])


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
