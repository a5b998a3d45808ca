import csv
import json
import signal
import subprocess
import sys

import psutil
import pytest

from islandpf.client.launch import free_address
from tests.support import black_boxes
from tests.support.exact import NILE_FILE
from tests.support.processes import ISLANDPF, command, islandpf, until

NILE = NILE_FILE, "--model", "local-level", "--columns", "volume", "--time", "year", "--seed", 1

OWN_MODEL = """
import numpy as np
import islandpf as ipf

class Own(ipf.Model):
    pull: float = 0.1

    def initial(self):
        return {"x": ipf.Normal(1000, 300)}

    def transition(self, x, step):
        return {"x": ipf.StudentT(4, x.x + self.pull * np.tanh(900 - x.x), 30)}

    def observation(self, x, step):
        return {"flow": ipf.Laplace(x.x, 100)}
"""


def test_the_main_job_on_workers_writes_rows_and_a_summary(tmp_path):
    done = islandpf(
        "run", *NILE, "--workers", 2, "--method", "bootstrap", "--exchange", "always", "--summary", tmp_path / "s.json"
    )
    rows, summary = list(csv.DictReader(done.stdout.splitlines())), json.loads((tmp_path / "s.json").read_text())
    assert list(rows[0]) == ["time", "level_mean", "level_sd", "ess", "loglik", "particles"]
    assert (len(rows), rows[-1]["time"], rows[-1]["particles"]) == (100, "1970", "100000")
    assert float(rows[-1]["loglik"]) == summary["loglik"] == pytest.approx(-639.3007, abs=0.15)
    assert summary.keys() >= {"steps", "seed", "seconds", "peak_imbalance", "method", "particles", "islands"}
    assert summary["traffic"]["interactions"] == 100 * 100_000
    assert min(summary["traffic"][name] for name in ("particles_moved", "wire_bytes", "messages", "rounds")) > 0
    assert done.stdout == command("run", *NILE, "--method", "bootstrap", "--exchange", "always").stdout


@pytest.mark.system
def test_a_users_model_is_compiled_on_workers_that_lack_its_file(tmp_path, cluster):
    (tmp_path / "models.py").write_text(OWN_MODEL)
    options = NILE_FILE, "--model", "models.py:Own", "--param", "pull=3", "--particles", "2e4", "--seed", 1
    there = islandpf("submit", *options, "--to", cluster.address, "--summary", "s.json", cwd=tmp_path)
    assert json.loads((tmp_path / "s.json").read_text())["compiled"]
    assert there.stdout.count("\n") == 101
    assert there.stdout == islandpf("run", *options, cwd=tmp_path).stdout


@pytest.mark.system
def test_local_workers_are_given_a_black_boxs_file():
    done = command("run", NILE_FILE, "--model", f"{black_boxes.__file__}:Simulator", "--workers", 1, "--particles", 99)
    assert (done.stdout.count("\n"), done.stderr.count("NumPy path")) == (101, 1)


@pytest.mark.parametrize(
    "lines", [["y\n1120\n", "NA\n", "963\n# a note\n"], ["1120\n", "9\r\n"], ['{"y": 1}\n', "{}\n"]]
)
@pytest.mark.system
def test_each_line_of_a_live_pipe_is_answered_before_the_next(lines, cluster):
    words = [*ISLANDPF, "submit", "-", "--model", "local-level", "--to", cluster.address]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1) as submit:
        for index, line in enumerate(lines):
            submit.stdin.write(line)
            assert index or submit.stdout.readline().startswith("time,")
            assert submit.stdout.readline().startswith(f"{index},")
    assert submit.returncode == 0


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
@pytest.mark.system
def test_a_local_cluster_leaves_no_orphans(ending):
    words = [*ISLANDPF, "run", "-", "--model", "local-level", "--workers", "1"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(words, **pipes, text=True, bufsize=1) as run:
        run.stdin.write("1000\n")
        run.stdout.readline()
        children = psutil.Process(run.pid).children()
        run.send_signal(ending)
        assert run.wait(30) != 0
        assert "Traceback" not in run.stderr.read()
    assert len(children) == 2
    until(lambda: not any(child.is_running() and child.status() != "zombie" for child in children), 30)


@pytest.mark.parametrize(
    ("options", "data", "message", "rows"),
    [
        (("--model", "local-levle"), "1\n", "did you mean 'local-level'", 0),
        (("--param", "noise=1"), "1\n", "unknown parameter", 0),
        (("--columns", "flow"), "a,b\n1,2\n", "unknown column 'flow'; choose from: a, b", 0),
        (("--particles", 3, "--islands", 4), "1\n", "3 particles cannot fill 4 islands", 0),
        (("--exchange", "two-percent"), "1\n", "unknown exchange rule", 0),
        (("--param", "level_var=-1"), "1000\n1000\n", "row 2: the model's transition gives level = Normal", 1),
        ((), "y\n1000\n1000\nten\n1000\n", "line 4, column y: 'ten' is not a number", 2),
        ((), "y\n1000\n1e200\n1000\n", "row 2: no particle can explain", 1),
    ],
)
def test_bad_input_gets_one_message_and_keeps_the_rows_before_it(options, data, message, rows):
    done = command("run", "-", "--model", "local-level", *options, input=data)
    errors = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    assert (done.returncode, len(errors), len(done.stdout.splitlines()[1:])) == (2, 1, rows)
    assert message in errors[0]


@pytest.mark.system
def test_no_coordinator_at_the_address():
    done = command("submit", *NILE, "--to", free_address("127.0.0.1"))
    assert (done.returncode, "no coordinator answers" in done.stderr) == (1, True)


def test_a_failed_run_keeps_the_old_output_and_the_new_rows(tmp_path):
    (out := tmp_path / "out.csv").write_text("precious\n")
    assert command("run", "-", "--model", "local-level", "--out", out, input="1000\nx\n1\n").returncode == 2
    assert (out.read_text(), (tmp_path / "out.partial.csv").read_text().count("\n")) == ("precious\n", 2)
    assert command("run", out, "--model", "local-level", "--out", out).returncode == 2
    assert command("run", "-", "--model", "local-level", "--out", out, input="1000\n").returncode == 0
    assert (list(tmp_path.iterdir()), out.read_text()[:5]) == ([out], "time,")


def test_simulated_data_can_be_filtered_as_it_is():
    data = command("simulate", "--model", "range-only", "--steps", 7, "--seed", 1).stdout
    assert data.startswith("time,y,true_x,true_z,true_u,true_v\n0,")
    rows = command("run", "-", "--model", "range-only", "--format", "jsonl", input=data).stdout.splitlines()
    assert [json.loads(row)["time"] for row in rows] == list(range(7))


def test_the_catalogues_list_models_and_methods():
    assert "level_var=1469.1" in command("models").stdout
    assert "two-percent" in command("methods").stdout


def test_help_loads_no_numba():
    done = subprocess.run([sys.executable, "-X", "importtime", *ISLANDPF[1:], "run", "--help"], capture_output=True)
    assert b"--resample-below" in done.stdout
    assert b"numba" not in done.stderr
