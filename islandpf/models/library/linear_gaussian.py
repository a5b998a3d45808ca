"""The general linear Gaussian model, for which the Kalman filter is exact."""

from typing import Any

import numpy as np

from islandpf.compiler.values import Value
from islandpf.errors import InputError
from islandpf.models.distributions import MvNormal
from islandpf.models.model import Laws, Model, Named, Step


class LinearGaussian(Model):
    """x' = a x + N(0, q) and y = h x + N(0, r). A number for q, r or start_cov stands for a diagonal."""

    a: Any = ((0.9, 0.2), (0.0, 0.7))
    q: Any = 1.0
    h: Any = None
    """By default, every component is observed."""
    r: Any = 1.0
    start_mean: Any = 0.0
    start_cov: Any = 1.0

    def _square(self, name: str, size: int) -> Any:
        value = getattr(self, name)
        value = value if isinstance(value, Value) else np.asarray(value, dtype=float)
        shape = value.dims if isinstance(value, Value) else value.shape
        if shape not in ((), (size,), (size, size)):
            raise InputError(f"parameter {name} must be a number, {size} variances or a {size}-by-{size} matrix")
        return value if len(shape) == 2 else value * np.eye(size)

    def initial(self) -> Laws:
        return {"x": MvNormal(self.start_mean, self._square("start_cov", len(np.atleast_2d(self.a))))}

    def transition(self, x: Named, step: Step) -> Laws:
        return {"x": MvNormal(np.atleast_2d(self.a) @ x.x, self._square("q", len(x.x)))}

    def observation(self, x: Named, step: Step) -> Laws:
        mean = x.x if self.h is None else np.atleast_2d(self.h) @ x.x
        return {"y": MvNormal(mean, self._square("r", len(mean)))}
