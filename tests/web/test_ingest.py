"""Streams are made, fed and read over HTTP."""

import gzip
import itertools
import json
import random
import re
import shlex
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

import numpy as np
import pytest

import islandpf as ipf
from tests.support.exact import NILE, NILE_FILE, ROOT
from tests.support.processes import command, until
from tests.support.web import Web, path_of

SMALL = "--seed", 1, "--particles", 1000
HEADER, *LINES = NILE_FILE.read_text().splitlines(keepends=True)


def run(text, *options, model="local-level"):
    done = command("run", "-", "--model", model, *SMALL, *options, input=text)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_posted_rows_are_those_of_run_and_a_retry_gets_them_again(web):
    web.make("nile")
    expected = run(NILE_FILE.read_text(), "--time", "year").splitlines(keepends=True)
    for first, last in (0, 40), (0, 40), (30, 70), (70, 100), (5, 6):
        answer = web.post("nile", HEADER + "".join(LINES[first:last]), f"first={first}&time=year&format=csv")
        assert answer.text == "".join([expected[0], *expected[1 + first : 1 + last]])
    assert web.ask("GET", "/streams/nile/rows", headers={"Accept": "text/csv"}).text == "".join(expected)
    as_json = run(NILE_FILE.read_text(), "--time", "year", "--format", "jsonl").splitlines()
    assert web.ask("GET", "/streams/nile/rows?first=98").json == list(map(json.loads, as_json[98:]))


@pytest.mark.system
@pytest.mark.parametrize(
    "body",
    [
        '{"y": [1]} {"y": [null, 3]}',
        '[{"y": 1}, {"y": null}, {"y": 3}]',
        '{"y": [1, null, 3]}',
        "[1, null, 3]",
        '{"y": 1}\n{}\n{"y": 3}',
        "1\nNA\n3",
    ],
)
def test_a_body_may_be_whatever_a_file_may(web, body):
    web.make("s")
    assert web.post("s", body, "format=csv").text == run("y\n1\nNA\n3\n")


@pytest.mark.system
def test_a_body_may_be_compressed_for_the_way(web):
    web.make("s")
    answer = web.ask("POST", "/streams/s/rows?format=csv", gzip.compress(b"y\n1\n"), {"Content-Encoding": "gzip"})
    assert answer.text == run("y\n1\n")


@pytest.mark.system
def test_dates_go_on_from_body_to_body_in_the_stream_s_unit(web):
    web.make("s", time_unit="hours")
    lines = [f"2024-03-0{day} 12:00,{900 + day}\n" for day in (1, 2, 5)]
    for line in lines:
        assert web.post("s", "when,y\n" + line, "time=when").status == 200
    expected = run("when,y\n" + "".join(lines), "--time", "when", "--time-unit", "hours")
    assert web.ask("GET", "/streams/s/rows?format=csv").text == expected
    assert web.ask("GET", "/streams/s/chart").json["time"][-1].startswith("2024-03-05T12")
    assert web.post("s", "when,y\n7,900\n", "time=when").status == 400


@pytest.mark.system
@pytest.mark.parametrize("model", ["car", "sir", "clutter", "terrain", "lorenz96"])
def test_other_models_get_the_rows_of_run_a_few_at_a_time(web, model):
    web.make("s", model)
    drawn = command("simulate", "--model", model, "--steps", 6, "--seed", 1)
    header, *lines = drawn.stdout.splitlines(keepends=True)
    for first in 0, 1, 3:
        answer = web.post("s", header + "".join(lines[first : first + 3]), f"first={first}")
        assert answer.status == 200, answer.text
    assert web.ask("GET", "/streams/s/rows?format=csv").text == run(drawn.stdout, model=model)


@pytest.mark.system
def test_a_model_from_the_server_s_own_file_is_offered(web):
    assert "Ring" in [model["name"] for model in web.ask("GET", "/models").json]
    made = web.make("s", "Ring", particles=20, method="enkf")
    assert (made["compiled"], len(web.post("s", [[0.0] * len(made["observed"])]).json)) == (False, 1)


@pytest.mark.system
def test_submit_and_http_take_turns_at_one_stream(web, cluster):
    web.make("s")
    assert web.post("s", NILE[:30].tolist()).status == 200
    job = "submit", "-", "--model", "local-level", "--to", cluster.address, "--stream", "s"
    assert command(*job, input="\n".join(map(str, NILE[30:60]))).returncode == 0
    assert web.post("s", NILE[60:].tolist()).headers["Islandpf-First"] == "60"
    assert web.ask("GET", "/streams/s/rows?format=csv").text == run("\n".join(map(str, NILE)))


