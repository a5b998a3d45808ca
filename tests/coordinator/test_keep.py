"""A stream that keeps only its latest rows."""

import time

import numpy as np
import pytest

import islandpf as ipf
from islandpf.protocol import messages as m
from tests.support.exact import NILE
from tests.support.processes import command, until

SETTINGS = {"particles": 200, "islands": 2, "seed": 1, "quiet": True}
SLACK = 4 * m.WINDOW + 256


def stores(cluster, stream, row):
    link = cluster.link()
    try:
        return len(link.ask(m.Fetch(stream=stream, first=row), m.Fetched).rows) > 0
    except ipf.InputError:
        return False
    finally:
        link.close()


def test_the_client_gets_every_row_and_the_stream_keeps_the_latest(cluster):
    y, there = np.tile(NILE, 80), {"cluster": cluster, "stream": "endless"}
    whole = ipf.run("local-level", y, **SETTINGS)
    assert ipf.run("local-level", y[:-7], keep=10, **there, **SETTINGS).rows.tobytes() == whole.rows[:-7].tobytes()
    ipf.run("local-level", y[-7:], **there)
    kept = cluster.results("endless")
    assert (kept.rows.tobytes(), kept.time[0]) == (whole.rows[-10:].tobytes(), len(y) - 10)
    assert "does not keep its first 7,990 rows" in command("results", "endless", "--to", cluster.address).stderr
    until(lambda: not stores(cluster, "endless", len(y) - SLACK))
    with pytest.raises(ipf.InputError, match="send what follows its 8,000 rows, without --resume"):
        ipf.run("local-level", y, resume=True, **there)
    cluster.remove("endless")


def test_keeping_needs_a_cluster_and_a_row(cluster):
    with pytest.raises(ipf.InputError, match="pass a cluster"):
        ipf.Filter("local-level", keep=5)
    with pytest.raises(ipf.InputError, match="keep must be a whole number from 1"):
        ipf.Filter("local-level", keep=0, cluster=cluster)


@pytest.mark.system
def test_the_state_stops_growing_and_survives_all_but_the_loss_of_every_checkpoint(site, tmp_path):
    running, y, state = site(state=True), np.tile(NILE, 100), tmp_path / "state"
    running._options += ["--keep", 100]
    running.up(1)

    def feed(rows):
        ipf.run("local-level", rows, cluster=running.cluster, stream="s", **SETTINGS)
        until(
            lambda: (
                not (stream := running.status().streams[0]).placement
                and not stores(running.cluster, "s", stream.steps - SLACK)
            )
        )

    def restart(torn):
        running.coordinator.terminate()
        running.coordinator.wait()
        for path in sorted(state.glob("checkpoint-*.ipf"), reverse=True)[:torn]:
            path.write_bytes(path.read_bytes()[:-1])
        size = (state / "journal.sqlite").stat().st_size
        running.start_coordinator()
        running.joined()
        return size

    for _ in range(8):
        feed(y)
    assert restart(torn=1) < 2e6, "all 80,000 rows would take 7 MB"
    feed(NILE)
    expected = ipf.run("local-level", np.tile(NILE, 801), **SETTINGS).rows[-100:].tobytes()
    assert running.cluster.results("s").rows.tobytes() == expected
    restart(torn=2)
    with pytest.raises(ipf.ClusterError, match=r"no checkpoint that can be used.* remove the stream"):
        ipf.run("local-level", NILE, cluster=running.cluster, stream="s")
    assert running.cluster.results("s").rows.tobytes() == expected


@pytest.mark.system
def test_rows_are_not_forgotten_under_a_reader(cluster):
    y, there = np.tile(NILE, 100), {"cluster": cluster, "stream": "read"}

    def slowly():
        time.sleep(1.5)  # In which the coordinator looks for rows to forget, several times.
        yield from y

    for half in np.split(y[:-10], 2):  # Each leaves a checkpoint.
        ipf.run("local-level", half, **there, **SETTINGS)
    assert len(ipf.run("local-level", slowly(), resume=True, keep=3000, **there)) == len(y)
    pages = cluster.pages("read")
    first = next(pages)
    for _ in range(3):
        ipf.run("local-level", y, **there)
    time.sleep(1.5)
    assert next(pages).givens[0, 0] == first.givens[-1, 0] + 1
    cluster.remove("read")
