"""What a release stored opens in every later one. The samples are never made anew; a new version adds its own."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import islandpf as ipf
from tests.formats.samples import CHECKPOINTED, MODELS, ROWS, STREAMS, TREND, mapped, opened
from tests.support import exact
from tests.support.exact import NILE, local_level
from tests.support.processes import Site, command
from tests.support.tiers import quick


def having(name):
    """A version holds samples only of the formats that it changed."""
    return sorted(path.parent for path in Path(__file__).parent.glob(f"[0-9]*/{name}"))


@pytest.mark.parametrize("version", having("key.json"), ids=lambda path: path.name)
def test_a_stored_key_journal_and_checkpoint_open(version, site, tmp_path):
    shutil.copytree(version / "state", tmp_path / "state")
    running = site(state=True, key=version / "key.json").up(1)
    stored = command("results", "nile", "--to", running.address, *running.keyed).stdout
    assert stored == (version / "results.csv").read_text()

    before = running.status().streams[0].traffic
    rest = ipf.run(
        "local-level",
        NILE[10:],
        time=range(1881, 1971),
        particles=1000,
        islands=2,
        cluster=running.cluster,
        stream="nile",
    )
    replayed = (rest.traffic.messages - before.messages) // 2 - (rest.traffic.rounds - before.rounds)
    assert replayed == 0, "it went on from the checkpoint"
    assert rest.loglik == pytest.approx(local_level(NILE).loglik, abs=1.5)


@pytest.fixture(scope="module", params=quick(1, having("streams")), ids=lambda path: path.name)
def restored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("restored")
    shutil.copytree(request.param / "streams" / "state", folder / "state")
    running = Site(folder, state=True)
    running.start_coordinator()
    running.start_worker("--models", MODELS)
    yield request.param / "streams", running.joined()
    running.close()
    assert "cannot be used" not in running.coordinator.log.read_text(), "a checkpoint was passed over"


@pytest.mark.parametrize("name", STREAMS)
def test_a_stored_stream_keeps_its_rows_and_goes_on_to_the_exact_answer(name, restored):
    sample, running = restored
    stored = (sample / f"{name}.csv").read_text()
    assert command("results", name, "--to", running.address).stdout == stored

    before = running.cluster.results(name)
    with opened(name, running.cluster) as stream:
        estimate = stream.update(NILE[ROWS])
    assert command("results", name, "--to", running.address).stdout.startswith(stored)
    after = running.cluster.results(name)
    replayed = (after.traffic.messages - before.traffic.messages) // 2 - (after.traffic.rounds - before.traffic.rounds)
    assert 0 < replayed <= ROWS - CHECKPOINTED if name == "behind" else replayed == 0

    assert_near_the_exact_answer(name, estimate, ROWS + 1)
    assert (after.loglik_se is None) == (
        name in ("enkf", "block") or (sample.parent.name == "1" and estimate.particles > 0)
    )


def assert_near_the_exact_answer(name, estimate, rows):
    if "kalman" in name or name == "ekf":
        a, q, h, r, mean, cov = TREND.values()
        right, error = exact.kalman(NILE[:rows], a, np.diag(q), h, r, mean, cov * np.eye(2)), 1e-9
    else:  # The ESS is at least a third of the particles, and the past adds as much variance again.
        right, error = local_level(NILE[:rows]), 4 * np.sqrt(2 * 3 / estimate.particles)
    mean, sd = estimate.rows[:2]
    assert (mean - right.mean[-1, 0]) / right.sd[-1, 0] == pytest.approx(0, abs=error)
    assert sd / right.sd[-1, 0] == pytest.approx(1, abs=error)
    assert estimate.loglik == pytest.approx(right.loglik, abs=2 * error)


@pytest.mark.parametrize("version", having("saved"), ids=lambda path: path.name)
@pytest.mark.parametrize("name", quick(2, STREAMS))
def test_a_saved_filter_goes_on_to_the_exact_answer(version, name):
    ipf.load_model(str(MODELS))
    with ipf.Filter.load(version / "saved" / f"{name}.ipf", quiet=True) as stream:
        assert_near_the_exact_answer(name, stream.update(NILE[ROWS]), ROWS + 1)


@pytest.mark.parametrize("sample", having("streams/kept.csv"), ids=lambda path: path.parent.name)
@pytest.mark.system
def test_a_stored_stream_has_its_origin_and_its_keep(sample, site, tmp_path):
    shutil.copytree(sample / "state", tmp_path / "state")
    running = site(state=True).up(1)
    assert command("results", "kept", "--to", running.address).stdout == (sample / "kept.csv").read_text()
    with ipf.Filter("local-level", cluster=running.cluster, stream="kept") as stream:
        assert_near_the_exact_answer("kept", stream.update(NILE[ROWS + 5]), ROWS + 6)
    assert running.cluster.results("kept").time.tolist() == [ROWS + 3, ROWS + 4, ROWS + 5]


@pytest.mark.parametrize("sample", having("streams/map.csv"), ids=lambda path: path.parent.name)
@pytest.mark.system
def test_a_stored_table_serves_its_stream(sample, site, tmp_path):
    """The client sends no table to a stream that exists."""
    shutil.copytree(sample / "state", tmp_path / "state")
    running = site(state=True).up(1)
    with mapped(running.cluster) as stream:
        assert stream.update(121).mean["east"] == pytest.approx(6.4, abs=3)
    assert command("results", "map", "--to", running.address).stdout.startswith((sample / "map.csv").read_text())


@pytest.mark.parametrize("version", having("results.pickle"), ids=lambda path: path.name)
def test_pickled_results_open(version):
    results = pickle.loads((version / "results.pickle").read_bytes())
    result, right = results["result"], local_level(NILE[:ROWS])
    assert result.summary()["loglik"] == result["loglik"][-1] == result.to_pandas()["loglik"].iloc[-1]
    assert (len(result), len(result.smoothed), len(result.forecast), len(result.sample.weights)) == (ROWS, ROWS, 2, 20)
    assert result.plot().axes
    assert not results["numpy-path"].summary()["compiled"]
    assert results["estimate"].index == 0
    assert results["comparison"].summary()["models"][1]["loglik"] == pytest.approx(right.loglik, abs=0.01)
    assert results["fit"].summary()["draws"] == 8
    assert results["model"].parameters["rho"] == 0.9
