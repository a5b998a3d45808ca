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
