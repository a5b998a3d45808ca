"""Data as other libraries hand it over, and control inputs."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import islandpf as ipf
from tests.support.exact import ROOT, kalman, local_level
from tests.support.processes import command

PAIR = ipf.load_model("linear-gaussian", {"a": np.eye(2)})
MASKED = np.ma.masked_equal([[1.0, 2.0], [-99.0, 3.0]], -99.0)
BY_NAME = {"y_0": [1.0, None], "y_1": [2.0, 3.0]}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        lambda: MASKED,
        lambda: list(MASKED),
        lambda: iter(MASKED),
        lambda: [list(row) for row in MASKED],
        lambda: [{"y": row} for row in MASKED],
        lambda: dict(zip(BY_NAME, MASKED.T, strict=True)),
        lambda: MASKED.astype(int),
        lambda: pa.table(BY_NAME),
        lambda: pa.record_batch(BY_NAME),
        lambda: pa.table(BY_NAME).to_reader(),
        lambda: {name: pa.chunked_array([column]) for name, column in BY_NAME.items()},
        lambda: pl.LazyFrame(BY_NAME),
        lambda: pd.DataFrame(BY_NAME | {"collect": ["a", "b"]}),
    ],
)
def test_masks_arrow_and_lazy_frames_are_read(make):
    right = kalman(MASKED.filled(np.nan), *[np.eye(2)] * 4, np.zeros(2), np.eye(2))
    np.testing.assert_allclose(ipf.run(PAIR, make(), method="kalman").mean["x"], right.mean)


@pytest.mark.parametrize("form", [lambda row: row, lambda row: {"y": row}, list])
def test_a_masked_row_may_come_by_itself(form):
    with ipf.Filter(PAIR, method="kalman") as stream:
        assert [stream.update(form(row)) for row in MASKED][-1].mean["x"][0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("frequency", "days"),
    [("W", [7, 7]), ("2W", [14, 14]), ("M", [31, 29]), ("Q-NOV", [91, 92]), ("Y", [366, 365]), ("6h", [0.25, 0.25])],
)
def test_periods_of_any_length_give_their_gaps(frequency, days):
    flows = pd.Series(1000.0, index=pd.period_range("2020-01-01", periods=3, freq=frequency))
    result = ipf.run("local-level", flows, time="index", method="kalman")
    assert np.diff(result.time).tolist() == days
    assert result.loglik == pytest.approx(local_level([1000] * 3, gaps=[1, *days]).loglik)


def test_weeks_that_pandas_wrote_to_a_file_are_seven_days_apart(tmp_path):
    pd.Series(1.0, pd.period_range("2020-01-01", periods=3, freq="W", name="week"), name="y").to_csv(tmp_path / "w")
    assert np.diff(ipf.run("local-level", tmp_path / "w", time="week", method="kalman").time).tolist() == [7, 7]


@pytest.mark.parametrize(
    ("text", "encoding", "column"),
    [
        ('{"place": "表示", "y": 5}\n{"place": "予定", "y": 6}\n', "cp932", "y"),
        ("place|y\nポ|5\n竹|6\n", "cp932", "y"),
        ("Место,Расход\nа,5\nб,6\n", "cp1251", "Расход"),  # noqa: RUF001
        ("流量\n5\n6\n", "iso2022_jp", "流量"),
    ],
)
def test_another_code_page_names_the_option_that_reads_it(text, encoding, column, tmp_path):
    (tmp_path / "data").write_bytes(text.encode(encoding))
    settings = {"columns": column, "method": "kalman"}
    with pytest.raises(ipf.InputError, match="--encoding"):
        ipf.run("local-level", tmp_path / "data", **settings)
    result = ipf.run("local-level", tmp_path / "data", reading={"encoding": encoding}, **settings)
    assert result.observations.tolist() == [[5], [6]]


class Fixes(ipf.Model):
    """Two sensors that state their own accuracy."""

    joint: bool = False
    traced: bool = True

    def initial(self):
        return {"x": ipf.Normal(0, 1)}

    def transition(self, x, step):
        return {"x": ipf.Normal(x.x + (step.inputs.push > 0) if self.traced or step.index else 0, 1)}

    def observation(self, x, step):
        a, b = step.inputs.sd_a, step.inputs.sd_b
        return {
            "y": ipf.MvNormal([x.x, x.x], [[a * a, 0 * a * b], [0 * a * b, b * b]])
            if self.joint
            else ipf.Normal(x.x, [a, b])
        }


N = None
FIXES = {"y_0": [1, N, N], "sd_a": [1, N, N], "y_1": [N, N, 3], "sd_b": [N, N, 2], "push": [N, 0, 0]}


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(("method", "error"), [("kalman", 1e-9), ("enkf", 0.06), ("systematic", 0.03)])
@pytest.mark.system
def test_a_control_may_be_blank_where_it_is_not_used(joint, method, error, cluster):
    result = ipf.run(Fixes(joint=joint), FIXES, method=method, seed=1, forecast=1, cluster=cluster if joint else None)
    assert result.mean["x"][-1] == pytest.approx(0.5 + 2.5 / 6.5 * 2.5, abs=error)


@pytest.mark.parametrize(
    ("model", "change", "settings", "message"),
    [
        (Fixes(), {"sd_b": [N, N, N]}, {}, "row 3, column sd_b"),
        (Fixes(), {"push": [N, N, 0]}, {}, "row 2, column push"),
        (Fixes(), {}, {"predict": True}, "row 1, column sd_b"),
        (Fixes(traced=False), {}, {}, "row 1, column sd_b"),
    ],
)
def test_a_control_that_is_used_may_not_be_blank(model, change, settings, message):
    with pytest.raises(ipf.InputError, match=f"{message}.* is needed at every row that uses it"):
        ipf.run(model, FIXES | change, particles=10, **settings)


def test_a_blank_control_is_judged_by_the_streams_rows_and_is_never_repeated_into_a_forecast():
    blank = {"sd_a": None, "sd_b": None, "push": None}
    with ipf.Filter(Fixes(traced=False), particles=10) as stream:
        stream.update(None, inputs=blank)
        for refused in (lambda: stream.forecast(1), lambda: stream.update(None, inputs=blank)):
            with pytest.raises(ipf.InputError, match="row 2: the control input push is missing"):
                refused()
        assert stream.update(None, inputs=blank | {"push": 1}).index == 1


def test_a_column_that_is_both_a_control_and_an_observation_is_warned_of(tmp_path, caplog):
    result = ipf.run(Fixes(), dict.fromkeys(FIXES, (1, 2)), columns=["y_0", "push"], method="kalman")
    assert ["column push is both a control input and an observation" in text for text in result.warnings] == [True]
    assert result.warnings == caplog.messages
    (tmp_path / "data").write_text("speed,yawrate,gps_east\n1,2,3\n")
    done = command(
        "run", tmp_path / "data", "--model", ROOT / "examples/car.py", "--columns", "gps_east,speed", "--particles", 9
    )
    assert "warning: column speed is both" in done.stderr
