"""Observations that no single distribution describes, each against a filter on a grid."""

import numpy as np
import pytest
from scipy import special, stats

import islandpf as ipf
from tests.support import exact
from tests.support.processes import command
from tests.support.tiers import quick

GRID = np.linspace(-7, 7, 701)
REPORTS = np.array([0, 2, 0, np.nan, 1, 3, 0, 0, 2, 1])
SCANS = [[0.3], [], [-3.0, 0.9, 2.5], [1.2, -0.4], [0.8]]


class Drifting(ipf.Model):
    def initial(self):
        return {"level": ipf.Normal(0, 1)}

    def transition(self, x, step):
        return {"level": ipf.Normal(0.8 * x.level, 0.5)}


class Censored(Drifting):
    def observation(self, x, step):
        noisy = ipf.Normal(x.level, 0.7)
        return {
            "y": ipf.Custom(
                lambda y: np.where(y > 0, noisy.log_density(y), np.log(noisy.cdf(0))),
                sample=lambda: np.maximum(step.draw(noisy), 0),
            )
        }

    @staticmethod
    def exactly(y):
        return stats.norm.pdf(y, GRID, 0.7) if y > 0 else stats.norm.cdf(0, GRID, 0.7)


class Rounded(Drifting):
    def observation(self, x, step):
        return {"y": ipf.Custom(lambda y: np.log(special.ndtr(y + 0.5 - x.level) - special.ndtr(y - 0.5 - x.level)))}

    @staticmethod
    def exactly(y):
        return stats.norm.cdf(y + 0.5, GRID) - stats.norm.cdf(y - 0.5, GRID)


class ZeroInflated(Drifting):
    def observation(self, x, step):
        return {"y": ipf.Mixture([0.3, 0.7], [0, ipf.NegativeBinomial(np.exp(x.level), 4)])}

    @staticmethod
    def exactly(y):
        return 0.3 * (y == 0) + 0.7 * stats.nbinom.pmf(y, 4, 4 / (4 + np.exp(GRID)))


class Hurdle(Drifting):
    """A point mass beside a density."""

    def observation(self, x, step):
        wet = special.expit(x.level)
        return {"y": ipf.Mixture([1 - wet, wet], [0, ipf.Exponential(np.exp(x.level))])}

    @staticmethod
    def exactly(y):
        return special.expit(GRID) * stats.expon.pdf(y, 0, np.exp(GRID)) if y else special.expit(-GRID)


class Scanned(Drifting):
    def observation(self, x, step):
        def log_density(z):
            return np.log(0.1 + np.nansum(3 * np.exp(ipf.Normal(x.level, 0.4).log_density(z))))

        return {"z": ipf.Custom(log_density, size=4)}


def untraced(kind):
    class Untraced(kind):
        def transition(self, x, step):
            return super().transition(x, step) if step.dt > 0 else {}

    return Untraced


def on_grid(rows, likelihood):
    transition = stats.norm.pdf(GRID, 0.8 * GRID[:, None], 0.5) * 0.02
    return exact.forward(rows, stats.norm.pdf(GRID) * 0.02, lambda t: transition, likelihood, GRID)


def filtered(kind, compiled, data, **options):
    model = kind if compiled else untraced(kind)
    results = [ipf.run(model, data, particles=10_000, seed=seed, quiet=True, **options) for seed in range(12)]
    assert results[0].job.compiled == compiled
    return results


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("kind", quick(1, [Censored, ZeroInflated, Rounded, Hurdle]))
def test_a_report_agrees_with_a_grid_filter(kind, compiled):
    exact.assert_filters_like(filtered(kind, compiled, REPORTS), on_grid(REPORTS, kind.exactly))


