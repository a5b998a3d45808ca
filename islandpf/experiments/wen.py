"""The three examples of Wen, Miao, Wang and Li. Errors are distances from a particle filter of great size."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.client import series
from islandpf.errors import ModelError
from islandpf.experiments.runner import Chart, Findings, Line, Runner, Table, moments, twin, with_error
from islandpf.models.library.bernoulli import Bernoulli
from islandpf.models.library.car import Car
from islandpf.models.library.lorenz63 import Lorenz63
from islandpf.models.model import Model

METHODS = {"PF": "bootstrap", "EnKF": "enkf", "DMPF": "dmpf", "EnKPF": "enkpf", "WEnKF": "wenkf"}

# Errors of the mean and of the variance, by method as above.
TABLE_1 = [(0.028, 0.019), (0.017, 0.010), (0.018, 0.012), (0.020, 0.012), (0.047, 0.031)]
TABLE_2 = [(0.069, 0.017), (0.15, 0.052), (0.061, 0.019), (0.059, 0.013), (0.066, 0.017)]


def _track(
    model: Model, y: Floats, method: str, particles: int, seed: int, tau: Mapping[str, float], **where: Any
) -> Floats:
    """Means, then variances, then the mixture weight, for each row."""
    own: dict[str, Any] = {"options": tau} if method == "enkpf" else {"resample_below": 1}
    result = series.run(model, y, method=method, particles=particles, seed=seed, **own | where)
    mean, sd = moments(result)
    weight = result["mixture_weight"] if "mixture_weight" in result.columns else np.full(len(y), np.nan)
    return np.column_stack([mean, sd**2, weight])


def _stable_paths(model: Model, steps: int, count: int) -> tuple[list[Floats], int]:
    """Observations on paths that stay in bounds, and how many others were drawn and dropped."""
    paths: list[Floats] = []
    for seed in itertools.count():
        try:
            y, states = twin(model, steps, seed)
        except ModelError:
            continue
        paths += [y] * bool(abs(states).max() < 100)
        if len(paths) == count:
            break
    return paths, seed + 1 - count


def _compare(runner: Runner, model: Model, paths: list[Floats], tau: Mapping[str, float]) -> tuple[Floats, Floats, int]:
    """Tracks by path and method, their distances from the reference's means and variances, and the particles."""
    particles, reference = (10_000, 500_000) if runner.full else (2000, 100_000)
    runs = [("systematic", reference), *((method, particles) for method in METHODS.values())]
    cases = [(model, y, *run, 100 * i + j, tau) for i, y in enumerate(paths) for j, run in enumerate(runs)]
    tracks = np.array(runner.map(type(model).__name__, _track, cases)).reshape(len(paths), len(runs), len(paths[0]), -1)
    gaps = (tracks[:, 1:] - tracks[:, :1])[..., :-1]
    return tracks, np.linalg.norm(gaps.reshape(*gaps.shape[:-1], 2, -1), axis=-1), particles


def _weight(weights: Floats) -> str:
    return "" if np.isnan(weights).any() else f"{np.median(weights):.2f}"


def _table(
    runner: Runner, name: str, model: Model, steps: int, published: list[tuple[float, float]], note: str = ""
) -> Findings:
    paths, dropped = _stable_paths(model, steps + 1, 8 if runner.full else 3)
    tracks, errors, particles = _compare(runner, model, paths, {"tau_low": 0.25, "tau_high": 0.5})
    means = errors[:, :, 1:].mean(axis=2)
    rows = [
        [
            label,
            with_error(means[:, i, 0], 3),
            f"{mean:.3f}",
            with_error(means[:, i, 1], 3),
            f"{variance:.3f}",
            _weight(tracks[:, 1 + i, 1:, -1]),
        ]
        for i, (label, (mean, variance)) in enumerate(zip(METHODS, published, strict=True))
    ]
    note = "The published errors are for 10,000 particles, on one path." + note
    yield Table(
        name,
        f"{type(model).__name__}: {particles:,} particles, {len(paths)} paths of {steps} steps",
        ["method", "error of the mean", "published", "error of the variance", "published", "median mixture weight"],
        rows,
        note + f" {dropped} paths blew up and were drawn again." * bool(dropped),
    )
    panels = {
        f"error of the {what}": [
            Line(label, range(steps + 1), errors[:, i, :, k].mean(axis=0)) for i, label in enumerate(METHODS)
        ]
        for k, what in enumerate(("mean", "variance"))
    }
    yield Chart(name, type(model).__name__, "step", panels)


def lorenz(runner: Runner) -> Findings:
    """Wen's Table 1: five filters on Lorenz 63, where the posterior is nearly Gaussian."""
    return _table(runner, "wen-lorenz", Lorenz63(), 150, TABLE_1)


def car(runner: Runner) -> Findings:
    """Wen's Table 2: five filters on a car whose steering is hidden."""
    note = (
        " The paper's process noise of 0.3 is read here as a diffusion, 0.3 sqrt(0.05) a step, on a car of length 1."
        " That reading is ours: the paper does not say so."
    )
    return _table(runner, "wen-car", Car(process_sd=Car.process_sd * Car.step_size**0.5), 100, TABLE_2, note)


def bernoulli(runner: Runner) -> Findings:
    """Wen's Bernoulli example, where the posterior is far from Gaussian and the EnKF goes astray."""
    paths, _ = _stable_paths(Bernoulli(), 41, 8 if runner.full else 4)
    tracks, errors, particles = _compare(runner, Bernoulli(), paths, {"tau_low": 0.9, "tau_high": 1.0})
    rows = [
        [label, *(with_error(errors[:, i, :, k].mean(axis=1), 4) for k in (0, 1)), _weight(tracks[:, 1 + i, 1:, -1])]
        for i, label in enumerate(METHODS)
    ]
    yield Table(
        "wen-bernoulli",
        f"Bernoulli: {particles:,} particles, {len(paths)} paths of 40 steps",
        ["method", "error of the mean", "error of the variance", "median mixture weight"],
        rows,
        "The paper shows figures only: the EnKF departs from the reference, and DMPF follows it with a weight near 0.",
    )
    labels, steps = ["reference", *METHODS], range(41)
    panels = {  # A method with no mixture weight has a nameless, empty line there, so that each keeps its colour.
        what: [
            Line("" if np.isnan(track[0]) else label, steps, track)
            for label, track in zip(labels, tracks[0, :, :, k], strict=True)
        ]
        for k, what in enumerate(("mean", "variance", "mixture weight"))
    }
    yield Chart("wen-bernoulli", "Bernoulli, on the first path", "step", panels)
