"""ArviZ 1 changed `from_dict` and dropped `from_json`. Each version gets an environment of its own."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.exact import ROOT

pytestmark = [pytest.mark.system, pytest.mark.timeout(900)]

EXPORT = """
import arviz, numpy, islandpf as ipf
fit = ipf.fit("local-level", [1120, 1160], bounds={"level_var": (1, 9000)}, method="kalman", draws=30, seed=1)
fit.save("draws.json"), fit.save("draws.npz")
old = arviz.__version__ < "1"
saved = arviz.from_json("draws.json") if old else arviz.from_dict({"posterior": dict(numpy.load("draws.npz"))})
assert fit.to_arviz().sample_stats["loglik"].dims == ("chain", "draw")
for data in (fit.to_arviz(), saved):
    assert (data.posterior["level_var"].values == fit.draws["level_var"]).all()
    assert abs(arviz.rhat(data)["level_var"].item() - fit.r_hat["level_var"]) < 1e-9
print(arviz.__version__)
"""


def python_from(minor):
    """This interpreter if it will do, or else one on the path or from pyenv."""
    named = filter(None, (shutil.which(f"python3.{later}") for later in range(minor, minor + 4)))
    for python in (sys.executable, *named, *sorted(Path.home().glob(".pyenv/versions/3.*/bin/python"))):
        test = f"import sys; sys.exit(sys.version_info < (3, {minor}))"
        if subprocess.run([python, "-c", test], capture_output=True, check=False).returncode == 0:
            return python
    return pytest.skip(f"it needs Python 3.{minor}")


@pytest.mark.parametrize(("version", "minor"), [("0.23", 11), ("1", 12)])
def test_the_draws_open_in_arviz(version, minor, tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout

    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "islandpf", tmp_path / "islandpf")
    run(python_from(minor), "-m", "venv", "env")
    run("env/bin/pip", "install", "--quiet", ".", f"arviz=={version}.*")
    assert run("env/bin/python", "-c", EXPORT).startswith(f"{version}.")