@pytest.mark.parametrize("compiled", [True, False])
def test_scans_of_any_length_agree_with_a_grid_filter(compiled):
    def likelihood(row):
        return 0.1 + 3 * stats.norm.pdf(np.array(SCANS[int(row)])[:, None], GRID, 0.4).sum(axis=0)

    exact.assert_filters_like(filtered(Scanned, compiled, SCANS), on_grid([0, np.nan, 2, 3, 4], likelihood))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("padded.csv", "z_0,z_1,z_2\n0.3,,\n,,\n-3,0.9,2.5\n1.2,-0.4,\n0.8,,\n"),
        ("short.csv", "z_0,z_1,z_2,z_3\n0.3\nNA\n-3,0.9,2.5\n1.2,-0.4\n0.8\n"),
        ("bare.csv", "0.3\nNA\n-3,0.9,2.5\n1.2,-0.4\n0.8\n"),
        ("lists.jsonl", "".join(f'{{"z": {scan}}}\n' for scan in SCANS)),
    ],
)
def test_scans_come_from_files_too(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert (
        ipf.run(Scanned, tmp_path / name, particles=99, seed=1).loglik
        == ipf.run(Scanned, SCANS, particles=99, seed=1).loglik
    )


def test_scans_come_one_at_a_time_too():
    with ipf.Filter(Scanned, particles=99, seed=1) as stream:
        for number, scan in enumerate(SCANS):
            stream.update({"z": scan} if number % 2 else scan)
        assert stream.loglik == ipf.run(Scanned, SCANS, particles=99, seed=1).loglik


@pytest.mark.parametrize(
    "data",
    [
        [[1.0], [1, 2, 3, 4, 5]],
        [{"z": [1.0]}, {"z": [1, 2, 3, 4, 5]}],
        "z_0,z_1,z_2,z_3,z_4\n1,,,,\n1,2,3,4,5\n",
        "1\n1,2,3,4,5\n",
    ],
    ids=str,
)
def test_a_scan_that_is_too_long_is_refused(tmp_path, data):
    if isinstance(data, str):
        (tmp_path / "scans.csv").write_text(data)
    with pytest.raises(ipf.InputError, match=r"room|which 4 columns"):
        ipf.run(Scanned, tmp_path / "scans.csv" if isinstance(data, str) else data, particles=9)


@pytest.mark.parametrize(("kind", "data"), [(Censored, REPORTS), (Hurdle, REPORTS), (Scanned, SCANS)])
def test_workers_that_lack_the_file_give_the_same_bits(cluster, kind, data):
    here, there = (ipf.run(kind, data, particles=999, islands=4, seed=1, cluster=on) for on in (None, cluster))
    assert here.rows.tobytes() == there.rows.tobytes()


def test_sample_serves_simulation_and_prediction():
    zeros = np.mean(ipf.simulate(Censored, 4000, seed=1)["y"] == 0)
    assert zeros == pytest.approx(0.5, abs=5 * 0.5 * np.sqrt(9 / 4000))
    first = ipf.run(Censored, REPORTS, particles=100_000, seed=1, predict=True)["y_predicted_mean"][0]
    assert first == pytest.approx(np.sqrt(1.49 / (2 * np.pi)), abs=5 / np.sqrt(100_000))
    for call in (lambda: ipf.simulate(Rounded, 3), lambda: ipf.run(Rounded, REPORTS, particles=9, predict=True)):
        with pytest.raises(ipf.ModelError, match="its Custom needs a sample"):
            call()


def test_check_takes_a_custom_without_a_sample():
    assert "needs a sample" in command("check", f"{__file__}:Scanned").stdout


def test_a_nan_in_a_custom_is_named():
    class Careless(Drifting):
        def observation(self, x, step):
            return {"z": ipf.Custom(lambda z: ipf.Normal(x.level, 1).log_density(z), size=3)}

    with pytest.raises(ipf.ModelError, match=r"row 1: .* z = Custom.*a short row fills y up with NaN"):
        ipf.run(Careless, SCANS, particles=9)


def test_a_subclass_of_a_distribution_is_pointed_to_custom():
    class Skewed(ipf.Normal):
        pass

    with pytest.raises(ipf.ModelError, match=r"Skewed is a subclass.*ipf\.Custom"):
        Skewed(0, 1)


def test_a_method_that_needs_gaussian_noise_refuses_a_custom():
    with pytest.raises(ipf.ModelError, match="needs observations with Gaussian noise"):
        ipf.run(Censored, REPORTS, method="enkf")


@pytest.mark.system
def test_a_target_in_clutter_agrees_with_a_grid_filter_on_workers_too(cluster):
    """Without acceleration, the start and the velocity fix the path; the grid is over those, for each axis."""
    settings = {"acceleration_sd": 0.0, "reach": 15.0, "noise_sd": 3.0, "detection": 0.7}
    model = ipf.load_model("clutter", settings)
    drawn = ipf.simulate(model, 5, seed=2)
    scans = [row[~np.isnan(row)] for row in np.transpose([drawn[f"scan_{i}"] for i in range(32)])]
    assert len({len(scan) for scan in scans}) > 2
    grid = np.stack(np.meshgrid(*[np.arange(-25, 25.1, 1.25)] * 2, *[np.linspace(-2.5, 2.5, 15)] * 2, indexing="ij"))
    belief = np.exp(-0.5 * (grid[:2] ** 2 / 25 + grid[2:] ** 2 / 0.25).sum(axis=0))
    belief /= belief.sum()
    for row, scan in enumerate(scans):
        grid[:2] += grid[2:] * (row > 0)
        near = sum(stats.norm.pdf(e, grid[0], 3) * stats.norm.pdf(n, grid[1], 3) for e, n in scan.reshape(-1, 2))
        belief = belief * (0.3 + 0.7 * near / (4 / 30**2)) / 0.3
    results = [ipf.run(model, scans, particles=20_000, seed=seed) for seed in range(12)]
    exact.assert_filters_like(results, exact.moments_on(grid, belief / belief.sum(), np.log(belief.sum())))
    assert ipf.run(model, scans, particles=20_000, seed=0, cluster=cluster).rows.tobytes() == results[0].rows.tobytes()


@pytest.mark.parametrize(
    "law",
    [ipf.Uniform(0, 2), ipf.Poisson(2), ipf.Gamma(2, 1), ipf.Bernoulli(0.3), ipf.Mixture([1, 1], [0, ipf.Poisson(1)])],
    ids=lambda law: type(law).__name__,
)
def test_the_density_of_a_missing_value_is_nan(law):
    assert np.isnan(law.log_density([1.0, np.nan])).tolist() == [False, True]


def test_a_joint_density_takes_a_row_at_a_time():
    rows, cov = np.array([[0, 2], [1, 1], [np.nan, 0]]), [[2, 1], [1, 2]]
    right = stats.multivariate_normal([0, 1], cov).logpdf(rows)
    np.testing.assert_allclose(ipf.MvNormal([0, 1], cov).log_density(rows), right)
    np.testing.assert_allclose(ipf.Mixture([1, 3], [ipf.MvNormal([0, 1], cov)] * 2).log_density(rows), right)


def test_a_point_mass_inside_a_nested_mixture_counts_only_at_its_point():
    law = ipf.Mixture([0.95, 0.05], [ipf.Mixture([1, 1], [0, ipf.Normal(0, 1)]), ipf.Normal(0, 20)])
    right = [0.475, 0.475 * stats.norm.pdf(10) + 0.05 * stats.norm.pdf(10, 0, 20)]
    np.testing.assert_allclose(law.log_density([0, 10]), np.log(right))


@pytest.mark.system
def test_a_faulty_sd_in_clutter_is_not_taken_for_padding():
    with pytest.raises(ipf.ModelError, match="log_density=nan"):
        ipf.run(ipf.load_model("clutter", {"noise_sd": -1}), [[0.3, 4.0]], particles=10)
