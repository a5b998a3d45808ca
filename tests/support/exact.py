"""Exact filters, written without any of islandpf, and the comparison of Monte Carlo estimates with them."""

import itertools
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import linalg, stats

ROOT = Path(__file__).parents[2]
NILE_FILE = ROOT / "examples" / "nile.csv"
NILE = np.loadtxt(NILE_FILE, delimiter=",", skiprows=1)[:, 1]


def kalman(y, a, q, h, r, mean, cov, gaps=None):
    """x' = a x + N(0, q gap), y = h x + N(0, r). NaN is missing."""
    a, q, h, r, cov = map(np.atleast_2d, (a, q, h, r, cov))
    mean, y = np.atleast_1d(mean).astype(float), np.asarray(y, float).reshape(len(y), -1)
    rows, loglik = [], 0.0
    for t, observed in enumerate(y):
        if t:
            mean, cov = a @ mean, a @ cov @ a.T + q * (1 if gaps is None else gaps[t])
        predicted = h @ mean, np.sqrt(np.diag(h @ cov @ h.T + r))
        if (seen := ~np.isnan(observed)).any():
            s = h[seen] @ cov @ h[seen].T + r[np.ix_(seen, seen)]
            gain = cov @ h[seen].T @ np.linalg.inv(s)
            loglik += stats.multivariate_normal.logpdf(observed[seen], h[seen] @ mean, s)
            mean, cov = mean + gain @ (observed[seen] - h[seen] @ mean), cov - gain @ s @ gain.T
        rows.append((mean, np.sqrt(np.diag(cov)), *predicted))
    names = "mean", "sd", "predicted_mean", "predicted_sd"
    return SimpleNamespace(loglik=loglik, **dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))


def local_level(y, level_var=1469.1, noise_var=15099.0, gaps=None):
    return kalman(y, 1, level_var, 1, noise_var, 1000, 1e5, gaps)


def fixed_lag_smoother(y, lag):
    """For the default local level model: the Kalman filter on the last `lag + 1` levels."""
    size, first = lag + 1, np.eye(lag + 1)[:1]
    a = np.eye(size, k=-1) + first.T @ first
    whole = kalman(y, a, 1469.1 * first.T @ first, first, 15099.0, np.full(size, 1000), np.full((size, size), 1e5))
    mean, sd = (np.r_[part[lag:, lag], part[-1, :lag][::-1]][:, None] for part in (whole.mean, whole.sd))
    return SimpleNamespace(mean=mean, sd=sd)


def whole_posterior(y, a, q, h, r, mean, cov):
    """The means by row and the joint covariance of all the states, by conditioning one large Gaussian."""
    a, q, h, r, cov = map(np.atleast_2d, (a, q, h, r, cov))
    y, size = np.asarray(y, float).reshape(len(y), -1), len(a)
    powers = list(itertools.accumulate([a] * (len(y) - 1), np.matmul, initial=np.eye(size)))
    lags = np.subtract.outer(range(len(y)), range(len(y)))
    paths = (np.array(powers)[lags] * (lags >= 0)[..., None, None]).transpose(0, 2, 1, 3).reshape(len(y) * size, -1)
    prior_mean, prior = (
        paths[:, :size] @ np.atleast_1d(mean),
        paths @ linalg.block_diag(cov, *[q] * (len(y) - 1)) @ paths.T,
    )
    seen = ~np.isnan(y.ravel())
    views, noise = np.kron(np.eye(len(y)), h)[seen], np.kron(np.eye(len(y)), r)[np.ix_(seen, seen)]
    gain = np.linalg.solve(views @ prior @ views.T + noise, views @ prior).T
    joint = prior - gain @ views @ prior
    means = prior_mean + gain @ (y.ravel()[seen] - views @ prior_mean)
    return SimpleNamespace(mean=means.reshape(-1, size), sd=np.sqrt(abs(joint.diagonal())).reshape(-1, size), cov=joint)


def lattice(y):
    identity = np.eye(y.shape[1])
    a = 0.5 * identity + 0.2 * (np.roll(identity, 1, 0) + np.roll(identity, -1, 0))
    return kalman(y, a, identity, identity, identity, np.zeros(len(a)), identity)


