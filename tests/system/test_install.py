import subprocess
import sys

import pytest

from tests.support.exact import NILE_FILE, ROOT
from tests.support.processes import islandpf
from tests.support.web import Web

pytestmark = [pytest.mark.system, pytest.mark.timeout(600)]

JOB = "run", str(NILE_FILE), "--model", "local-level", "--seed", "1"


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="it installs the last commit")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_runs_when_installed_elsewhere(source, tmp_path, cluster):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout

    run(sys.executable, "-m", "venv", "env")
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("env/bin/pip", "wheel", "--quiet", "--no-deps", package)
        (package,) = tmp_path.glob("*.whl")
    run("env/bin/pip", "install", "--quiet", package)
    assert run("env/bin/islandpf", *JOB, "--workers", "2") == islandpf(*JOB).stdout != ""
    if source == "wheel":
        refused = subprocess.run(["env/bin/islandpf", "web"], cwd=tmp_path, capture_output=True, text=True)
        assert (refused.returncode, "with the extra [web]" in refused.stderr) == (2, True)
        run("env/bin/pip", "install", "--quiet", f"{package}[web]")
        with Web(cluster.address, tmp_path / "log", program=[tmp_path / "env/bin/islandpf"]) as web:
            for file in [*(path.name for path in (ROOT / "islandpf/web/page").iterdir()), "plotly.min.js"]:
                assert web.ask("GET", "/" if file == "index.html" else f"/page/{file}").status == 200
            assert web.ask("GET", "/healthz").status == 200
