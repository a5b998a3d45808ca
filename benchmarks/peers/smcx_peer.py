"""The volatility model in `smcx`, compiled whole by JAX, in float64 on one core."""

import functools
import json
import os
import sys
import time

import jax
import jax.numpy as jnp
import smcx

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # Before JAX starts its threads.
jax.config.update("jax_enable_x64", True)
MU, RHO, SIGMA = -1.0, 0.97, 0.18


@functools.partial(jax.jit, static_argnums=2)
def log_likelihood(key, y, particles):
    return smcx.bootstrap_filter(
        key,
        lambda key, count: MU + SIGMA / jnp.sqrt(1 - RHO**2) * jax.random.normal(key, (count, 1)),
        lambda key, h: MU + RHO * (h - MU) + SIGMA * jax.random.normal(key, h.shape),
        lambda y, h: -0.5 * (jnp.log(2 * jnp.pi) + h[0] + y[0] ** 2 * jnp.exp(-h[0])),
        y,
        particles,
        resampling_threshold=2.0,
        store_history=False,
    ).marginal_loglik


for line in sys.stdin:
    request, started = json.loads(line), time.perf_counter()
    loglik = float(log_likelihood(jax.random.key(request["seed"]), jnp.array(request["y"]), request["particles"]))
    print(json.dumps({"seconds": time.perf_counter() - started, "loglik": loglik}), flush=True)
