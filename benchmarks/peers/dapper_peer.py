"""DAPPER's perturbed EnKF on its own Lorenz 96 setting, with the truth and observations that it is given."""

import contextlib
import json
import sys
import time

import numpy as np

with contextlib.redirect_stdout(sys.stderr):
    import dapper
    import dapper.tools.progressbar
    from dapper.da_methods import EnKF
    from dapper.mods.Lorenz96.sakov2008 import HMM

dapper.tools.progressbar.disable_progbar = True

for line in sys.stdin:
    request = json.loads(line)
    truth, y = np.array(request["truth"]), np.array(request["y"])
    dapper.rc.comps["error_only"] = request["bare"]  # It then computes no spread, and none of its diagnostics.
    dapper.set_seed(3000 + request["seed"])
    method, started = EnKF("PertObs", N=40, infl=1.06), time.perf_counter()
    method.assimilate(HMM, truth, y[1:], liveplots=False)
    seconds, error = time.perf_counter() - started, np.array(method.stats.mu.a) - truth[1:]
    print(json.dumps({"seconds": seconds, "rmse": np.sqrt((error**2).mean(axis=1))[400:].mean()}), flush=True)
