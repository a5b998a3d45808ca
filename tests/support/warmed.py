"""Importing this loads all that a coordinator or a worker needs for the streams of `fed`."""

import islandpf as ipf
import islandpf.cli
import islandpf.coordinator.service
import islandpf.worker.service
from tests.support.fed import FAMILIES

for settings in FAMILIES.values():
    ipf.run("cauchy", [0.0, 9.0] * 20, particles=400, threads=1, quiet=True, **{"islands": 8} | settings)
