"""The covariance, the pictures in the plane, and what a notebook shows."""

import subprocess
import sys

import numpy as np
import pytest

import islandpf as ipf
from tests.support import exact
from tests.support.exact import NILE, assert_agrees
from tests.support.processes import command
from tests.support.tiers import quick

TREND = {
    "a": [[1, 1, 0], [0, 1, 1], [0, 0, 0.5]],
    "q": np.eye(3),
    "h": [[1, 0, 0]],
    "r": 4,
    "start_mean": [0, 0, 0],
    "start_cov": np.eye(3),
}
MODEL, Y = ipf.load_model("linear-gaussian", TREND), [1.0, 0.5, 2.0, np.nan, 4.0]


@pytest.mark.parametrize("method", quick(1, ["systematic", "kalman", "branching-combined", "enkf", "bridging"]))
def test_the_covariance_is_the_exact_one(method, cluster):
    choice = {"method": method, "covariance": True, "particles": 8000, "islands": 4}
    runs = [ipf.run(MODEL, Y, seed=seed, **choice) for seed in range(10)]
    right = exact.whole_posterior(Y, *TREND.values()).cov[-3:, -3:]
    assert_agrees([run.cov[-1].round(10) for run in runs], right.round(10), 0.03 * abs(right).max())
    assert runs[0].columns[-3:] == ("x_0_x_1_cov", "x_0_x_2_cov", "x_1_x_2_cov")
    assert ipf.run(MODEL, Y, seed=0, cluster=cluster, **choice).rows.tobytes() == runs[0].rows.tobytes()


@pytest.mark.system
def test_an_angles_covariance_goes_the_short_way_round():
    class Turning(ipf.Model):
        def initial(self, step):
            return {"rate": (rate := step.draw(ipf.Normal(0, 0.3))), "a": ipf.WrappedNormal(np.pi + rate, 0.1)}

        def transition(self, x, step):
            return x

        def observation(self, x, step):
            return {"y": ipf.Normal(0, 1)}

    with ipf.Filter(Turning, covariance=True, seed=1) as stream:
        assert stream.update(0).cov[0, 1] == pytest.approx(0.09, abs=4 * 0.13 / 100_000**0.5)


def test_a_cloud_shows_both_modes_and_the_mean_between_them():
    sample = ipf.Particles({"x": np.r_[np.full(50, -3.1), np.full(150, 3.1)]}, np.repeat([0.01, 0.5 / 150], [50, 150]))
    (axes,) = sample.plot().axes
    heights, edges, _ = axes.patches[0].get_data()
    assert (heights * np.diff(edges))[heights > 0] == pytest.approx([0.5, 0.5])
    assert axes.lines[0].get_xdata()[0] == pytest.approx(0)


@pytest.mark.system
def test_a_track_draws_the_components_that_are_named(tmp_path):
    result = ipf.run(MODEL, Y, method="kalman", covariance=True)
    line = next(line for line in result.plot_track(states=["x_2", "x_0"]).axes[0].lines if line.get_label() == "mean")
    assert np.array_equal(line.get_xydata(), result.mean["x"][:, [2, 0]])
    words = "run", "-", "--model", "range-only", "--plot-track", tmp_path / "t.svg", "--plot-cloud", tmp_path / "c.png"
    assert (
        command(*words, "--plot", tmp_path / "p.png", "--smooth", "--trajectories", 3, input="1\n2\n").returncode == 0
    )
    assert {path.name for path in tmp_path.iterdir()} == {"t.svg", "c.png", "p.png"}
    refused = command(*words, "--plot-states", "x,q", input="1\n")
    assert ("unknown component of the state 'q'" in refused.stderr, refused.stdout) == (True, "")


def test_a_notebook_gets_short_tables_in_which_text_stays_text():
    name = "<script>$x$"
    result = ipf.run("local-level", {"id": [name] * 100, "y": NILE}, by="id", method="kalman")
    page = result._repr_html_()
    assert (page.count("<tr>"), "<script>" in page, "&lt;script&gt;<span>$</span>x" in page) == (12, False, True)
    fit = ipf.fit("local-level", NILE[:5], bounds={"level_var": (0, 9)}, method="kalman", draws=8, burn_in=0, chains=1)
    assert f"<td>level_var</td><td>{fit.mean['level_var']:.6g}</td>" in fit._repr_html_()


@pytest.mark.system
def test_a_picture_shows_itself_without_pyplot():
    code = "import sys, islandpf; figure = islandpf.run('growth', [1], particles=9).plot(); "
    code += "print(figure._repr_png_()[1:4], 'matplotlib.pyplot' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "b'PNG' False\n"
    )
