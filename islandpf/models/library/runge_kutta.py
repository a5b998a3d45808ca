"""The classical fourth-order step, which several built-in models share."""

from collections.abc import Callable, Sequence
from typing import Any


def runge_kutta(slopes: Callable[..., Sequence[Any]], time: Any, states: Sequence[Any], step: Any) -> list[Any]:
    """The states one step later, where `slopes(time, *states)` gives their derivatives."""

    def along(directions: Sequence[Any], distance: Any) -> list[Any]:
        return [state + distance * direction for state, direction in zip(states, directions, strict=True)]

    half = step / 2
    first = slopes(time, *states)
    second = slopes(time + half, *along(first, half))
    third = slopes(time + half, *along(second, half))
    fourth = slopes(time + step, *along(third, step))
    return along([a + d + 2 * (b + c) for a, b, c, d in zip(first, second, third, fourth, strict=True)], step / 6)
