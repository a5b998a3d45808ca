"""Several series in one table, a reading on each line, and rows out of order."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import islandpf as ipf
from islandpf.client import many_series
from islandpf.tables import observations
from islandpf.tables.reading import Reading
from islandpf.tables.table import ModelColumns, joined
from tests.support.exact import NILE, local_level
from tests.support.processes import command, islandpf

SMALL = {"particles": 200, "seed": 1, "quiet": True}
KALMAN = "--model", "local-level", "--method", "kalman"


def interleaved(count, rows):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": rng.permutation(np.repeat([f"n{i}" for i in range(count)], rows))})
    frame["t"] = frame.assign(gap=rng.integers(1, 4, len(frame))).groupby("id").gap.cumsum()
    return frame.assign(y=rng.normal(1000, 100, len(frame)))


@pytest.mark.parametrize("count", [6, pytest.param(1000, marks=pytest.mark.system)])
def test_each_series_gets_the_rows_that_it_gets_alone(count):
    frame = interleaved(count, 8)
    together = ipf.run("local-level", frame, by="id", time="t", **SMALL)
    assert together.to_pandas()[["id", "time"]].to_numpy().tolist() == frame[["id", "t"]].to_numpy().tolist()
    for name, own in frame.groupby("id"):
        alone = ipf.run("local-level", own, by="id", time="t", **SMALL)
        assert together.rows[own.index].tobytes() == alone.rows.tobytes() == together.series[name].rows.tobytes()
    plain = ipf.run("local-level", own[["t", "y"]], time="t", **SMALL | {"seed": alone.series[name].seed})
    assert plain.rows.tobytes() == alone.rows.tobytes()
    assert len({own.seed for own in together.series.values()}) == count
    assert together.loglik == pytest.approx(sum(own.loglik for own in together.series.values()))


def test_live_series_are_the_same_on_workers_and_when_they_are_put_by(cluster, monkeypatch):
    frame, wishes = interleaved(3, 4), {"by": "id", "time": "t", "forecast": 1, "lag": 1} | SMALL
    monkeypatch.setattr(many_series, "_OPEN_ON_A_CLUSTER", 2)
    expected = ipf.run("local-level", frame, **wishes)
    for data in frame, iter(frame.to_dict("records")):
        got = ipf.run("local-level", data, cluster=cluster, **wishes)
        assert (got.names, got.forecast.names) == (expected.names, list(expected.series))
        for part in (lambda r: r), (lambda r: r.forecast), (lambda r: r.smoothed):
            assert part(got).rows.tobytes() == part(expected).rows.tobytes()


def test_the_command_begins_each_row_with_its_series_as_text(tmp_path):
    text = 'y,site\n1120,"=a,b"\n1160,007\n963,"=a,b"\n'
    files = "--summary", tmp_path / "s.json", "--smoothed", tmp_path / "s.jsonl"
    lines = command("run", "-", *KALMAN, "--by", "site", "--smooth", *files, input=text).stdout.splitlines()
    assert [line[:11] for line in lines] == ["site,time,l", '"\'=a,b",0,1', "007,0,1139.", '"\'=a,b",1,1']
    assert [json.loads(line)["site"] for line in files[3].read_text().splitlines()] == ["=a,b", "007", "=a,b"]
    series = json.loads(files[1].read_text())["series"]
    assert series["=a,b"]["loglik"] == pytest.approx(local_level([1120, 963]).loglik)


def test_a_series_that_fails_is_named_and_costs_no_other_its_rows():
    data = {"id": list("ababab"), "reports": [0, 0, 0, 0.5, 0, 0]}
    with pytest.raises(ipf.ModelError, match="id b: row 2") as caught:
        ipf.run("sir", data, by="id", **SMALL)
    assert caught.value.partial.names == list("abaa")


class Pair(ipf.Model):
    def initial(self):
        return {"x": ipf.Normal(0, 1)}

    def transition(self, x, step):
        return {"x": ipf.Normal(x.x + step.inputs.push, 1)}

    def observation(self, x, step):
        return {"gps": ipf.Normal(x.x, 1), "radar": ipf.Normal(x.x, 2)}


WANTED = ModelColumns(("push",), ("gps", "radar"), lambda *row: [False])
cells = st.one_of(st.none(), st.integers(-9, 9))


def read(data, **reading):
    with observations.read(data, WANTED, Reading(time="t", **reading)) as source:
        return joined(list(source.batches))


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.sampled_from("ab"), cells, cells, st.integers(-9, 9)), min_size=1, max_size=12),
    st.randoms(),
    st.booleans(),
)
def test_readings_that_come_late_and_one_to_a_line_make_the_wide_table(rows, random, live):
    wide = [dict(zip(("t", "id", "push", "gps", "radar"), (t, *row), strict=True)) for t, row in enumerate(rows)]
    lines = [
        {"t": row["t"], "id": row["id"], "name": name.upper(), "value": row[name]}
        for row in wide
        for name in ("push", "gps", "radar")
        if row[name] is not None
    ]
    lines.sort(key=lambda line: line["t"] + random.randint(0, 3))
    expected, got = read(wide, by="id"), read(iter(lines) if live else lines, by="id", long=("name", "value"), late=3)
    for name in set(expected.series):
        assert np.array_equal(*(b.rows[np.equal(b.series, name)] for b in (got, expected)), equal_nan=True)


def test_a_second_reading_or_another_control_at_one_time_makes_another_row():
    data = {
        "t": [1, 1, 1, 1, 2],
        "name": ["gps", "gps", "radar", "x", "radar"],
        "value": [5, 6, 7, "?", 8],
        "push": [0, 0, 1, 1, 2],
    }
    rows = read(data, long=("name", "value"), columns=("gps", "radar")).rows
    assert np.nan_to_num(rows, nan=-1).tolist() == [[1, 0, 5, -1], [1, 0, 6, -1], [1, 1, -1, 7], [2, 2, -1, 8]]


def test_a_late_row_is_held_no_longer_than_its_span():
    taken = []
    rows = (taken.append(t) or {"t": f"2024-01-01 00:0{t}", "push": 0, "gps": t} for t in (2, 1, 3, 5, 4, 9))
    with observations.read(
        rows, WANTED._replace(observed=("gps",)), Reading(time="t", late="2min", time_unit="minutes")
    ) as source:
        assert [(len(taken), batch.rows[:, 2].tolist()) for batch in source.batches] == [
            (3, [1]),
            (4, [2, 3]),
            (6, [4, 5]),
            (6, [9]),
        ]


@pytest.mark.parametrize(
    ("text", "options", "status", "said"),
    [
        ("t,boat,y\n1,p,5\n1,q,6\n2,p,5\n2,q,6\n", "--time t", 0, "add --by boat"),
        ("t,boat,y\n1,p,5\n2,p,6\n1,q,5\n2,q,6\n", "--time t", 2, "is earlier; column boat seems to name several"),
        ("station_id,y\n4,5\n4,6\n7,5\n", "", 0, "add --by station_id"),
        ("t,y\n1,5\n4,6\n2,5\n", "--time t", 2, "with --late 2"),
        ("t,y\n1,5\n4,6\n2,5\n", "--time t --late 1", 2, "is 2 late; raise --late from 1"),
        ("t,sensor,value\n1,y,5\n2,y,6\n", "--time t", 0, "add --long sensor,value"),
        ("t,sensor,value\n1,z,5\n", "--long sensor,value", 2, "line 2, column sensor: 'z' is none of y"),
        ("t,sensor,value\n1,z,5\n", "--long sensor,value --columns w", 2, "no line is a reading of w"),
        ("t,sensor,value\n1,z,5\n", "--long sensor", 2, "names two columns"),
        ("y\n1\n", "--late 1", 2, "name the column of those with --time"),
        ("t,y\n1,1\n", "--late soon --time t", 2, "such as 5 or 90s"),
        ("id,y\na,1\n,2\n", "--by id", 2, "line 3, column id: '' names no series"),
        ("id,y\na,1\n", "--by y --columns y", 2, "cannot name the series"),
        ("id,y\na,1\n", "--by id --checkpoint f", 2, "holds one series"),
        ("id,t,y\n1,1,5\n2,2,6\n3,3,5\n", "--time t", 0, None),
        ("t,weather,y\n1,dry,5\n2,wet,6\n3,dry,5\n", "--time t", 0, None),
        ("t,quality,y\n1,good,1\n2,good,2\n2,poor,3\n3,good,4\n", "--time t", 0, None),
        ("t,sensor,value\n2,y,5\n1,z,5\n", "--time t --long sensor,value --columns y", 0, None),
    ],
)
def test_a_layout_that_is_not_read_as_it_seems_meant_is_named(text, options, status, said):
    done = command("run", "-", *KALMAN, *options.split(), input=text)
    assert (done.returncode, said in done.stderr if said else "warning" not in done.stderr) == (status, True), (
        done.stderr
    )


def test_replicates_are_independent_and_can_be_filtered_by_their_number():
    drawn = ipf.simulate("local-level", 3, seed=1, replicates=4000)
    assert drawn["y"].shape == drawn["time"].shape == (4000, 3)
    assert drawn["y"].var(axis=0) == pytest.approx(115_099 + 1469.1 * np.arange(3), rel=4 * (2 / 4000) ** 0.5)
    text = command("simulate", "--model", "local-level", "--steps", 3, "--replicates", 2, "--seed", 1).stdout
    done = command("run", "-", *KALMAN, "--by", "replicate", input=text)
    assert [line[:4] for line in done.stdout.splitlines()[1:]] == ["0,0,", "1,0,", "0,1,", "1,1,", "0,2,", "1,2,"]


@pytest.mark.system
def test_each_replicate_sees_its_own_previous_observation():
    class Echo(Pair):
        def transition(self, x, step):
            return {"x": step.previous.gps}

    drawn = ipf.simulate(Echo, 3, seed=1, replicates=3)
    assert (drawn["true_x"][:, 1:] == drawn["gps"][:, :-1]).all()
    assert len(np.unique(drawn["gps"])) == 9


def test_a_comparison_takes_one_series():
    with pytest.raises(ipf.InputError, match="leave out --by"):
        ipf.compare(["local-level", "growth"], {"id": ["a"], "y": NILE[:1]}, reading={"by": "id"}, particles=9)


def test_a_column_that_is_not_read_may_hold_anything():
    frame = pd.DataFrame({"tags": [{"a"}, {"b"}], "y": [1, 2]})
    assert ipf.run("local-level", frame, method="kalman").loglik == pytest.approx(
        local_level(np.array([1.0, 2])).loglik
    )


def test_a_series_answers_to_its_number():
    result = ipf.run("local-level", {"id": [1, 2], "y": [1, 2]}, by="id", method="kalman")
    assert result.series[2] is result.series["2"]


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"long": ("sensor", "value"), "columns": ["a", "a"]}, "names the reading a twice"),
        ({"late": np.timedelta64(1, "M"), "columns": ["value", "t"]}, "takes a span of time"),
    ],
)
def test_faulty_keywords_are_refused(keywords, said):
    with pytest.raises(ipf.InputError, match=said):
        ipf.run("linear-gaussian", {"t": [1], "sensor": ["a"], "value": [1]}, time="t", method="kalman", **keywords)


@pytest.mark.system
def test_names_in_a_guessed_code_page_are_warned_of_and_reach_any_terminal(tmp_path):
    (file := tmp_path / "sites.csv").write_text("site,y\nBø,1\n", encoding="cp1252")
    done = islandpf("run", file, *KALMAN, "--by", "site", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.stdout.splitlines()[1][:6], "read as Windows-1252" in done.stderr) == (r"B\xf8,", True)
