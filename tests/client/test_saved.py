"""A saved filter goes on with the bits that it would have had, here or on a cluster."""

import os
import pickle
import signal
import subprocess
import sys

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import islandpf as ipf
from islandpf.client import opening, saved
from islandpf.filters.orders import Route
from islandpf.filters.registry import METHODS
from islandpf.kernels import lineages, selection
from tests.support import black_boxes
from tests.support.exact import NILE, NILE_FILE
from tests.support.processes import command, until
from tests.support.tiers import quick

SMALL = {"particles": 301, "islands": 4, "seed": 1, "quiet": True}


def assert_goes_on(path, places, model, y, **asked):
    """Two rows in each place. The last place is to give what one filter gives, in all that it can be asked for."""
    asked, rows = SMALL | asked, []
    whole = ipf.run(model, y[: 2 * len(places)], forecast=2, **asked)
    for number, place in enumerate(places):
        with (
            ipf.Filter.load(path, place, quiet=True) if number else ipf.Filter(model, cluster=place, **asked) as stream
        ):
            assert (stream.steps, stream.loglik) == (len(rows), whole["loglik"][len(rows) - 1] if rows else 0)
            rows += [stream.update(row).rows for row in y[len(rows) :][:2]]
            stream.save(path)
    assert np.array(rows).tobytes() == whole.rows.tobytes()
    with ipf.Filter.load(path, places[-1], quiet=True) as stream:
        assert stream.forecast(2).rows.tobytes() == whole.forecast.rows.tobytes()
        summary = stream.summary()
    assert (summary["loglik_se"], summary["warnings"]) == (whole.loglik_se, whole.warnings)
    assert summary["traffic"]["interactions"] == whole.traffic.interactions


EVERY_RULE = [(name, rule) for name, method in METHODS.items() for rule in method.exchanges]
RULES = dict.fromkeys([("systematic", "always"), ("branching-combined", "balance"), *EVERY_RULE])


@pytest.mark.parametrize(("method", "exchange"), quick(1, RULES, spread=True))
def test_every_method_goes_to_a_cluster_and_back(method, exchange, cluster, tmp_path):
    model, y = ipf.load_model("lattice", {"size": 5}), np.random.default_rng(1).normal(size=(8, 5)) * 2
    assert_goes_on(tmp_path / "f", [None, cluster, cluster, None], model, y, method=method, exchange=exchange)


class Echo(ipf.Model):
    """It has a NaN among its constants, reads the row before, and can rule out whole islands."""

    def initial(self):
        return {"x": ipf.Normal(0, 1)}

    def transition(self, x, step):
        return {"x": ipf.Normal(np.where(x.x > 99, np.nan, 0.1 * np.nan_to_num(step.previous.y)), 1)}

    def observation(self, x, step):
        return {"y": ipf.Uniform(x.x - 0.1, x.x + 0.1)}


CASES = {
    "black box": (black_boxes.Simulator(level_sd=30.0), NILE, {}),
    "outputs": ("local-level", NILE, {"lag": 3, "quantiles": [0.1], "predict": True, "mc_error": True}),
    "expectations": ("local-level", NILE, {"expectations": {"twice": lambda x: 2 * x.level}, "start_time": -5}),
    "dead islands": (Echo(), [0.0] * 6, {"islands": 60}),
    "dead branches": (Echo(), [0.0] * 6, {"islands": 60, "method": "branching-residual"}),
    "map": (ipf.load_model("terrain", {"size": 40, "start": 5.0, "start_sd": 1.0}), [120.0] * 6, {}),
    "many pieces": ("local-level", NILE, {"particles": 700_000, "islands": 7, "method": "branching-dynamic"}),
}


@pytest.mark.parametrize("case", quick(1, CASES))
def test_so_does_every_kind_of_model(case, cluster, tmp_path):
    model, y, asked = CASES[case]
    assert_goes_on(tmp_path / "f", [cluster, None, cluster], model, y, **asked)


def test_one_that_has_had_no_row_is_saved_too(cluster, tmp_path):
    ipf.Filter("local-level", cluster=cluster, **SMALL).save(path := tmp_path / "f")
    for place in (None, cluster):
        with ipf.Filter.load(path, place) as stream:
            assert stream.update(1000).rows.tobytes() == ipf.run("local-level", [1000], **SMALL).rows.tobytes()


@pytest.mark.system
def test_a_compiled_model_needs_no_file_and_a_black_box_its_class(tmp_path):
    for model, name in (Echo(), "compiled"), (black_boxes.Simulator(), "boxed"):
        ipf.run(model, [0.0], checkpoint=tmp_path / name, **SMALL)
    script = "import islandpf as ipf; print(ipf.Filter.load('compiled').update(0.0).loglik); ipf.Filter.load('boxed')"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert float(done.stdout) == ipf.run(Echo(), [0.0, 0.0], **SMALL).loglik
    assert "Simulator runs on the NumPy path and this process does not have it; import the class" in done.stderr


