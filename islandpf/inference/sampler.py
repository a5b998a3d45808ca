"""Several chains of PMMH, which tune their proposal and their number of particles during the burn-in."""

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ModelError
from islandpf.inference.pmmh import Chain, State
from islandpf.inference.priors import Parameter

log = logging.getLogger("islandpf")

FEWEST_PARTICLES, MOST_PARTICLES = 256, 65_536
"""Of those that `fit` picks. Fewer would be no quicker, since a step then costs what Python does."""

_VARIANCE = 1.0  # Of the log-likelihood: about the best trade of cost against mixing (Doucet et al. 2015).
_REPLICATES = 32
_CANDIDATES = 16  # Of which a chain starts at the best, so that the burn-in is not spent on the way in from afar.
_WINDOWS = (0.0, 0.1, 0.25, 0.45, 0.7, 1.0)  # Shares of the burn-in, after each of which the proposal is renewed.
_RESCUES = (1, 2, 3)  # The windows after which stranded chains are moved. The last one lets them part again.
_STRANDED = 10.0  # With the dimension, how far the log posterior falls short where there is no mass to speak of.


class Sampler:
    """The chains stop together now and then during the burn-in, to share what they have learnt.

    `likelihood` takes the parameters' values, a number of particles and a seed. `tick` is called after each step.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        likelihood: Callable[[Sequence[float], int, int], float],
        particles: int,
        seed: int,
        threads: Executor,
        tick: Callable[[], None],
    ) -> None:
        self._parameters, self._likelihood, self._threads, self._tick = parameters, likelihood, threads, tick
        self.particles, self._fewest, self._seed = particles, particles, seed
        self.chains: list[Chain] = []

    def _estimate(self, values: Sequence[float], seed: int) -> float:
        return self._likelihood(values, self.particles, seed)

    def tune(self, free: Floats, most: int) -> None:
        """Pick the number of particles from the variance of the log-likelihood at a point."""
        values = [p.value(x)[0] for p, x in zip(self._parameters, free.tolist(), strict=True)]
        for attempt in range(4):
            seeds = np.random.default_rng([self._seed, 1, attempt]).integers(2**63, size=_REPLICATES).tolist()
            particles = self.particles
            try:
                variance = float(
                    np.var(list(self._threads.map(self._estimate, itertools.repeat(values), seeds)), ddof=1)
                )
            except ModelError:
                variance = 8.0  # Every particle missed, at least once.
            wanted = 16 * math.ceil(min(particles * min(variance / _VARIANCE, 8.0), most) / 16)
            self.particles = wanted = max(wanted, self._fewest)
            if wanted < 2 * particles:
                break
        if wanted == MOST_PARTICLES:
            log.warning(
                "even %d particles leave the log-likelihood noisy; the chains may stick, so try another --method",
                wanted,
            )

    def burn_in(self, start: Floats, count: int, steps: int, tuned: bool) -> Floats:
        """Return the factor of the proposal's covariance. The first chain begins near `start`, the others far apart."""
        unbounded = [math.isinf(p.low) and math.isinf(p.high) for p in self._parameters]
        factor = np.diag(np.where(unbounded, 0.1 * np.maximum(abs(start), 1), 0.1))
        self.chains = [
            Chain(self._parameters, self._estimate, start, [self._seed, 0, number]) for number in range(count)
        ]
        if tuned:
            self.tune(start, 8 * FEWEST_PARTICLES)  # The start may be far off, where no number would do.
        list(self._threads.map(lambda chain: chain.refresh(factor), self.chains))
        if count > 1:
            list(self._threads.map(Chain.start_at_best, self.chains[1:], self._spread_out(count - 1)))
        history = np.zeros((count, 0, len(start)))
        for window, (begin, end) in enumerate(itertools.pairwise(round(share * steps) for share in _WINDOWS)):
            walks, scales = self.walk(end - begin, factor, adapt=True)
            history = np.hstack(
                [history, np.reshape([[s.free for s in walk] for walk in walks], (count, -1, len(start)))]
            )
            leaders = _leaders(walks) if window in _RESCUES and end > begin else list(range(count))
            for chain, state in zip(self.chains, [self.chains[leader].state for leader in leaders], strict=True):
                chain.state = state
            history = history[leaders]
            factor = _renewed(factor * np.exp(np.log(scales)[leaders].mean()), history[:, end // 2 :])
            if tuned and end and window in (1, 3):
                self.tune(np.median(history[:, end // 2 :], axis=(0, 1)), MOST_PARTICLES)
                list(self._threads.map(Chain.refresh, self.chains))
        if stuck := [chain for chain in self.chains if chain.state.loglik == -math.inf]:
            why = stuck[0].failures[-1] if stuck[0].failures else "the prior is zero there"
            raise ModelError(f"a chain found no parameters that work ({why}); start nearer with --param")
        return factor

    def _spread_out(self, chains: int) -> Floats:
        """For each chain, points in its own stratum of every prior. R-hat sees only the modes that some chain finds."""
        rng, columns = np.random.default_rng([self._seed, 2]), []
        for parameter in self._parameters:
            strata = rng.permutation(chains)[:, None] + rng.uniform(0.01, 0.99, (chains, _CANDIDATES))
            columns.append(parameter.quantiles(strata / chains))
        return np.stack(columns, axis=-1)

    def walk(self, steps: int, factor: Floats, adapt: bool) -> tuple[Sequence[list[State]], Sequence[float]]:
        walks, scales = zip(
            *self._threads.map(lambda c: c.walk(steps, factor, adapt, self._tick), self.chains), strict=True
        )
        return walks, scales


def _leaders(walks: Sequence[list[State]]) -> list[int]:
    """For each chain, the one that it goes on from: itself, or the highest if it is stranded far below that."""
    levels = np.array([np.median([s.loglik + s.log_prior for s in walk[len(walk) // 2 :]]) for walk in walks])
    stranded = levels < levels.max() - _STRANDED - len(walks[0][0].free)
    return [int(levels.argmax()) if lost else own for own, lost in enumerate(stranded)]


def _renewed(factor: Floats, history: Floats) -> Floats:
    """The chains' own covariance, scaled as is best for a Gaussian, and trusted by how often they have moved."""
    moves, width = int((np.diff(history, axis=1) != 0).any(axis=-1).sum()), len(factor)
    if not moves:
        return factor
    deviations = (history - history.mean(axis=1, keepdims=True)).reshape(-1, width)
    seen = 2.38**2 / width * deviations.T @ deviations / len(deviations)
    trust = moves / (moves + 5 * width)
    return np.asarray(np.linalg.cholesky(trust * seen + (1 - trust) * factor @ factor.T), dtype=float)
