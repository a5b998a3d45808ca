"""The Test Model of Wang's thesis, section 3.1."""

from islandpf.models.distributions import Cauchy
from islandpf.models.model import Laws, Model, Named, Step


class CauchyWalk(Model):
    """A linear signal in which every noise is Cauchy."""

    decay: float = 0.95
    scale: float = 0.3

    def initial(self) -> Laws:
        return {"x": Cauchy(0.0, 1.0)}

    def transition(self, x: Named, step: Step) -> Laws:
        return {"x": Cauchy(self.decay * x.x, self.scale)}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": Cauchy(x.x, 1.0)}
