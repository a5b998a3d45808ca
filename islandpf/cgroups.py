"""The limits of this process's control groups on Linux, as Docker, SLURM and systemd set them."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


class Limit(NamedTuple):
    amount: float = math.inf
    group: str = ""
    """Names the group that sets it, alike for all the processes in that group, whatever their mounts."""


def processors(root: Path = Path("/")) -> Limit:
    """The cores' worth of time that it may take."""
    limits = []
    for folder in _folders("cpu", root):
        with contextlib.suppress(OSError, ValueError):
            names = ["cpu.max"] if (folder / "cpu.max").exists() else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            limits += [Limit(quota / period, _name(folder))] * (quota > 0)
    return min(limits, default=Limit())


def memory(root: Path = Path("/")) -> Limit:
    """The bytes that it may yet take. Cached files that have not been used of late are given up on demand."""
    limits = []
    for folder in _folders("memory", root):
        for most, used, idle in [
            ("memory.max", "memory.current", "inactive_file"),
            ("memory.high", "memory.current", "inactive_file"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ]:
            with contextlib.suppress(OSError, ValueError):
                free = int((folder / most).read_text()) - int((folder / used).read_text())
                limits.append(Limit(max(free + _statistic(folder, idle), 0), _name(folder)))
    return min(limits, default=Limit())


def _statistic(folder: Path, name: str) -> int:
    with contextlib.suppress(OSError, ValueError):
        words = (folder / "memory.stat").read_text().split()
        return int(words[words.index(name) + 1])
    return 0


def _name(folder: Path) -> str:
    status = folder.stat()
    return f"{status.st_dev}:{status.st_ino}"


def _folders(controller: str, root: Path) -> Iterator[Path]:
    """Of the process's own group and of each above it, in either version. A container has only its own part mounted."""
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines()]
    except OSError:
        return
    for mount in mounts:
        mounted, point, kind, options = Path(mount[3]), root / mount[4].lstrip("/"), mount[-3], mount[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options):
            for _, controllers, path in memberships:
                if (controller if kind == "cgroup" else "") in controllers.split(","):
                    own = Path(path).relative_to(mounted) if Path(path).is_relative_to(mounted) else Path()
                    yield from (point / part for part in (own, *own.parents))
