"""Measles in Consett in 1948, at King and Ionides's best fit. They give a log-likelihood of -104.27.

python examples/consett.py
islandpf run examples/consett.csv --model examples/consett.py --time week --start-time 0
"""

from pathlib import Path

import numpy as np

import islandpf as ipf


class Consett(ipf.Model):
    beta: float = 3.78805
    rho: float = 0.0578516
    eta: float = 0.588462
    population: int = 38_000

    def initial(self):
        return {"S": round(self.eta * self.population), "I": 1, "H": 0}

    def transition(self, x, step):
        def day(x, step):
            ill = step.draw(ipf.Binomial(x.S, 1 - np.exp(-self.beta * x.I / self.population * step.dt)))
            well = step.draw(ipf.Binomial(x.I, 1 - np.exp(-2 * step.dt)))
            return {"S": x.S - ill, "I": x.I + ill - well, "H": x.H + well}

        return step.substeps(day, {**x, "H": 0}, count=7)

    def observation(self, x, step):
        return {"reports": ipf.NegativeBinomial(self.rho * x.H, 10)}


if __name__ == "__main__":
    result = ipf.run(Consett, Path(__file__).with_suffix(".csv"), time="week", start_time=0, seed=1)
    print(f"log-likelihood {result.loglik:.2f} ± {result.loglik_se:.2f}")
