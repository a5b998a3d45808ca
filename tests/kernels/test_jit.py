import os
import platform

import pytest

from islandpf.kernels import jit
from tests.support.exact import NILE_FILE
from tests.support.processes import islandpf


@pytest.mark.system
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names an x86 CPU")
def test_a_narrower_cpu_with_no_cache_gives_the_same_bits(tmp_path):
    (tmp_path / "file").touch()
    other = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "",
        "ISLANDPF_CACHE": str(tmp_path / "file" / "no"),
    }
    command = "run", NILE_FILE, "--model", "range-only", "--particles", 5003, "--islands", 3, "--seed", 1
    narrow = islandpf(*command, env=os.environ | other)
    assert narrow.stderr.count("compiling") == 1
    assert narrow.stdout.count("\n") == 101
    assert narrow.stdout == islandpf(*command).stdout
    assert jit.is_compiled("sweep.sweep")


@pytest.mark.system
def test_a_damaged_cache_file_is_compiled_again(tmp_path):
    command = "run", NILE_FILE, "--model", "local-level", "--time", "year", "--particles", 100, "--seed", 1
    options = {"env": os.environ | {"ISLANDPF_CACHE": str(tmp_path)}}
    expected = islandpf(*command, **options).stdout
    damage = {
        "pooling.pool_rows*.nbi": lambda data: b"",
        "sweep.keep*.nbc": lambda data: data[: len(data) // 2],
        "islandpf_model*.nbc": lambda data: data[:500] + bytes(2000) + data[2500:],
        "random.normal_row*.nbi": lambda data: data[::-1],
        "islandpf_model*.py": lambda data: b"\xff" + data,
    }
    for pattern, spoil in damage.items():
        paths = list(tmp_path.rglob(pattern))
        assert paths
        for path in paths:
            path.write_bytes(spoil(path.read_bytes()))
    again, third = islandpf(*command, **options), islandpf(*command, **options)
    assert again.stdout == third.stdout == expected
    assert ("compiling" in again.stderr, "compiling" in third.stderr) == (True, False)


@pytest.mark.system
def test_a_cluster_compiles_the_kernels_before_its_first_stream(site, tmp_path):
    def kernels():
        return {path.name for path in tmp_path.rglob("*.nbc") if not path.name.startswith("islandpf_model")}

    running = site()
    for kind, *words in ("coordinator", "--bind", running.address), ("worker", running.address):
        process = running.start(kind, *words, env=os.environ | {"ISLANDPF_CACHE": str(tmp_path / kind)})
    running.workers.append(process)
    running.joined()
    ready = kernels()
    done = islandpf("submit", NILE_FILE, "--model", "volatility", "--time", "year", "--to", running.address)
    assert (done.returncode, kernels()) == (0, ready)