def test_a_stream_is_confirmed_listed_and_removed(web):
    made = web.make("s", params={"level_var": 5})
    again = web.ask("PUT", "/streams/s", {"model": "local-level", "params": {"level_var": 5}})
    assert (again.status, again.json["seed"], made["parameters"]["level_var"]) == (200, 1, "5.0")
    assert "s" in [stream["name"] for stream in web.ask("GET", "/streams").json]
    assert [web.ask(method, "/streams/s").status for method in ("GET", "DELETE", "GET")] == [200, 204, 404]


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "said"),
    [
        ("PUT", "s", {"model": "local-level", "particles": 5}, 409, "exists with other settings"),
        ("PUT", "t", {"model": "local-levl"}, 400, "did you mean 'local-level'"),
        ("PUT", "t", {"model": f"{ROOT}/examples/consett.py:Consett"}, 400, "unknown model"),
        ("PUT", "t", {"model": "local-level", "particle": 5}, 400, "did you mean 'particles'"),
        ("PUT", "t", {"model": "local-level", "particles": "many"}, 400, "particles"),
        ("PUT", "t", {"model": "local-level", "params": [1]}, 400, "params must be an object"),
        ("PUT", "t", {"model": "local-level", "particles": True}, 400, "particles cannot be true"),
        ("PUT", "s", {"model": "local-level", "time_unit": "hours"}, 409, "unit of time is days, not hours"),
        ("POST", "s/rows?time-unit=hours", [1], 409, "unit of time is days, not hours"),
        ("POST", "s/rows?encoding=idna", [1], 400, "unknown encoding"),
        ("POST", "s/rows?encoding=punycode", [1], 400, "unknown encoding"),
        pytest.param("POST", f"s/rows?columns={'1' * 5000}", [1], 400, "unknown column", id="a long number"),
        ("PUT", "t", {"model": "volatility", "method": "kalman"}, 422, "needs"),
        ("PUT", "t", "model=local-level", 400, "must be a JSON object"),
        ("POST", "t/rows", [1], 404, "there is no stream 't'"),
        ("POST", "s/rows", "y\n5\nfive\n6\n", 400, "line 3, column y: 'five'"),
        ("POST", "s/rows", "", 400, "empty"),
        ("POST", "s/rows", gzip.compress(b"1", mtime=0), 415, "compressed"),
        ("POST", "s/rows?first=3", [1], 409, "the next is number 2, not 3"),
        ("POST", "s/rows?first=1", [7, 8], 409, "row 2: the stream has another observation"),
        ("POST", "s/rows?first=-1", [1], 400, "a whole number from 0 up"),
        ("POST", "s/rows?colums=y", [1], 400, "did you mean 'columns'"),
        ("GET", "s/rows?format=xml", None, 400, "unknown format"),
        ("GET", "s/nothing", None, 404, "/openapi.json"),
        ("PATCH", "s", None, 405, "method not allowed"),
    ],
)
@pytest.mark.system
def test_a_refusal_names_its_cause_and_takes_no_row(web, method, path, body, status, said):
    web.make("s")
    web.post("s", [1, 2])
    answer = web.ask(method, f"/streams/{path}", body)
    assert (answer.status, said in answer.json["error"]) == (status, True), answer.text
    assert (web.ask("GET", "/streams/s").json["accepted"], web.ask("GET", "/streams/t").status) == (2, 404)


@pytest.mark.system
def test_a_row_that_the_model_cannot_explain_keeps_those_before_it(web):
    web.make("s", "sir")
    refused = web.post("s", [0, 1, -5, 2])
    assert (refused.status, "row 3" in refused.json["error"]) == (422, True), refused.text
    assert (refused.json["first"], refused.json["steps"]) == (0, 2)
    assert web.post("s", [0, 1, 5, 2], "first=0&format=csv").text == run("0\n1\n5\n2\n", model="sir")


@pytest.mark.system
def test_a_notice_of_the_reader_reaches_the_client(web):
    web.make("s")
    answer = web.post("s", "t,båt,y\n1,p,5\n1,q,6\n2,p,5\n2,q,6\n", "time=t")
    assert r"column b\xe5t seems to name several series" in answer.headers["Islandpf-Notice"]


