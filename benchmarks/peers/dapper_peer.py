"""DAPPER's perturbed EnKF or its LETKF on its own Lorenz 96 setting, given the truth and the observations."""

import contextlib
import json
import sys
import time

import numpy as np

with contextlib.redirect_stdout(sys.stderr):
    import dapper
    import dapper.mods
    import dapper.tools.progressbar
    from dapper.da_methods import LETKF, EnKF
    from dapper.mods.Lorenz96 import step, x0
    from dapper.mods.Lorenz96.sakov2008 import HMM
    from dapper.tools.localization import nd_Id_localization

dapper.tools.progressbar.disable_progbar = True


def ring(size, steps):
    """The setting at another size and length."""
    observations = dapper.mods.partial_Id_Obs(size, np.arange(size))
    observations |= {"noise": 1, "localizer": nd_Id_localization((size,), (2,))}
    times, start = dapper.mods.Chronology(0.05, dko=1, K=steps, BurnIn=1), dapper.mods.GaussRV(mu=x0(size), C=0.001)
    return dapper.mods.HiddenMarkovModel({"M": size, "model": step, "noise": 0}, observations, times, start)


for line in sys.stdin:
    request = json.loads(line)
    truth, y = np.array(request["truth"]), np.array(request["y"])
    dapper.rc.comps["error_only"] = request["bare"]  # It then computes no spread, and none of its diagnostics.
    dapper.set_seed(3000 + request["seed"])
    if request.get("local"):  # Its taper reaches zero at 3.64 times `loc_rad`, and ours by default at 15.
        method, setting, burn_in = LETKF(N=20, infl=1.03, loc_rad=15 / 3.64), ring(y.shape[1], len(y) - 1), 200
    else:
        method, setting, burn_in = EnKF("PertObs", N=40, infl=1.06), HMM, 400
    started = time.perf_counter()
    method.assimilate(setting, truth, y[1:], liveplots=False)
    seconds, error = time.perf_counter() - started, np.array(method.stats.mu.a) - truth[1:]
    print(json.dumps({"seconds": seconds, "rmse": np.sqrt((error**2).mean(axis=1))[burn_in:].mean()}), flush=True)