@pytest.fixture(scope="module")
def whole_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "f"
    ipf.run("local-level", NILE[:3], checkpoint=path, **SMALL | {"particles": 8})
    return path


@given(st.data())
@settings(max_examples=150)
def test_any_damage_is_refused(whole_file, data):
    whole = whole_file.read_bytes()
    at, bit = data.draw(st.integers(0, len(whole) - 1) | st.integers(0, 60)), data.draw(st.integers(0, 7))
    flipped = whole[:at] + bytes([whole[at] ^ 1 << bit]) + whole[at + 1 :]
    damaged = whole_file.with_name("damaged")
    damaged.write_bytes(data.draw(st.sampled_from([flipped, whole[:at], whole[:at] + whole[at + 1 :]])))
    with pytest.raises(ipf.InputError, match=r"damaged (is|cannot)"):
        ipf.Filter.load(damaged)


def plan(column, value):
    return lambda state: state.plans[:, column].fill(value)


FORGERIES = {
    "shift": plan(selection.SHIFT, 30.0),
    "pivot": plan(selection.PIVOT, -1e6),
    "action": plan(selection.ACTION, 99.0),
    "no plans": lambda state: setattr(state, "plans", state.plans[:1]),
    "route": lambda state: setattr(state, "routes", (Route(0, 4),)),
    "lineage": lambda state: state.own["lineages"][lineages.LINEAGE].fill(1e9),
    "totals": lambda state: state.own.update({"lineage totals": np.zeros(1)}),
}


@pytest.mark.parametrize("method", ["bootstrap", "branching-residual"])
@pytest.mark.parametrize("forgery", quick(2, FORGERIES))
def test_a_state_that_would_take_a_kernel_out_of_bounds_is_refused(method, forgery, cluster, tmp_path):
    """Its checksums are right."""
    with ipf.Filter("local-level", method=method, resample_below=1, **SMALL) as stream:
        stream.update(1000)
        FORGERIES[forgery](stream._backend._run.centre.state)
        stream.save(tmp_path / "f")
    for place in (None, cluster):
        with pytest.raises(ipf.InputError, match="does not fit"), ipf.Filter.load(tmp_path / "f", place) as stream:
            stream.update(1000)


def test_islands_of_another_filter_are_refused(tmp_path):
    with ipf.Filter("local-level", **SMALL) as stream:
        stream.update(1000)
        stream.job = msgspec.structs.replace(stream.job, settings=msgspec.structs.replace(stream.job.settings, lag=1))
        stream.save(tmp_path / "f")
    with pytest.raises(ipf.InputError, match="not those of its filter"):
        ipf.Filter.load(tmp_path / "f")


def test_a_save_that_fails_leaves_the_file_as_it_was(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "f").write_bytes(b"before")
    path.chmod(0o600)
    with ipf.Filter("local-level", **SMALL) as stream:
        stream.update(1000)
        with monkeypatch.context() as patched:
            patched.setattr(os, "fsync", full)
            with pytest.raises(ipf.Error, match="No space left"):
                stream.save(path)
        assert {one.name: one.read_bytes() for one in tmp_path.iterdir()} == {"f": b"before"}
        for nowhere in (tmp_path, tmp_path / "no" / "f", os.devnull, 3):
            with pytest.raises(ipf.InputError, match=r"cannot write|cannot save|give its path"):
                stream.save(nowhere)
        stream.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_the_option_goes_on_from_its_file_and_refuses_other_settings(cluster, tmp_path):
    header, *lines = NILE_FILE.read_text().splitlines(keepends=True)
    options, path = ("-", "--model", "local-level", "--time", "year"), tmp_path / "nile.ipf"
    chosen = "--particles", 2000, "--seed", 4, "--method", "bootstrap", "--option", "jitter=0.1"

    def part(first, last, *words):
        return command(words[0], *options, "--checkpoint", path, *words[1:], input=header + "".join(lines[first:last]))

    outputs = [part(0, 30, "run", *chosen)]
    before = path.read_bytes()
    for change, named in [
        (("--particles", 3000), "particles is 2000, not 3000"),
        (("--param", "noise_var=5"), "parameter noise_var is 15099.0, not 5.0"),
        (("--time-unit", "hours"), "time_unit is days, not hours"),
        (("--out", path), "a file of their own"),
        ((), "row 31: the time goes back"),
    ]:
        refused = part(0, 3, "run", *change)
        assert (refused.returncode, named in refused.stderr, path.read_bytes()) == (2, True, before), refused.stderr
    there = "submit", "--to", cluster.address, "--stream", "from a file"
    outputs += [part(30, 50, *there), part(50, 70, *there, *chosen), part(70, 100, "run")]
    assert "not the saved filter's 100" in part(0, 3, *there).stderr
    assert "going on after the 70 rows" in outputs[-1].stderr
    head, *rows = command("run", *options, *chosen, input=header + "".join(lines)).stdout.splitlines()
    assert [row for done in outputs for row in done.stdout.splitlines()[1:]] == rows
    assert command("results", "from a file", "--to", cluster.address).stdout.splitlines() == [head, *rows[30:70]]
    cluster.remove("from a file")


