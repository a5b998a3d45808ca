"""The package's own model of cholera in Dacca, in float64 on one core. An empty request asks where its data is."""

import json
import os
import sys
import time
from pathlib import Path

import jax
import numpy as np

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # Before JAX starts its threads.
jax.config.update("jax_enable_x64", True)


def serve():
    import pypomp

    model = pypomp.models.dacca()
    for line in sys.stdin:
        answer = {"data": str(Path(pypomp.__file__).parent / "data" / "dacca")}
        if "iterations" in (request := json.loads(line)):
            walked = ("sigma", "bs", "omegas")
            sds = pypomp.RWSigma({name: 0.02 * name.startswith(walked) for name in model.canonical_param_names})
            theta, started = pypomp.models.dacca().theta, time.perf_counter()
            model.mif(
                request["particles"], request["iterations"], sds, key=jax.random.key(request["seed"]), theta=theta
            )
            model.results_history[-1].traces()
            answer = {"seconds": (time.perf_counter() - started) / request["iterations"]}
        elif request:
            started = time.perf_counter()
            model.pfilter(request["particles"], key=jax.random.key(request["seed"]))
            loglik = np.asarray(model.results_history[-1].logLiks).item()
            answer = {"seconds": time.perf_counter() - started, "loglik": loglik}
        print(json.dumps(answer), flush=True)


serve()