@pytest.mark.system
def test_writers_at_once_each_get_rows_of_their_own(web):
    web.make("s")
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(lambda y: web.post("s", [y, y]), range(900, 940)))
    answers.sort(key=lambda answer: int(answer.headers["Islandpf-First"]))
    assert [row for answer in answers for row in answer.json] == web.ask("GET", "/streams/s/rows").json


@pytest.mark.system
def test_events_bring_rows_as_they_come_and_go_on_after_the_last_id(web):
    web.make("s")
    rows = web.post("s", [1, 2, 3]).json
    with web.opened("GET", "/streams/s/events", headers={"Last-Event-ID": "1"}) as events:
        rows += web.post("s", [4]).json
        lines = (line.decode().rstrip() for line in events if line[:1] not in b":\n")
        assert [next(lines) for _ in range(4)] == [
            line for row in (2, 3) for line in (f"id: {row}", f"data: {json.dumps(rows[row])}")
        ]
        web.ask("DELETE", "/streams/s")
        assert list(lines) == []


@pytest.mark.system
def test_a_chart_is_a_few_hundred_of_the_rows_with_the_last(web):
    web.make("s", method="kalman", particles=None)
    y = np.random.default_rng(1).normal(1000, 100, 20_002).round()
    means = [row["level_mean"] for row in web.post("s", y.tolist()).json]
    chart = until(lambda: (found := web.ask("GET", "/streams/s/chart").json)["steps"] == len(y) and found)
    drawn = [*range(0, len(y), 32), len(y) - 1]
    assert (chart["time"], chart["observed"][0]["values"]) == (drawn, y[drawn].tolist())
    assert chart["states"][0]["mean"] == [means[row] for row in drawn]
    assert web.ask("GET", "/streams/s/chart?latest").json["states"][0]["mean"] == means[-400:]


@pytest.mark.system
def test_a_stream_that_keeps_few_rows_says_where_they_begin(web):
    web.make("s", keep=10)
    rows = web.post("s", NILE.tolist()).json
    answer = web.ask("GET", "/streams/s/rows")
    assert (answer.headers["Islandpf-First"], answer.json) == ("90", rows[90:])


@pytest.mark.system
def test_the_openapi_document_has_the_routes(web):
    web.make("s")
    routes = [(verb, path) for path, own in web.ask("GET", "/openapi.json").json["paths"].items() for verb in own]
    assert {("put", "/streams/{name}"), ("post", "/streams/{name}/rows")} < set(routes)
    for path in [path for verb, path in routes if verb == "get"]:
        with web.opened("GET", path.format(name="s")) as response:
            assert response.status == 200, path


@pytest.mark.system
def test_no_bit_changes_through_retries_and_the_death_of_each_process(site, tmp_path):
    here, chance = site(state=True, timeout=3).up(3), random.Random(1)
    y = ipf.simulate("volatility", 3000, seed=1)["y"].tolist()
    settings = "--particles", 100_000, "--exchange", "always"
    expected = run("\n".join(map(repr, y)), *settings, model="volatility").splitlines()
    killed, failures = [], []

    def harm(victim):
        if victim == "web":
            web.kill()
            web.start()
        elif victim == "coordinator":
            here.kill(here.coordinator)
            here.start_coordinator()
        else:
            here.kill(here.workers[0])
            here.start_worker()
        killed.append(victim)

    def posted(first, last):
        try:
            answer = web.post("s", y[first:last], f"first={first}&format=csv")
        except (OSError, HTTPException) as fault:
            return failures.append(fault)
        assert answer.status in (200, 503), answer.text
        return answer.status == 200 and answer.text

    with Web(here.address, tmp_path / "web.log") as web:
        web.make("s", "volatility", particles=100_000, exchange="always")
        for first, victim in zip(range(0, 3000, 500), itertools.cycle(["web", "coordinator", "worker"])):
            (harming := threading.Timer(chance.uniform(0.05, 0.25), harm, [victim])).start()
            answer = until(lambda first=first: posted(first, first + 500))
            assert answer.splitlines()[1:] == expected[1 + first : 501 + first]
            harming.join()
        assert web.ask("GET", f"{path_of('s')}/rows?format=csv").text.splitlines() == expected
    assert (len(killed), bool(failures)) == (6, True)


