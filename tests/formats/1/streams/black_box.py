"""The model of the stream `numpy-path`. The journal holds a digest of its class, so that must not change."""

import islandpf as ipf


class Simulator(ipf.Model):
    def initial(self):
        return {"level": ipf.Normal(1000.0, 1e5**0.5)}

    def transition(self, x, step):
        return {"level": step.rng.normal(x.level, 1469.1**0.5)}

    def observation(self, x, step):
        return {"y": ipf.Normal(x.level, 15099**0.5)}
