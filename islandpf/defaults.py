"""Defaults that Python and the command line share, besides those that `Settings` and `Reading` declare."""

ADDRESS = "tcp://127.0.0.1:5555"
WEB_ADDRESS = "127.0.0.1:8080"
PATIENCE = 600.0
"""Seconds for which a client waits for a coordinator that it had reached."""
TIMEOUT = 10.0
"""Seconds of silence after which a worker is given up."""
MIN_WORKERS = 1

REPLICATES = 8
DRAWS, BURN_IN, CHAINS = 2000, 500, 4
STARTS, ITERATIONS, SWARM = 8, 100, 4000
"""Of `mle`. The last is its number of particles."""