@pytest.mark.system
@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
@pytest.mark.parametrize("page", ["README.md", "docs/web.md"])
def test_the_docs_curl_lines_work(web, page):
    lines = re.findall(r"^curl .*", (ROOT / page).read_text().replace(":8080", f":{web.port}"), re.MULTILINE)
    answers = [subprocess.run([*shlex.split(line), "--fail"], cwd=ROOT, capture_output=True) for line in lines]
    assert [answer.returncode for answer in answers] == [0] * len(lines)
    assert b"-639." in answers[1].stdout


@pytest.mark.system
def test_the_columns_of_the_first_body_hold_for_the_others_and_for_another_server(web, cluster, tmp_path):
    web.make("s", "linear-gaussian")
    rows = [{"t": 1, "lat": 0, "lon": 9}, {"lon": 8, "lat": 1, "t": 2}, {"t": 3, "lon": 7, "volts": 3}, {"t": 4}]
    assert web.post("s", rows[0], "time=t").status == 200
    with Web(cluster.address, tmp_path / "log") as other:
        assert [other.post("s", row, "time=t").status for row in rows[1:]] == [200] * 3
        for row, said in ({"t": 5, "a": 1, "b": 2}, "had lat, lon"), ({"t": 5, "lat": 1, "long": 2}, "mean 'long'"):
            assert said in other.post("s", row, "time=t").json["error"]
    expected = run("\n".join(map(json.dumps, rows)), "--time", "t", "--columns", "lat,lon", model="linear-gaussian")
    assert web.ask("GET", "/streams/s/rows?format=csv").text == expected


@pytest.mark.system
def test_a_body_may_hold_only_some_of_the_readings(web):
    made = web.make("s", "Car")
    controls, seen = dict.fromkeys(made["inputs"], 0.1), made["observed"]
    rows = [{}, controls | {seen[0]: 0.5}, controls, controls | dict.fromkeys(seen, 0.25)]
    assert [web.post("s", [row | {"t": t}], "time=t").status for t, row in enumerate(rows)] == [200] * 4
    lines = [json.dumps(row | {"t": t}) for t, row in enumerate(rows)]
    expected = run("\n".join(lines), "--time", "t", model=f"{ROOT}/examples/car.py:Car")
    assert web.ask("GET", "/streams/s/rows?format=csv").text == expected
    assert "a control input is needed" in web.post("s", {"t": 5, seen[0]: 1}, "time=t").json["error"]


@pytest.mark.system
def test_every_writer_must_give_times_as_the_stream_has_them(web, cluster):
    web.make("numbers", start_time=0)
    assert "give them alike" in web.post("numbers", "t,y\n2024-01-01,1\n", "time=t").json["error"]
    job = "submit", "-", "--model", "local-level", "--to", cluster.address, "--stream", "s", "--time", "t"
    assert command(*job, *SMALL, "--time-unit", "h", input="t,y\n2024-01-01,1\n").returncode == 0
    assert "give --time-unit h" in command(*job, input="t,y\n2024-01-02,2\n").stderr
    assert web.post("s", "t,y\n02/01/2024,2\n", "time=t&day-first").status == 200
    expected = run("t,y\n2024-01-01,1\n02/01/2024,2\n", "--time", "t", "--time-unit", "h", "--day-first")
    assert web.ask("GET", "/streams/s/rows?format=csv").text == expected


@pytest.mark.system
def test_a_refused_body_leaves_the_stream_to_its_writer(web, cluster):
    with ipf.Filter("local-level", cluster=cluster, stream="s", particles=100) as stream:
        assert (web.post("s", "none", "time=t").status, web.post("s", [1], "first=5").status) == (400, 409)
        assert stream.update(1000).loglik < 0


@pytest.mark.system
@pytest.mark.parametrize("status", [404, 409])
def test_a_body_that_waits_for_workers_is_told_when_the_stream_goes(web, cluster, status):
    web.make("s", min_workers=3)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(web.post, "s", [1])
        until(lambda: "2 of 3 have joined" in web.ask("GET", "/streams/s").json["notice"])
        cluster.remove("s") if status == 404 else ipf.Filter("local-level", cluster=cluster, stream="s").close()
        assert (waiting.result().status, waiting.result().json["first"]) == (status, 0)


@pytest.mark.system
def test_events_do_not_run_on_into_another_stream_of_the_same_name(web):
    web.make("s")
    web.post("s", [1])
    with web.opened("GET", "/streams/s/events") as events:
        web.ask("DELETE", "/streams/s")
        web.make("s")
        web.post("s", [2, 3])
        assert [line for line in events if line.startswith(b"id")] == [b"id: 0\n"]
