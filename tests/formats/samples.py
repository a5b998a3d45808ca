"""The streams of the stored samples. `python -m tests.formats.samples FOLDER` has the installed release write them.

A sample is written once, by the release that brings in its format, and never made anew.
"""

import json
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import msgpack
import msgspec

import islandpf as ipf
from tests.releases import test_wire
from tests.support.exact import NILE
from tests.support.processes import Site, command

ROWS, CHECKPOINTED = 12, 8
"""Each stream has the Nile's first rows. The last checkpoint of `behind` is older than they."""

MODELS = Path(__file__).parent / "1" / "streams" / "black_box.py"
TREND = {"a": [[1, 1], [0, 1]], "q": [1000, 10], "h": [1, 0], "r": 15099, "start_mean": [1000, 0], "start_cov": 1e5}

_SMALL = {"particles": 600, "islands": 3}
STREAMS = {
    "branching": ("local-level", {}, {"method": "branching-combined", **_SMALL}),
    "balance": ("local-level", {}, {"method": "branching-effective", "exchange": "balance", **_SMALL}),
    "exchanged": ("local-level", {}, {"exchange": "always", "quantiles": [0.1, 0.9], "predict": True, **_SMALL}),
    "enkf": ("local-level", {}, {"method": "enkf", **_SMALL}),
    "kalman": ("linear-gaussian", TREND, {"method": "kalman"}),
    "ekf": ("linear-gaussian", TREND, {"method": "ekf"}),
    "bridging": ("local-level", {}, {"method": "bridging", **_SMALL}),
    "block": ("local-level", {}, {"method": "block", **_SMALL}),
    "lag": ("local-level", {}, {"lag": 3, **_SMALL}),
    "numpy-path": (str(MODELS), {}, _SMALL),
    "behind": ("local-level", {}, _SMALL),
}


def opened(name, cluster):
    model, parameters, settings = STREAMS[name]
    where = {"cluster": cluster, "stream": name} if cluster else {}
    return ipf.Filter(ipf.load_model(model, parameters), seed=1, quiet=True, **where, **settings)


def _write_streams(site, folder):
    for name in STREAMS:
        with opened(name, site.cluster) as stream:  # Closing it takes a checkpoint.
            for flow in NILE[: CHECKPOINTED if name == "behind" else ROWS]:
                stream.update(flow)
    behind = opened("behind", site.cluster)
    for flow in NILE[CHECKPOINTED:ROWS]:
        behind.update(flow)
    for name in STREAMS:
        (folder / f"{name}.csv").write_text(command("results", name, "--to", site.address).stdout)
    site.coordinator.terminate()
    site.coordinator.wait()
    shutil.copytree(site.folder / "state", folder / "state")


def mapped(cluster):
    """A stream whose model has a table."""
    model = ipf.load_model("terrain", {"size": 20, "start": 5.0, "start_sd": 1.0})
    return ipf.Filter(model, cluster=cluster, stream="map", particles=100, start_time=0, seed=1, quiet=True)


def _write_map(site, folder):
    with mapped(site.cluster) as stream:
        stream.update(120)
    (folder / "map.csv").write_text(command("results", "map", "--to", site.address).stdout)


def _write_kept(site, folder):
    """A stream that began from a saved filter, and keeps three rows."""
    with ipf.Filter.load(folder.parent / "saved" / "exchanged.ipf", site.cluster, stream="kept", keep=3) as stream:
        for flow in NILE[ROWS : ROWS + 5]:
            stream.update(flow)
    (folder / "kept.csv").write_text(command("results", "kept", "--to", site.address).stdout)


def _write_saved(folder):
    folder.mkdir(exist_ok=True)
    for name in STREAMS:
        with opened(name, None) as stream:
            for flow in NILE[:ROWS]:
                stream.update(flow)
            stream.save(folder / f"{name}.ipf")


def _write_wire(site, path):
    """The job that this release's client sends, and the fields of its coordinator's answers."""
    with ipf.Filter("local-level", particles=300, islands=2, lag=1, seed=1) as stream:
        job = msgpack.unpackb(msgspec.msgpack.encode(stream.job))
    answers = test_wire.conversation(site.address, job)
    described = {title: {"type": one["type"], "fields": test_wire.fields(one)} for title, one in answers.items()}
    path.write_text(json.dumps({"job": job, "answers": described}) + "\n")


def _write_pickles(path):
    flows, small = NILE[:ROWS], {"particles": 20, "seed": 1, "quiet": True}
    results = {
        "result": ipf.run("local-level", flows, lag=1, forecast=2, keep_sample=True, **small),
        "numpy-path": ipf.run("lotka-volterra", [[50, 100]], **small),
        "estimate": ipf.Filter("local-level", **small).update(flows[0]),
        "comparison": ipf.compare("local-level", flows, grid={"level_var": [1, 1500]}, method="kalman"),
        "fit": ipf.fit("local-level", flows, bounds={"level_var": (1, 9000)}, method="kalman", draws=8, burn_in=0),
        "model": ipf.load_model("volatility", {"rho": 0.9}),
    }
    path.write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    target = Path(sys.argv[1])
    (target / "streams").mkdir(parents=True, exist_ok=True)
    _write_saved(target / "saved")
    with tempfile.TemporaryDirectory() as scratch:
        running = Site(Path(scratch), state=True)
        try:
            running.start_coordinator()
            running.start_worker("--models", MODELS)
            _write_wire(running.joined(), target / "wire.json")
            _write_map(running, target / "streams")
            _write_kept(running, target / "streams")
            _write_streams(running, target / "streams")
        finally:
            running.close()
    _write_pickles(target / "results.pickle")
