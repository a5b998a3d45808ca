"""The level of the Nile, from its yearly flow at Aswan.

    python examples/nile.py [PICTURE]

The flows of 1871 to 1970 are from Cobb (1978), by way of the statsmodels package, and are in the public domain.
"""

import sys
from pathlib import Path

import islandpf as ipf

flows = Path(__file__).with_name("nile.csv")
result = ipf.run("local-level", flows, time="year", quantiles=[0.05, 0.5, 0.95], forecast=10, seed=1)
print(f"log-likelihood {result.loglik:.1f}")
print(f"level in 1970: {result.mean['level'][-1]:.0f} ± {result.sd['level'][-1]:.0f}")
if len(sys.argv) > 1:
    result.plot(sys.argv[1])
