"""A simulator of your own as a model: an epidemic, of which some of each day's cases are reported.

    python examples/black_box.py
    islandpf worker ADDRESS --models examples/black_box.py     (so that a cluster can run it)

It gets arrays with an entry for each particle. Drawing from `step.rng` keeps the run reproducible.
"""

import numpy as np

import islandpf as ipf


def one_day(rng, susceptible, infected, contacts, population):
    cases = np.zeros_like(infected)
    for _ in range(4):
        caught = rng.binomial(susceptible, 1 - np.exp(-contacts * infected / population / 4))
        recovered = rng.binomial(infected, 0.05)
        susceptible, infected, cases = susceptible - caught, infected + caught - recovered, cases + caught
    return susceptible, infected, cases


class Epidemic(ipf.Model):
    population: int = 10_000
    contacts: float = 0.45
    reporting: float = 0.3

    def initial(self):
        return {"susceptible": self.population, "infected": ipf.Poisson(20), "cases": 0}

    def transition(self, x, step):
        counts = x.susceptible.astype(int), x.infected.astype(int)
        susceptible, infected, cases = one_day(step.rng, *counts, self.contacts, self.population)
        return {"susceptible": susceptible, "infected": infected, "cases": cases}

    def observation(self, x, step):
        return {"reported": ipf.Poisson(self.reporting * x.cases + 0.1)}


if __name__ == "__main__":
    outbreak = ipf.simulate(Epidemic(), 30, seed=1)
    result = ipf.run(Epidemic(), outbreak["reported"], particles=20_000, seed=1)
    print(f"infected on day 30: {result.mean['infected'][-1]:.0f} ± {result.sd['infected'][-1]:.0f}")
    print(f"in truth: {outbreak['true_infected'][-1]:.0f}")
