"""A cluster of release 0.1.0 is upgraded in place."""

import contextlib
import functools
import io
import sqlite3

import msgpack
import numpy as np
import pytest

import islandpf as ipf
from tests.support import release
from tests.support.exact import NILE, local_level
from tests.support.processes import command, islandpf, until

pytestmark = [pytest.mark.system, pytest.mark.timeout(600)]

SMALL = "--particles", 4000, "--islands", 2
STREAMS = {
    "parked": ("--model", "local-level", *SMALL),
    "replayed": ("--model", "local-level", *SMALL, "--method", "bootstrap", "--quantiles", 0.5),
    "retraced": ("--model", "lorenz63", "--param", "setting=dapper", *SMALL),
}


def lines(name, start, stop):
    return "".join(f"{flow}\n" if name != "retraced" else "1,1,20\n" for flow in NILE[start:stop])


def logliks(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)["loglik"]


def test_streams_go_on_with_the_old_client_and_the_new_and_the_old_worker_is_refused(site, tmp_path):
    if not release.unpack(old := tmp_path / "old"):
        pytest.skip("it needs the repository's history")
    running = site(state=True)
    today, running.start = running.start, functools.partial(running.start, cwd=old)

    def submit(name, start, stop, *options, **where):
        words = "submit", "-", *(options or STREAMS[name]), "--stream", name, "--to", running.address
        return islandpf(*words, input=lines(name, start, stop), **where)

    running.up(1)
    for name in STREAMS:
        assert submit(name, 0, 30, cwd=old).returncode == 0
    stored = {name: command("results", name, "--to", running.address).stdout for name in STREAMS}
    newcomer = today("worker", running.address)
    assert (newcomer.wait(120), "0.1.0" in newcomer.log.read_text()) == (1, True)
    until(lambda: not any(stream.placement for stream in running.status().streams))
    running.coordinator.terminate()
    running.coordinator.wait()
    for checkpoint in (tmp_path / "state").glob("checkpoint-2-*"):
        checkpoint.unlink()

    running.start, outdated = today, running.workers.pop()
    running.up(1)
    assert outdated.wait(60) == 1
    assert f"worker is of islandpf 0.1.0 and the coordinator of {ipf.__version__}" in outdated.log.read_text()
    for name, options in STREAMS.items():
        model = options[: options.index("--particles")]
        answers = submit(name, 30, 31), submit(name, 31, 40, cwd=old), submit(name, 40, 50, *model)
        assert [answer.returncode for answer in answers] == [0, 0, 0], [answer.stderr for answer in answers]
        assert [answer.stderr.count("was stored by islandpf 0.1.0") for answer in answers] == [1, 0, 0]
        rows = command("results", name, "--to", running.address).stdout
        assert (rows.startswith(stored[name]), rows.count("\n")) == (True, 51)
        if name != "retraced":  # A row's own term has an sd of 0.01 or so; the sum of the first 30, ten times that.
            exact = [local_level(NILE[:count]).loglik for count in (30, 31)]
            assert np.diff(logliks(rows))[29] == pytest.approx(exact[1] - exact[0], abs=0.04)
    refused = submit("retraced", 50, 51, "--model", "lorenz63")
    assert (refused.returncode, "parameter setting is dapper" in refused.stderr) == (2, True)


def change_stored(folder, column, name, change):
    with contextlib.closing(sqlite3.connect(folder / "state" / "journal.sqlite")) as db, db:
        (stored,) = db.execute(f"SELECT {column} FROM streams WHERE name = ?", (name,)).fetchone()
        db.execute(f"UPDATE streams SET {column} = ? WHERE name = ?", (change(stored), name))


def with_entry(*path, value):
    def change(stored):
        content = inner = msgpack.unpackb(stored)
        for key in path[:-1]:
            inner = inner[key]
        inner[path[-1]] = value
        return msgpack.packb(content)

    return change


def test_a_replay_goes_on_from_the_stored_likelihood_and_unreadable_streams_stop_nothing(site, tmp_path):
    running, settings = site(state=True).up(1), {"particles": 100, "seed": 1}
    for name in ("sound", "unknown", "garbled"):
        ipf.run("local-level", NILE[:20], cluster=running.cluster, stream=name, **settings)
    running.coordinator.terminate()
    running.coordinator.wait()
    for checkpoint in (tmp_path / "state").glob("checkpoint-1-*"):
        checkpoint.unlink()
    change_stored(tmp_path, "totals", "sound", with_entry("tally", "loglik", value=-1000.0))
    change_stored(tmp_path, "job", "unknown", with_entry("settings", "method", value="of the future"))
    change_stored(tmp_path, "job", "garbled", lambda stored: stored[:50])

    running.start_coordinator()
    running.joined()
    later = ipf.run("local-level", NILE[20:30], cluster=running.cluster, stream="sound")
    whole = ipf.run("local-level", NILE[:30], **settings)["loglik"]
    np.testing.assert_allclose(later["loglik"], whole[20:] - whole[19] - 1000, rtol=1e-12)
    for name in ("unknown", "garbled"):
        assert f"stream '{name}' cannot be read" in running.coordinator.log.read_text()
        with pytest.raises(ipf.ClusterError, match=r"cannot be read.*islandpf remove"):
            ipf.run("local-level", NILE[:2], cluster=running.cluster, stream=name)
        running.cluster.remove(name)
        assert len(ipf.run("local-level", NILE[:2], cluster=running.cluster, stream=name, **settings)) == 2


def test_a_default_that_is_typed_out_is_not_left_out(cluster):
    submit = "submit", "-", "--model", "local-level", "--to", cluster.address, "--stream", "typed"
    assert command(*submit, "--method", "residual", "--particles", 50, "--lag", 1, input="1000\n").returncode == 0
    assert "level_lag1_mean" in command(*submit, input="1000\n").stdout
    assert "method is residual, not systematic" in command(*submit, "--method", "systematic", input="1000\n").stderr
    cluster.remove("typed")


def test_settings_are_checked_against_the_streams_own_method(cluster):
    where = {"cluster": cluster, "stream": "own method", "quiet": True}
    ipf.run("local-level", [1000], method="enkf", particles=50, options={"inflation": 1.1}, **where)
    assert ipf.run("local-level", [1000], options={"inflation": 1.1}, **where).job.settings.method == "enkf"
    with pytest.raises(ipf.InputError, match="options is"):
        ipf.run("local-level", [1000], options={"inflation": 1.2}, **where)
    cluster.remove("own method")


def test_only_the_first_graph_from_another_release_is_taken_on_trust(cluster, monkeypatch, caplog):
    def go_on(drift):
        class Drifting(ipf.Model):
            def initial(self):
                return {"x": ipf.Normal(0, 1)}

            def transition(self, x, step):
                return {"x": ipf.Normal(x.x + drift, 1)}

            def observation(self, x, step):
                return {"y": ipf.Normal(x.x, 1)}

        return ipf.run(Drifting, [0], method="kalman", cluster=cluster, stream="trusted")

    go_on(1)
    monkeypatch.setattr("islandpf.client.remote.__version__", "9.0.0")
    assert go_on(2).mean["x"][0] == pytest.approx(0.4), "the stored model runs"
    go_on(2)
    assert caplog.text.count("as they were stored") == 1
    with pytest.raises(ipf.InputError, match="equations differ"):
        go_on(3)
    cluster.remove("trusted")
