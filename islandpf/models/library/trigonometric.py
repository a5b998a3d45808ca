"""The system of Datta Gupta's thesis, equation 7.1."""

import numpy as np

from islandpf.models.distributions import MvNormal
from islandpf.models.model import Laws, Model, Named, Step


class Trigonometric(Model):
    """Three states with a non-linear drift, seen sharply through two linear mixtures."""

    def initial(self) -> Laws:
        return {"x": [12.0, 10.0, 16.0]}

    def transition(self, x: Named, step: Step) -> Laws:
        a, b, c = x.x
        mean = [a + np.cos(b) + 1.2 * np.sin(c), 0.5 * (a + b), 0.8 * c + 0.5]
        return {"x": MvNormal(mean, [[1.0, 0.5, 0.2], [0.5, 0.8, 0.4], [0.2, 0.4, 0.9]])}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": MvNormal(np.array([[4, 5, 1], [3, 7, 2]]) @ x.x, [[1.0, 0.6], [0.6, 0.9]])}
