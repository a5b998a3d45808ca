"""Who is let in, what stays text, and the limits."""

import contextlib
import csv
import gzip
import io
import json
import shutil
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from islandpf.web import limits
from tests.support.processes import islandpf, until
from tests.support.web import Web, path_of

HOSTILE = '<script>alert("x")</script> \\ ä/../%2F?#{a}=1'


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Host": "localhost:1", "Origin": "http://localhost:2"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "https://example.org"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Host": "example.org"}, 403),
        ({"Host": "127.0.0.1.example.org"}, 403),
        ({"Host": "192.0.2.1"}, 403),
    ],
)
def test_other_origins_and_hosts_are_refused(web, headers, status):
    assert web.ask("GET", "/streams", headers=headers).status == status


@pytest.mark.system
def test_beyond_loopback_it_needs_a_token_or_leave(cluster):
    done = islandpf("web", "--to", cluster.address, "--bind", "0.0.0.0:8080")
    assert (done.returncode, "give a --token, or --insecure" in done.stderr) == (2, True)


@pytest.mark.system
def test_a_port_that_is_taken_is_named(web, cluster):
    done = islandpf("web", "--to", cluster.address, "--bind", f"127.0.0.1:{web.port}")
    assert (done.returncode, "choose another --bind" in done.stderr) == (1, True)


@pytest.mark.system
def test_a_token_guards_all_that_tells_of_the_cluster(cluster, tmp_path):
    with Web(cluster.address, tmp_path / "log", "--token", "sesame", "--allow-host", "pf.example.org") as web:
        for path in "/streams", "/metrics", "/events", "/models", "/streams/s/rows", "/page/../streams":
            assert web.ask("GET", path).status == 401
            assert web.ask("GET", path, headers={"Authorization": "Bearer sesam"}).status == 401
        proxied = {"Authorization": "Bearer sesame", "Host": "pf.example.org", "Origin": "https://pf.example.org"}
        assert web.ask("GET", "/streams", headers=proxied).status == web.ask("GET", "/healthz").status == 200


@pytest.mark.system
def test_without_a_coordinator_it_says_so(site, tmp_path):
    with Web(site().address, tmp_path / "log") as web:
        answer = web.ask("GET", "/healthz")
        assert (answer.status, "does not answer" in answer.json["error"]) == (503, True)
        assert "islandpf_coordinator_up 0.0" in web.ask("GET", "/metrics").text


def samples_of(web):
    families = text_string_to_metric_families(web.ask("GET", "/metrics").text)
    return {(sample.name, sample.labels.get("stream")): sample.value for own in families for sample in own.samples}


@pytest.mark.system
def test_the_metrics_count_and_a_name_stays_text_in_them(web):
    web.make(HOSTILE, exchange="always", islands=4)
    web.post(HOSTILE, [900, 1000, 1100])
    samples, stream = samples_of(web), web.ask("GET", path_of(HOSTILE)).json
    assert (stream["name"], samples["islandpf_workers", None]) == (HOSTILE, 2)
    expected = {"filtered_rows_total": 3, "backlog_rows": 0, "step_seconds_count": 3, "recoveries_total": 0}
    expected["interactions_total"] = stream["traffic"]["interactions"]
    assert {name: samples[f"islandpf_stream_{name}", HOSTILE] for name in expected} == expected
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed")
    text = web.ask("GET", "/metrics").text
    checked = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


@pytest.mark.system
def test_a_name_with_a_line_break_makes_no_header_and_no_metric(web):
    name = "a\r\nislandpf_workers 99"
    answer = web.ask("PUT", path_of(name), {"model": "local-level", "particles": 100})
    assert (answer.status, samples_of(web)["islandpf_workers", None]) in ((201, 2), (400, 2))
    web.make("s")
    body = io.StringIO()
    csv.writer(body).writerows([["t", "b\r\nSet-Cookie: a", "y"], *([t, boat, 5] for t in (1, 2) for boat in "pq")])
    headers = web.post("s", body.getvalue(), "time=t").headers
    assert ("Set-Cookie" in headers, "Set-Cookie" in headers["Islandpf-Notice"]) == (False, True)


def head(method, path, *more):
    return "\r\n".join([f"{method} {path} HTTP/1.1", "Host: localhost", *more, "", ""]).encode()


@pytest.mark.system
def test_a_body_over_a_limit_is_refused(web):
    web.make("s")
    with web.socket() as line:
        line.sendall(head("POST", "/streams/s/rows", f"Content-Length: {limits.BODY + 1}"))
        assert line.recv(12) == b"HTTP/1.1 413"
    packed = gzip.compress(b" " * (2 * limits.BODY))
    assert web.ask("POST", "/streams/s/rows", packed, {"Content-Encoding": "gzip"}).status == 413
    assert web.post("s", "1\n" * (limits.ROWS + 1)).status == 413
    assert web.ask("GET", "/streams/s").json["accepted"] == 0


@pytest.mark.system
def test_connections_bodies_and_requests_over_their_limits_are_refused(cluster, tmp_path):
    with Web(cluster.address, tmp_path / "log") as web:
        with contextlib.ExitStack() as lines:
            for _ in range(limits.CONNECTIONS):
                lines.enter_context(web.socket())
            assert "connections" in until(lambda: (a := web.ask("GET", "/healthz")).status == 503 and a.json["error"])
        until(lambda: web.ask("GET", "/healthz").status == 200)

        with contextlib.ExitStack() as lines:
            for _ in range(limits.WRITES):
                lines.enter_context(web.socket()).sendall(head("POST", "/streams/s/rows", "Content-Length: 5"))
            until(lambda: web.post("s", [1]).status == 429)
        until(lambda: web.post("s", [1]).status == 404)

        def is_ever_refused():
            with web.socket() as line, line.makefile("rb") as answers:
                line.sendall(head("GET", "/none") * 3 * limits.RATE + head("GET", "/none", "Connection: close"))
                return b"HTTP/1.1 429" in answers.read()

        until(is_ever_refused, 20)


@pytest.mark.system
def test_readers_who_do_not_read_hold_up_nobody(web):
    web.make("s", method="kalman", particles=None)
    assert web.post("s", "1\n" * 100_000, "format=csv").status == 200
    with contextlib.ExitStack() as lines:
        for path in ["/streams/s/rows", "/streams/s/events", "/events"] * 12:
            lines.enter_context(web.socket()).sendall(head("GET", path))
        assert [row["time"] for row in web.post("s", [1]).json] == [100_000]
        with web.opened("GET", "/events") as events:
            assert json.loads(events.readline().removeprefix(b"data: "))["trouble"] is None
