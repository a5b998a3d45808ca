"""What is done for macOS and Windows, as far as it can be seen on Linux."""

import fcntl
import os
import sys
from pathlib import Path

import psutil
import pytest

from islandpf import durable


def test_macos_gets_a_full_sync_of_a_folder(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, order: asked.append((os.fstat(descriptor).st_ino, order)))
    durable.sync_folder(tmp_path)
    assert asked == [(tmp_path.stat().st_ino, 51)]


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="it looks at descriptors through /proc")
def test_no_thread_of_a_local_worker_reads_standard_input(cluster):
    for worker in cluster.status().workers:
        process = psutil.Process(int(worker.name.rpartition("-")[2]))
        assert "--lifeline" in process.cmdline()
        assert Path(f"/proc/{process.pid}/fd/0").readlink() == Path(os.devnull)