def forward(y, start, transition, likelihood, values):
    """The forward recursion over finitely many values. `transition(t)` has a row for each old value."""
    belief, loglik, rows = start, 0.0, []
    for t, observed in enumerate(y):
        belief = (belief @ transition(t) if t else belief) * (1 if np.isnan(observed) else likelihood(observed))
        loglik += np.log(belief.sum())
        belief = belief / belief.sum()
        mean = belief @ values
        rows.append((mean, np.sqrt(belief @ (values - mean) ** 2)))
    return SimpleNamespace(loglik=loglik, mean=np.array(rows)[:, :1], sd=np.array(rows)[:, 1:], last=belief)


def on_grid(y, grid, start, transition, observation):
    """A scalar model, from SciPy distributions: `transition(t, x)` and `observation(x)`."""
    widths = np.gradient(grid)
    return forward(
        y,
        start.pdf(grid) * widths,
        lambda t: transition(t, grid[:, None]).pdf(grid) * widths,
        observation(grid).pdf,
        grid,
    )


def moments_on(grid, belief, loglik):
    """For the last row, from a belief on a grid whose first axis goes over the state's components."""
    grid, belief = grid.reshape(len(grid), -1), belief.ravel()
    mean = grid @ belief
    return SimpleNamespace(loglik=loglik, mean=mean[None], sd=np.sqrt((grid - mean[:, None]) ** 2 @ belief)[None])


def built_in_on_grid(name, y):
    """`volatility`, `growth` or `cauchy`, with its defaults."""
    laws = {
        "volatility": (
            np.linspace(-6, 4, 500),
            stats.norm(-1, 0.18 / np.sqrt(1 - 0.97**2)),
            lambda t, h: stats.norm(-1 + 0.97 * (h + 1), 0.18),
            lambda h: stats.norm(0, np.exp(h / 2)),
        ),
        "growth": (
            np.linspace(-35, 35, 900),
            stats.norm(0, np.sqrt(2)),
            lambda t, x: stats.norm(x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t), np.sqrt(10)),
            lambda x: stats.norm(x**2 / 20, 1),
        ),
        "cauchy": (
            8 * np.sinh(np.linspace(-3.5, 3.5, 1100)),
            stats.cauchy(),
            lambda t, x: stats.cauchy(0.95 * x, 0.3),
            lambda x: stats.cauchy(x, 1),
        ),
    }
    return on_grid(y, *laws[name])


def assert_agrees(replicates, exact, precision):
    """The replicates' mean is the exact value, at the confidence of 4 sigma over all its entries.

    The standard errors must be below `precision`, so that a noisy filter cannot pass for a right one.
    """
    replicates = np.asarray(replicates, float)
    error = replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates))
    assert np.all(error < precision), f"standard error {error.max():.3g}"
    bound = stats.t.isf(stats.norm.sf(4.0) / np.size(exact), len(replicates) - 1)
    gap = np.abs(replicates.mean(axis=0) - exact)
    assert np.all(gap <= bound * error + 1e-12), f"off by {np.max(gap / (error + 1e-300)):.1f} standard errors"


def uninflated(method):
    """The settings under which a method tends to the exact answer."""
    return {"method": method, "options": {"inflation": 1} if method == "letkf" else {}}


def assert_filters_like(results, exact, precision=0.02, loglik_precision=0.05, rows=(-1,)):
    """Likelihood, means and sds agree; `precision` is in units of the posterior's sd."""
    if loglik_precision:
        assert_agrees([np.exp(result.loglik - exact.loglik) for result in results], 1.0, loglik_precision)
    rows, width = list(rows), exact.mean.shape[1]
    moments = np.array([result.rows[rows, : 2 * width] for result in results])
    assert_agrees((moments[..., 0::2] - exact.mean[rows]) / exact.sd[rows], np.zeros((len(rows), width)), precision)
    assert_agrees(moments[..., 1::2] / exact.sd[rows], np.ones((len(rows), width)), precision)
