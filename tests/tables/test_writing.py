import io
import json

import numpy as np
import pandas as pd

import islandpf as ipf
from islandpf.tables import writer
from tests.support.exact import NILE
from tests.support.processes import command


def test_text_never_becomes_a_formula_and_numbers_stay_numbers():
    labels = ["=1+1", "@cmd", "-2+3", "+x", "-1.5", "-1e-07", "Jan 1, 2024"]
    writer.Csv(file := io.StringIO(), ["time", "=x"]).write(labels, np.full((7, 1), 0.1))
    expected = ["time,'=x", "'=1+1", "'@cmd", "'-2+3", "'+x", "-1.5", "-1e-07", '"Jan 1, 2024"']
    assert [line.removesuffix(",0.1") for line in file.getvalue().splitlines()] == expected


def test_dates_go_on_into_a_forecast_and_a_plot_shows_names_as_text(tmp_path):
    data = "day,$x^$\n2024-01-29,1000\n2024-01-31,900\n2024-02-02,950\n"
    options = "--time", "day", "--forecast", 2, "--out", tmp_path / "o.jsonl", "--plot", tmp_path / "p.png"
    files = "--sample", tmp_path / "s.csv", "--lag", 1, "--smoothed", tmp_path / "l.csv"
    assert (
        command("run", "-", "--model", "local-level", "--particles", 50, *options, *files, input=data).returncode == 0
    )
    rows = [json.loads(line) for line in (tmp_path / "o.jsonl").read_text().splitlines()]
    assert [row["time"] for row in rows[2:]] == ["2024-02-02", "2024-02-04", "2024-02-06"]
    sample, smoothed = pd.read_csv(tmp_path / "s.csv"), pd.read_csv(tmp_path / "l.csv")
    np.testing.assert_allclose([sample.level @ sample.weight, smoothed.level_mean[2]], rows[2]["level_mean"])
    np.testing.assert_allclose(smoothed.level_mean[0], rows[1]["level_lag1_mean"])
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_a_result_becomes_a_frame_and_a_figure():
    flows = pd.Series(NILE[:5], pd.date_range("2024-01-01", periods=5))
    result = ipf.run("local-level", flows, time="index", particles=99, quantiles=[0.1, 0.9], predict=True)
    frame = result.to_pandas()
    assert (frame.time == flows.index).all()
    assert frame["level_q0.9"].tolist() == result.quantile(0.9)["level"].tolist()
    assert [axes.get_ylabel() for axes in result.plot().axes] == ["y", "level", "ESS"]
