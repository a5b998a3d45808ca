"""A model's map travels to each worker once, and is stored once."""

import sqlite3

import numpy as np
import pytest

import islandpf as ipf

pytestmark = pytest.mark.system

HEIGHTS = [120.0, 118, 110, 104, 99, 97]


def stored(folder):
    return sum(file.stat().st_size for file in (folder / "state").iterdir())


@pytest.mark.parametrize("size", [500, 4000])
def test_a_map_outlives_its_processes_and_goes_with_its_last_stream(site, tmp_path, size):
    model, running, table = ipf.load_model("terrain", {"size": size}), site(state=True).up(2), 8 * size**2
    settings = {"particles": 400, "islands": 4, "seed": 1, "quiet": True}

    def sent(stream, rows):
        return ipf.run(model, rows, cluster=running.cluster, stream=stream, **settings).traffic.upkeep_bytes // table

    assert (sent("first", HEIGHTS[:2]), sent("first", HEIGHTS[2:4]), sent("second", HEIGHTS)) == (2, 2, 0)
    running.cluster.remove("second")
    running.coordinator.terminate()
    running.coordinator.wait()
    assert stored(tmp_path) // table == 1

    running.kill(running.workers[0])
    running.start_coordinator()
    assert sent("first", HEIGHTS[4:]) == 3
    assert running.cluster.results("first").rows.tobytes() == ipf.run(model, HEIGHTS, **settings).rows.tobytes()
    running.cluster.remove("first")
    running.kill(running.coordinator)
    assert sqlite3.connect(tmp_path / "state" / "journal.sqlite").execute("SELECT * FROM tables").fetchall() == []


def test_a_fit_on_workers_reads_the_map_too(cluster):
    settings = {"bounds": {"noise_sd": (1, 9)}, "draws": 8, "burn_in": 0, "chains": 2, "particles": 99, "seed": 1}
    here, there = (ipf.fit("terrain", HEIGHTS, cluster=on, **settings).loglik for on in (None, cluster))
    np.testing.assert_array_equal(here, there)
