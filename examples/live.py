"""A live stream on two worker processes: each return is answered as it arrives.

    python examples/live.py

From a shell, the same is `your-feed | islandpf submit - --model volatility`.
"""

import time

import numpy as np

import islandpf as ipf


def feed():
    """It stands in for a sensor or a market."""
    for value in ipf.simulate("volatility", 20, seed=1)["y"]:
        time.sleep(0.05)
        yield value


wanted = {"volatility": lambda x: np.exp(x.h / 2)}
with ipf.local_cluster(workers=2) as cluster, ipf.Filter("volatility", expectations=wanted, cluster=cluster) as stream:
    for value in feed():
        estimate = stream.update(value)
        print(f"return {value:+.2f}  volatility {estimate.mean['volatility']:.2f} ± {estimate.sd['volatility']:.2f}")
