import numpy as np
import pytest
from scipy import linalg

from islandpf.kernels import gillespie, random
from tests.support.exact import assert_agrees


@pytest.mark.system
def test_the_jump_process_solves_its_master_equation():
    (c1, c2, c3), side, count = (0.4, 0.15, 0.9), 36, 200_000
    rates = np.zeros((side,) * 4)
    for x, y in np.ndindex(side - 1, side - 1):
        for dx, dy, rate in [(1, 0, c1 * x), (-1, 1, c2 * x * y), (0, -1, c3 * y)]:
            rates[x, y, x + dx, y + dy] += rate
            rates[x, y, x, y] -= rate
    chances = linalg.expm(1.5 * rates.reshape(side**2, -1))[3 * side + 2].reshape(side, side)
    prey, predators = np.full(count, 3.0), np.full(count, 2.0)

    gillespie.lotka_volterra(prey, predators, c1, c2, c3, 1.5, random.uniforms(1, 1, count)[0])

    x, y = np.indices(chances.shape)
    exact = [(chances * f).sum() for f in (x, y, x * y, y == 0)]
    assert_agrees(np.column_stack([prey, predators, prey * predators, predators == 0]), exact, 0.02)