def test_changed_equations_are_refused_unless_the_release_has_changed(tmp_path, monkeypatch, caplog):
    def drifting(drift):
        class Drifting(Echo):
            def observation(self, x, step):
                return {"y": ipf.Normal(x.x + drift, 1)}

        return Drifting()

    for _ in range(2):
        ipf.run(drifting(1), [0.0], checkpoint=(path := tmp_path / "f"), **SMALL)
    with pytest.raises(ipf.InputError, match="equations differ"):
        ipf.run(drifting(2), [0.0], checkpoint=path)
    for module in (saved, opening):
        monkeypatch.setattr(module, "__version__", "9.0.0")
    assert ipf.run(drifting(2), [0.0], checkpoint=path).loglik == ipf.run(drifting(1), [0.0] * 3, **SMALL).loglik
    assert f"as islandpf {ipf.__version__} traced it" in caplog.text


@pytest.mark.system
def test_a_live_stream_is_saved_when_it_is_interrupted_in_a_step(site, tmp_path):
    model = "--model", f"{black_boxes.__file__}:Slow", "--param", "seconds=0.5", "--particles", 10, "--seed", 1
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 1}
    process = site().start("run", "-", *model, "--checkpoint", tmp_path / "f", **pipes)
    process.stdin.write("1000\n1100\n1200\n1300\n")
    assert process.stdout.readline().startswith("time,")
    process.send_signal(signal.SIGTERM)
    process.wait(60)
    assert ipf.Filter.load(tmp_path / "f", quiet=True).steps == len(process.stdout.readlines()) > 0


@pytest.mark.system
def test_a_loaded_stream_survives_a_restart_and_the_loss_of_its_worker(site, tmp_path):
    running = site(state=True).up(1)
    ipf.run("local-level", NILE[:5], checkpoint=tmp_path / "f", **SMALL)
    with ipf.Filter.load(tmp_path / "f", running.cluster, stream="s") as stream:
        for flow in NILE[5:8]:
            running.kill(running.coordinator)
            running.kill(running.workers[0])
            running.up(1)
            stream.update(flow)
    until(lambda: running.status().streams[0].steps == 8)
    result = running.cluster.results("s")
    assert result.rows.tobytes() == ipf.run("local-level", NILE[:8], **SMALL).rows[5:].tobytes()
    assert result.time.tolist() == [5, 6, 7]


def test_a_live_stream_is_saved_up_to_a_faulty_line(tmp_path):
    done = command("run", "-", "--model", "local-level", "--checkpoint", tmp_path / "f", input="y\n9\n8\n1x\n7\n")
    assert (done.returncode, ipf.Filter.load(tmp_path / "f").steps) == (2, 2)


def test_later_rows_must_give_their_times_as_the_saved_ones_did(tmp_path):
    def go_on(**time):
        return ipf.run("local-level", [1000], checkpoint=tmp_path / "f", **time, **SMALL)

    go_on(time=["2020-01-01"])
    with pytest.raises(ipf.InputError, match="name their column with --time"):
        go_on()
    with pytest.raises(ipf.InputError, match="is a number and"):
        go_on(time=[30_000])
    assert go_on(time=["2020-02-01"]).givens[0, 2] == 31


def test_functions_that_a_file_cannot_hold_are_asked_for(tmp_path):
    stream = ipf.Filter(black_boxes.Simulator(), expectations={"high": lambda x: x.level > 9}, **SMALL)
    stream.save(tmp_path / "f")
    with pytest.raises(ipf.InputError, match=r"start_from=path, expectations="):
        ipf.Filter.load(tmp_path / "f")
    with pytest.raises(ipf.InputError, match="expectations as a method"):
        pickle.dumps(stream)


@pytest.mark.system
def test_a_stream_with_a_backlog_is_saved_as_it_will_stand(site, tmp_path):
    running = site().up(0)
    client = running.submit("--model", "local-level", "--particles", 100, "--seed", 1, "--stream", "s")
    client.stdin.write("1000\n1100\n")
    until(lambda: any(stream.accepted == 2 for stream in running.status().streams))
    running.kill(client)
    with ipf.Filter("local-level", cluster=running.cluster, stream="s") as stream:
        running.start_worker()
        stream.save(tmp_path / "f")
    whole = ipf.run("local-level", [1000, 1100], particles=100, seed=1, forecast=2)
    assert ipf.Filter.load(tmp_path / "f").forecast(2).rows.tobytes() == whole.forecast.rows.tobytes()
