"""Predators and prey as a jump process, simulated exactly (Gillespie 1977)."""

import numpy as np

from islandpf.errors import InputError
from islandpf.kernels import gillespie
from islandpf.models.distributions import Normal, Poisson, Uniform
from islandpf.models.model import Laws, Model, Named, Step


class LotkaVolterra(Model):
    """Prey breed at rate c1, are eaten at rate c2 for each predator, and predators die at rate c3."""

    c1: float = 1.0
    c2: float = 0.005
    c3: float = 0.6
    noise_sd: float = 10.0

    def initial(self) -> Laws:
        return {"prey": Poisson(50.0), "predators": Poisson(100.0)}

    def transition(self, x: Named, step: Step) -> Laws:
        if min(self.c1, self.c2, self.c3) < 0:
            raise InputError("the rates c1, c2 and c3 may not be negative")
        prey, predators = np.array(x.prey, dtype=float), np.array(x.predators, dtype=float)
        rates = float(self.c1), float(self.c2), float(self.c3)
        gillespie.lotka_volterra(prey, predators, *rates, step.dt, step.draw(Uniform(0.0, 1.0)))
        return {"prey": prey, "predators": predators}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"seen_prey": Normal(x.prey, self.noise_sd), "seen_predators": Normal(x.predators, self.noise_sd)}
