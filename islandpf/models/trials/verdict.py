"""Compare what a filter would compute with what the model says, and refuse the model if they differ."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ModelError
from islandpf.models.dynamics import method_of
from islandpf.models.trials import blame
from islandpf.models.trials.calls import BlockCall, Outcome, Trial, draw_name, plain_call

_FEWEST = 2
_MIXING = (
    "one particle's law depends on the others. On the NumPy path the particles lie along the last axis of every plain "
    "array, so give functions such as np.max, np.sum and np.sort axis=0"
)


class Verdict:
    """On one part of a model. Making it raises a `ModelError` that names the line, unless the model passes.

    It compares up to `most` particles, but no more than two once that has taken `seconds`.
    """

    def __init__(self, block: BlockCall, most: int, seconds: float) -> None:
        self.block, self._trial, self._traced = block, block.trial, block.traced
        self.compared = 0
        """How many particles the oracle has agreed on."""
        self.excuse = ""
        """Why it could not judge some."""
        self.caution = ""
        """For a model that is written for blocks of particles, and means something else for one."""
        self._witness: int | None = None
        """A particle that a sort along the particles would give away, where another has agreed with it by chance."""
        if not self.block.replayable:
            self.excuse = "its random numbers cannot be told apart by particle"
            self._refuse_shared_draws()
            return
        deadline, unjudged = time.perf_counter() + seconds, 0
        for number, particle in enumerate(_extremes_first(block.trial.states)[:most]):
            if unjudged == _FEWEST or (number >= _FEWEST and time.perf_counter() > deadline):
                break
            unjudged += not self._judge(particle)
        if self._witness is not None:
            self._judge(self._witness)

    def _judge(self, particle: int) -> bool:
        """Whether the oracle agrees. If it cannot say, the particle must at least be independent of the others."""
        plain = self._plain(self._trial, particle)
        difference = plain and self._difference(particle, plain)
        if plain is not None and not difference:
            self.compared += 1
            return True
        if (
            (self._traced or self._is_independent(particle))
            and plain
            and difference
            and self._is_stable(particle, plain)
        ):
            where = f"in {self._trial.part}{self._where(particle, self._plain_call)}"
            if not self._is_written_for_blocks(particle, plain):
                raise ModelError(
                    f"{where}, the model does not mean here what it means in NumPy: {difference}. Write that line "
                    "another way; if it changes an array or a state in place, change a copy"
                )
            self.excuse = "it is written for arrays of particles"
            self.caution = f"{where}, it means something else for a single particle, and is run as for an array of them"
        return False

    def _plain_call(self, particles: Any, trial: Trial | None = None) -> Outcome:
        return plain_call(trial or self._trial, particles, self.block.draws_of(particles))

    def _plain(self, trial: Trial, particle: int) -> Outcome | None:
        try:
            outcome = self._plain_call(particle, trial)
        except (Exception, SystemExit) as fault:
            self.excuse = f"on plain numbers it raises {type(fault).__name__}: {fault}"
            return None
        if {n: o.shape for n, o in outcome.items()} != {n: o.shape[:-1] for n, o in self.block.outcome.items()}:
            self.excuse = "it is written for arrays of particles"
            return None
        return outcome

    def _copies_call(self, particle: int) -> Outcome:
        """On a block of the same size, in which every particle is this one."""
        same = [particle] * self._trial.states.shape[1]
        trial = dataclasses.replace(self._trial, states=self._trial.states[:, same])
        copies = BlockCall(trial, False, earlier=self.block.draws_of(same))
        # A shift along the particles spoils a column or two, and random numbers that we cannot see spoil most.
        even = [np.isclose(o, np.median(o, axis=-1, keepdims=True), 1e-9, 0, True) for o in copies.outcome.values()]
        alone = {name: numbers[..., particle] for name, numbers in copies.outcome.items()}
        uneven = np.vstack([np.reshape(one, (-1, len(same))) for one in even]).all(axis=0).mean() < 0.75
        # So does a sort along the particles. But that repeats itself and, unlike a fixed seed, heeds the others.
        if uneven and ((random := self._is_random()) or not self._difference(particle, alone)):
            if not random:
                differs = (
                    ((o != self.block.outcome.get(name, o)) & ~level.all(axis=-1, keepdims=True)).reshape(-1, len(same))
                    for (name, o), level in zip(copies.outcome.items(), even, strict=True)
                )
                self._witness = int(np.vstack(list(differs)).any(axis=0).argmax())
            raise ModelError("it has random numbers of its own")
        if len(copies.draws.made) != len(self.block.draws.made):
            raise ModelError("it makes other draws for one particle than for many")
        return alone

    def _is_independent(self, particle: int) -> bool:
        """False if that cannot be told."""
        try:
            alone = self._copies_call(particle)
        except ModelError as error:
            self.excuse = str(error)
            return False
        if self._difference(particle, alone):
            self._refuse_shared_draws()
            if self._is_random():
                return False
            raise ModelError(f"in {self._trial.part}{self._where(particle, self._copies_call)}, {_MIXING}")
        return True

    def _is_random(self) -> bool:
        """Whether the same call gives other numbers each time, as rare draws that we cannot see would make it."""
        again = BlockCall(self._trial, False).outcome
        return not all(np.array_equal(again.get(name, ()), o, equal_nan=True) for name, o in self.block.outcome.items())

    def _is_stable(self, particle: int, plain: Outcome) -> bool:
        """Whether the oracle's answer stands when the state moves by a rounding error."""
        states = self._trial.states
        nudged = np.where(states == np.rint(states), states, states * (1 + 1e-14))
        again = self._plain(dataclasses.replace(self._trial, states=nudged), particle)
        if again is None or not all(np.allclose(again[name], plain[name], 1e-7, 1e-12, True) for name in plain):
            self.excuse = "rounding errors grow too fast in it"
            return False
        return True

    def _is_written_for_blocks(self, particle: int, plain: Outcome) -> bool:
        """Whether it asked for the particles as a plain array, and NumPy agrees when given one with a single column."""
        try:
            column = self._plain_call([particle]) if self.block.took_blocks else {}
            return bool(column) and not self._difference(
                particle, {n: column[n].reshape(plain[n].shape) for n in plain}
            )
        except (Exception, SystemExit):
            return False

    def _refuse_shared_draws(self) -> None:
        """A draw without a size is the same for all the particles of a block, and another in the next call."""
        trial = dataclasses.replace(
            self._trial, states=np.repeat(self._trial.states[:, :1], self.block.arrays.count, 1)
        )
        one, other = (BlockCall(trial, False, key).outcome for key in (2, 3))
        for name in [name for name in one if name in other and not name.startswith("argument ")]:
            even = (np.ptp(one[name], axis=-1) == 0) & (np.ptp(other[name], axis=-1) == 0)
            if (even & (one[name][..., 0] != other[name][..., 0])).any():
                raise ModelError(
                    f"{trial.part} gives all the particles the same random number, or changes the model itself; use "
                    "step.draw(distribution), or give step.rng a size, as in step.rng.normal(0, 1, size=x.NAME.shape)"
                )

    def _difference(self, particle: int, theirs: Outcome) -> str:
        """The first, in words."""
        for name, block in self.block.outcome.items():
            if name in theirs and theirs[name].shape == block.shape[:-1]:
                for index in map(tuple, np.argwhere(self._differ(block, particle, theirs[name]))):
                    ours, right = block[(*index, particle)], theirs[name][index]
                    return f"{name} is {ours:.12g} for a particle where NumPy has {right:.12g}"
        return ""

    def _differ(self, block: Floats, particle: int, theirs: Floats) -> Any:
        """Beyond rounding; or, on the NumPy path, beyond the error of a solver that steps all the particles together.

        What is not finite is passed over, since the filter stops at it in any case.
        """
        ours, finite = block[..., particle], np.where(np.isfinite(block), block, 0.0)
        size = np.maximum(np.maximum(abs(ours), abs(theirs)), np.median(abs(finite), axis=-1))
        rounding = (
            max(1e-9, 100 * self.block.algebra.precision) * size + 1e-13 * abs(self._trial.states[:, particle]).max()
        )
        solver = 0.0 if self._traced else np.minimum(0.02 * size, 0.03 * np.ptp(finite, axis=-1))
        return abs(ours - theirs) > np.maximum(rounding, solver)

    def _where(self, particle: int, other_call: Callable[[int], Any]) -> str:
        trial, count = self._trial, self.block.arrays.count
        method = method_of(trial.model, trial.part)
        block, ours = blame.watched(lambda: BlockCall(trial, self._traced), method)
        outcome, theirs = blame.watched(lambda: other_call(particle), method)

        def differ(mine: Any, other: Any) -> bool:
            try:
                numbers, other = block.numbers(mine), np.asarray(other, float)
            except (TypeError, ValueError):
                return False
            other = other[..., 0] if other.shape[-1:] == (count,) else other
            return other.shape == numbers.shape[:-1] and bool(self._differ(numbers, particle, other).any())

        drawn = (
            blame.Line(made.site[0].co_filename, made.site[1], {})
            for number, made in enumerate(block.draws.made)
            if self._difference(particle, {name: o for name, o in outcome.items() if name.endswith(draw_name(number))})
        )
        # If no variable differs, the fault is in the arguments of a draw, or else in what the method returns.
        line = blame.first_difference(ours, theirs, differ) or next(drawn, None) or next(reversed(ours), None)
        return f" at {line}" if line else ""


def _extremes_first(states: Floats) -> list[int]:
    """The particles furthest from the others are those on which a maximum or a sum over them all would show."""
    ranked = np.argsort(np.argsort(states, axis=1), axis=1).sum(axis=0).argsort(kind="stable").tolist()
    return [ranked[(-1) ** i * ((i + 1) // 2)] for i in range(len(ranked))]
