"""Cholera in Dacca from 1891 to 1940 (King, Ionides, Pascual and Bouma 2008). The log-likelihood is about -3748.6.

python examples/dacca.py FOLDER

The folder is `data/dacca` of the package pypomp, which has the monthly deaths and the covariates.
"""

import sys
from pathlib import Path

import numpy as np

import islandpf as ipf

COMPARTMENTS = "S", "I", "R1", "R2", "R3"


class Dacca(ipf.Model):
    times: np.ndarray
    covariates: np.ndarray
    """A row each for the trend, the growth of the population, its size, and six seasonal splines."""
    substeps: int = 20
    alpha: float = 1.0
    sigma: float = 3.13
    log_beta: tuple = (0.747, 6.38, -3.44, 4.23, 3.33, 4.55)
    omega: tuple = (0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124)

    def initial(self, step):
        shares = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])
        people = np.rint(np.interp(step.time, self.times, self.covariates[2]) * shares / shares.sum())
        return {**dict(zip(COMPARTMENTS, people, strict=True)), "M": 0, "broken": 0}

    def euler(self, x, step, d=0.02, e=57.3, m=0.06, g=20.8):
        trend, growth, people, *seasons = (np.interp(step.start, self.times, row) for row in self.covariates)
        beta = np.exp(np.stack(seasons) @ self.log_beta - 0.00498 * trend)
        omega = np.exp(np.stack(seasons) @ np.log(self.omega))
        new = (omega + step.draw(ipf.Normal(beta, self.sigma / np.sqrt(step.dt))) * (x.I / people) ** self.alpha) * x.S
        slopes = [growth + d * people - new - d * x.S + e * x.R3, new - (m + d + g) * x.I]
        slopes += [g * x.I - (e + d) * x.R1, e * x.R1 - (e + d) * x.R2, e * x.R2 - (e + d) * x.R3]
        moved = {name: x[name] + slope * step.dt for name, slope in zip(COMPARTMENTS, slopes, strict=True)}
        broken = x.broken + (np.min(np.stack([*moved.values()])) < 0)
        return {name: np.maximum(moved[name], 0) for name in moved} | {"M": x.M + m * step.dt * x.I, "broken": broken}

    def transition(self, x, step):
        return step.substeps(self.euler, {**x, "M": 0, "broken": 0}, count=self.substeps)

    def observation(self, x, step):
        usual, floor = ipf.Normal(x.M, 0.23 * x.M + 1e-18), np.log(1e-18)
        return {"deaths": ipf.Custom(lambda y: np.where(x.broken, floor, np.logaddexp(usual.log_density(y), floor)))}


def load(folder, **parameters):
    """The model, and the deaths with their times."""

    def read(name, columns):
        return np.loadtxt(Path(folder) / name, delimiter=",", skiprows=1, usecols=columns, unpack=True)

    model = Dacca(times=read("covart.csv", 1), covariates=read("covars.csv", range(1, 10)), **parameters)
    return model, dict(zip(("time", "deaths"), read("dacca.csv", (1, 2)), strict=True))


if __name__ == "__main__":
    result = ipf.run(*load(sys.argv[1]), time="time", start_time=1891, seed=1)
    print(f"log-likelihood {result.loglik:.2f} ± {result.loglik_se:.2f}")
