"""Peers in environments of their own, turns taken side by side, and tables."""

import contextlib
import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import islandpf as ipf

ROOT = Path(__file__).parents[1]
REQUIREMENTS = {
    "particles": "particles==0.4",
    "smcx": "smcx==2.1.0",
    "dapper": "dapper==1.7.1",
    "statsmodels": "statsmodels==0.14.5",
    "pypomp": "pypomp==1.1.0",
}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def hardware():
    import llvmlite.binding as llvm

    vectors = "AVX-512" if llvm.get_host_cpu_features().get("avx512f") else "no AVX-512"
    cpu = os.environ.get("NUMBA_CPU_NAME") or f"{llvm.get_host_cpu_name()}, {vectors}"
    return (
        f"{platform.system()} {platform.machine()} ({cpu}), {os.cpu_count()} cores, Python {platform.python_version()}"
    )


class Peer:
    """Another library, in a process that answers each line of JSON with one. Their requirements clash with ours."""

    def __init__(self, name):
        folder = ROOT / f".venv-{name}"
        if not (folder / ".installed").exists():
            subprocess.run([sys.executable, "-m", "venv", folder], check=True)
            subprocess.run([folder / "bin/pip", "install", "--quiet", REQUIREMENTS[name]], check=True)
            (folder / ".installed").touch()
        words = [folder / "bin/python", ROOT / "benchmarks/peers" / f"{name}_peer.py"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        self._process = subprocess.Popen(words, env=os.environ | ONE_THREAD | {"MPLBACKEND": "agg"}, **pipes)

    def __call__(self, **request):
        print(json.dumps(request, default=np.ndarray.tolist), file=self._process.stdin)
        return json.loads(self._process.stdout.readline())

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self._process.communicate()


@contextlib.contextmanager
def running(*words):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-m", "islandpf", *map(str, words)], **quiet) as process:
        try:
            yield process
        finally:
            process.terminate()


def timed(model, y, **settings):
    """A whole call of `ipf.run`, with its tracing and its set-up."""
    started = time.perf_counter()
    result = ipf.run(model, y, **settings)
    return {"seconds": time.perf_counter() - started, "loglik": result.loglik, "result": result}


def in_turns(contestants, turns=5):
    """Each one's answers to seeds 1, 2, ..., after one run to warm up. Taking turns shares out the machine's moods."""
    answers = {name: [] for name in contestants}
    for seed in range(turns + 1):
        for name, run in contestants.items():
            answer = run(seed)
            answers[name] += [answer] * bool(seed)
    return answers


def median(answers, figure="seconds"):
    return float(np.median([answer[figure] for answer in answers]))


def check_agreement(ours, theirs, figure="loglik"):
    """A ratio of speeds means nothing unless both computed the same thing."""
    a, b = (np.array([answer[figure] for answer in answers]) for answers in (ours, theirs))
    error = np.sqrt(a.var(ddof=1) / len(a) + b.var(ddof=1) / len(b))
    if not abs(a.mean() - b.mean()) < 6 * error:
        sys.exit(f"the answers differ: {figure} is {a.mean()} here and {b.mean()} there, give or take {error}")
    return f"{a.mean():.3f} and {b.mean():.3f} (± {error:.3f})"


def table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
