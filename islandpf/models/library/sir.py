"""An epidemic in a closed town. The defaults are King and Ionides's fit to the measles of Consett in 1948."""

import numpy as np

from islandpf.models.count_distributions import NegativeBinomial
from islandpf.models.distributions import Binomial
from islandpf.models.model import Laws, Model, Named, Step


class Sir(Model):
    """Susceptible, infected and recovered people, by the week; give the outbreak's start with --start-time.

    `cases` are the recoveries since the last row, of which a share is reported.
    """

    population: int = 38_000
    susceptible_share: float = 0.588462
    beta: float = 3.78805
    recovery: float = 2.0
    reporting: float = 0.0578516
    dispersion: float = 10.0
    max_dt: float = 1 / 7

    def initial(self) -> Laws:
        return {"susceptible": round(self.susceptible_share * self.population), "infected": 1, "cases": 0}

    def _substep(self, x: Named, step: Step) -> Laws:
        ill = step.draw(Binomial(x.susceptible, -np.expm1(-self.beta * step.dt / self.population * x.infected)))
        well = step.draw(Binomial(x.infected, -np.expm1(-self.recovery * step.dt)))
        return {"susceptible": x.susceptible - ill, "infected": x.infected + ill - well, "cases": x.cases + well}

    def transition(self, x: Named, step: Step) -> Laws:
        return step.substeps(self._substep, {**x, "cases": 0}, max_dt=self.max_dt)

    def observation(self, x: Named, step: Step) -> Laws:
        return {"reports": NegativeBinomial(self.reporting * x.cases, self.dispersion)}
