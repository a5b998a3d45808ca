"""Run the benchmarks that are named, or all of them. The tables are Markdown, for `docs/performance.md`."""

import logging
import sys

from benchmarks import (
    choice,
    epidemics,
    everyday,
    inference,
    mc_error,
    memory,
    methods,
    neighbours,
    passes,
    samplers,
    scale,
    service,
    speed,
    start_up,
    web,
)
from benchmarks.harness import hardware

BENCHMARKS = {
    "speed": speed.against_peers,
    "passes": passes.run,
    "schemes": speed.schemes,
    "small": speed.small,
    "everyday": everyday.run,
    "epidemics": epidemics.run,
    "samplers": samplers.run,
    "enkf": methods.enkf,
    "letkf": inference.letkf,
    "smoothing": inference.smoothing,
    "maxima": inference.maxima,
    "iteration": inference.iteration,
    "pairs": methods.pairs,
    "block": methods.block,
    "choice": choice.run,
    "mc-error": mc_error.run,
    "workers": service.workers,
    "round": service.bare_round,
    "neighbours": neighbours.run,
    "balance": service.balance,
    "web": web.run,
    "memory": memory.per_particle,
    "endurance": memory.endurance,
    "reader": memory.reader,
    "start-up": start_up.run,
    "scale": scale.coordinator,
    "delay": scale.delay,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"there is no benchmark {min(unknown)}; choose from: {' '.join(BENCHMARKS)}")
    logging.getLogger("islandpf").setLevel(logging.ERROR)
    print(hardware())
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        BENCHMARKS[name]()
