import csv

import numpy as np
import pytest

from islandpf.experiments import EXPERIMENTS, wang, wang_bootstrap_factor, wang_interactions
from islandpf.models.library import BUILT_IN
from tests.support import black_boxes
from tests.support.processes import command
from tests.support.tiers import quick


@pytest.mark.parametrize("name", quick(1, BUILT_IN))
def test_every_built_in_model_passes_its_check(name):
    done = command("check", name)
    assert (done.returncode, "agrees with NumPy" in done.stdout) == (0, name != "lotka-volterra"), done.stderr


def test_check_says_which_path_and_why_and_points_at_an_if(tmp_path):
    assert (
        "NumPy, because it uses step.rng at black_boxes.py"
        in command("check", f"{black_boxes.__file__}:Simulator").stdout
    )
    (tmp_path / "m.py").write_text(
        "from islandpf.models.library.cauchy import CauchyWalk as _Base\n"
        "class M(_Base):\n"
        "    def transition(self, x, step):\n"
        "        return {'x': 1 if x.x > 0 else 0}\n"
    )
    done = command("check", f"{tmp_path}/m.py:M")
    assert (done.returncode, "m.py line 4" in done.stderr, "np.where" in done.stderr) == (2, True, True)


@pytest.mark.system
def test_interactions_are_shown_saved_and_fail_if_one_differs(cluster, tmp_path, monkeypatch):
    assert all(name in command("reproduce").stdout for name in EXPERIMENTS)
    assert command("reproduce", "interactions", "--to", cluster.address, "--save", tmp_path).returncode == 0
    rows = list(csv.DictReader((tmp_path / "interactions.csv").read_text().splitlines()))
    assert [(r["measured"], r["transfer s"]) for r in rows] == [(r["published"], r["published s"]) for r in rows]
    assert len(rows) == 16
    monkeypatch.setattr(wang_interactions, "PUBLISHED", {(6, wang.TEST, "bootstrap"): [(17_500, 0.0)] * 4})
    done = command("reproduce", "interactions", "--to", cluster.address)
    assert (done.returncode, "3 of the 4" in done.stderr) == (1, True)


def test_a_method_that_needs_a_quarter_of_the_particles_has_a_factor_of_4():
    sizes, figures = np.array([100.0, 400, 1600]), np.zeros((1, 2, 3, 4))
    figures[..., wang.DISTANCE] = np.outer([2, 1], sizes**-0.5)
    figures[..., wang.SECONDS] = figures[..., wang.INTERACTIONS] = sizes
    costs = wang_bootstrap_factor._costs(figures, sizes)
    np.testing.assert_allclose([costs[0, 0], *(costs[0] / costs[1])], [400, 4, 4, 4])


@pytest.mark.system
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_experiment_runs_and_saves(name, tmp_path):
    done = command("reproduce", name, "--save", tmp_path)
    assert (done.returncode, "nan" in done.stdout) == (0, False), done.stderr
    assert all(len(table.read_text().splitlines()) > 1 for table in tmp_path.glob("*.csv"))
    assert list(tmp_path.glob("*.csv"))
