"""statsmodels' Kalman filter, keeping what ours gives: the filtered moments and the likelihood."""

import json
import sys
import time

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

for line in sys.stdin:
    request = json.loads(line)
    y, a, q, h, r, mean, cov = (np.array(request[name], float) for name in ("y", "a", "q", "h", "r", "mean", "cov"))
    started = time.perf_counter()
    model = KalmanFilter(len(h), len(a), transition=a, selection=np.eye(len(a)), state_cov=q, design=h, obs_cov=r)
    model.bind(y)
    model.initialize_known(mean, cov)
    model.memory_no_gain = model.memory_no_smoothing = model.memory_no_std_forecast = True
    loglik = model.filter().llf_obs.sum()
    print(json.dumps({"seconds": time.perf_counter() - started, "loglik": loglik}), flush=True)
