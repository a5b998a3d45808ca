"""Record the random numbers that a call of a model takes, and give one particle's share of them to another call."""

import copy
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np


class Draw(NamedTuple):
    site: tuple[Any, int]
    """The code that asked for it, and the line."""
    arguments: Sequence[Any]
    result: Any


class Diverged(Exception):
    """A call has asked for other draws than were recorded."""


class Draws:
    """Given the draws of an earlier call, it answers with those in place of fresh ones."""

    def __init__(self, earlier: Sequence[Draw] | None = None) -> None:
        self.made: list[Draw] = []
        self.unseen = False
        """Whether the model has got at the generator's bits, and so may have drawn behind our back."""
        self._earlier: Iterator[Draw] | None = None if earlier is None else iter(earlier)

    def take(self, arguments: Sequence[Any], fresh: Callable[[], Any], returned_by: Any = None) -> Any:
        """For the function that the model calls, or for a distribution that one of its functions has returned."""
        caller, code = sys._getframe(2), getattr(returned_by, "__code__", Draws.take.__code__)
        site = (caller.f_code, caller.f_lineno) if returned_by is None else (code, code.co_firstlineno)
        if self._earlier is None:
            result = fresh()
        elif (recorded := next(self._earlier, None)) is not None and recorded.site == site:
            result = recorded.result
        else:
            raise Diverged
        self.made.append(Draw(site, [copy.copy(argument) for argument in arguments], result))
        return copy.copy(result)

    def generator(self, real: np.random.Generator) -> np.random.Generator:
        """A generator whose draws go through `take`. It is a true one, since SciPy and numba take no other."""
        draws = self

        class Watched(np.random.Generator):
            def __getattribute__(self, name: str) -> Any:
                if name.startswith("_") or name in ("bit_generator", "spawn"):
                    draws.unseen |= not name.startswith("__")
                    return super().__getattribute__(name)

                def method(*arguments: Any, **options: Any) -> Any:
                    # Whole numbers and tuples are sizes, which differ between the calls.
                    numbers = [a for a in (*arguments, *options.values()) if isinstance(a, float) or hasattr(a, "ndim")]
                    return draws.take(numbers, lambda: getattr(real, name)(*arguments, **options))

                return method

        return Watched(real.bit_generator)
