"""Clients of wire version 1. The first shares no code with islandpf; the second is release 0.1.0 itself."""

import itertools
import json
import os
import subprocess
import sys

import msgpack
import numpy as np
import pytest
import zmq

from tests.support import exact, release
from tests.support.exact import NILE, NILE_FILE, ROOT
from tests.support.processes import command

WIRE = ROOT / "tests" / "formats" / "1" / "wire.json"


def packed(rows):
    return [list(np.shape(rows)), np.asarray(rows, "<f8").tobytes()]


def unpacked(array):
    return np.frombuffer(array[1], "<f8").reshape(array[0])


def fields(content):
    """The names in a message, at every depth. A job's model is the client's own, and so are the keys of a placement."""
    if isinstance(content, list) and content:
        return fields(content[0])
    if not isinstance(content, dict):
        return {}
    return {key: {} if key in ("model", "placement") else fields(value) for key, value in content.items()}


def conversation(address, job):
    """Make every request, and return the answer to each."""
    numbers, answers = itertools.count(1), {}
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.rcvtimeo, socket.linger = 100_000, 0
        socket.connect(address)

        def ask(kind, title="", **request):
            number, answer = next(numbers), {}
            socket.send(b"IPF\x01" + msgpack.packb({"type": kind, "request": number, **request}))
            while answer.get("request") != number or answer["type"] == "Working":
                frame = socket.recv()
                assert frame[:4] == b"IPF\x01"
                answer = msgpack.unpackb(frame[4:])
            answers[title or kind] = answer
            return answer

        own, rows = {"stream": "wire 1", "writer": 7}, packed(np.column_stack([np.full(5, np.nan), NILE[:5]]))
        ask("Open", job=job, any_seed=False, min_workers=1, temporary=False, **own)
        while len(unpacked(ask("Sync", first=0, wanted=0, rows=rows, labels=list("abcde"), **own)["rows"])) < 5:
            assert answers["Sync"]["failure"] is None
        for number, kind in enumerate(("settle", "forecast", "smoothed", "particles")):
            errand = {"number": number, "kind": kind, "rows": packed(np.full((2 * (kind == "forecast"), 2), np.nan))}
            while ask("Sync", kind, first=5, wanted=5, errand=errand, **own)["outcome"] is None:
                assert answers[kind]["failure"] is None
        ask("Fetch", stream="wire 1", first=0, set_aside=False)
        ask("Inquire")
        ask("Evaluate", ticket=11, job=job, rows=rows)
        ask("Close", **own)
        ask("Remove", stream="wire 1")
        ask("Fetch", "Refusal", stream="wire 1", first=0)
    return answers


def within(then, now):
    return all(key in now and within(then[key], now[key]) for key in then)


def test_a_client_of_wire_version_1_is_answered_as_it_was(cluster):
    stored = json.loads(WIRE.read_text())
    answers = conversation(cluster.address, stored["job"])
    for title, answer in answers.items():
        assert answer["type"] == stored["answers"][title]["type"]
        assert within(stored["answers"][title]["fields"], fields(answer)), title
    assert answers["Open"]["job"] == stored["job"], "a 0.1.0 client refuses a job with a field that it does not know"

    right, columns = exact.local_level([*NILE[:5], np.nan, np.nan]), answers["Open"]["columns"]
    assert columns == ["level_mean", "level_sd", "ess", "loglik", "particles", "level_lag1_mean", "level_lag1_sd"]
    rows = np.vstack([unpacked(answers["Sync"]["rows"]), unpacked(answers["forecast"]["outcome"])])
    error = 4 * right.sd[:, 0] * np.sqrt(3 / rows[:, 2])  # Resampling at most triples the variance of five rows.
    assert np.all(abs(rows[:, 0] - right.mean[:, 0]) < error)
    assert answers["Sync"]["totals"]["tally"]["loglik"] == answers["Evaluate"]["loglik"] == rows[4, 3]
    assert answers["Fetch"]["rows"] == answers["Sync"]["rows"]
    assert answers["Fetch"]["labels"] == list("abcde")
    assert unpacked(answers["Fetch"]["givens"]).tolist() == [[t, t, 1, NILE[t]] for t in range(5)]
    assert unpacked(answers["smoothed"]["outcome"]).tolist() == [pytest.approx(rows[4, :2])]
    assert answers["particles"]["outcome"][0] == [3, 300]
    assert answers["Refusal"]["failure"]["kind"] == "input"


@pytest.mark.system
def test_release_0_1_0_submits_to_todays_cluster(cluster, tmp_path):
    if not release.unpack(tmp_path):
        pytest.skip("it needs the repository's history")

    def released(*words):
        options = {"cwd": tmp_path, "env": os.environ | {"ISLANDPF_TO": cluster.address}, "text": True}
        return subprocess.check_output([sys.executable, "-m", "islandpf", *map(str, words)], **options)

    assert released("--version") == "islandpf 0.1.0\n"
    job = NILE_FILE, "--model", "local-level", "--time", "year", "--seed", 1, "--quantiles", 0.5, "--lag", 2
    rows = released("submit", *job, "--stream", "of 0.1.0")
    assert rows == released("results", "of 0.1.0") == command("run", *job).stdout
    assert "of 0.1.0" in released("status")
    released("remove", "of 0.1.0")
