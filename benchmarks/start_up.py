"""Whole commands, from an empty cache and from a warm one."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.harness import ROOT, table

NILE = "run", "examples/nile.csv", "--model", "local-level", "--columns", "volume", "--time", "year"


def run():
    with tempfile.TemporaryDirectory() as cache:

        def seconds(*arguments):
            words, started = [sys.executable, "-m", "islandpf", *arguments], time.perf_counter()
            subprocess.run(words, cwd=ROOT, env=os.environ | {"ISLANDPF_CACHE": cache}, capture_output=True, check=True)
            return time.perf_counter() - started

        rows = [["the Nile example, the first time", f"{seconds(*NILE):.1f}"]]
        for name, arguments in {"the Nile example": NILE, "--help": ["--help"]}.items():
            rows.append([name, f"{np.median([seconds(*arguments) for _ in range(7)]):.2f}"])
    table(["command", "seconds"], rows)
