import resource
import shutil
import signal

import numpy as np
import pytest

import islandpf as ipf
from tests.support.exact import NILE, NILE_FILE, ROOT
from tests.support.processes import command, islandpf, until

pytestmark = pytest.mark.system

SETTINGS = {"particles": 4000, "islands": 4, "exchange": "always", "seed": 1}


@pytest.mark.parametrize("torn", [1, 2])
def test_a_torn_checkpoint_falls_back_to_the_one_before(site, torn):
    running = site(state=True).up(1)
    for part in (NILE[:30], NILE[30:60]):
        ipf.run("local-level", part, cluster=running.cluster, stream="../nile", **SETTINGS)
        until(lambda: not running.status().streams[0].placement)
    running.coordinator.send_signal(signal.SIGINT)
    assert running.coordinator.wait(20) == 0
    checkpoints = sorted((running.folder / "state").glob("checkpoint-*"))
    assert [path.name for path in checkpoints] == [f"checkpoint-1-{step:012d}.ipf" for step in (30, 60)]
    checkpoints[1].write_bytes(checkpoints[1].read_bytes()[:-9])
    if torn == 2:
        checkpoints[0].write_bytes(checkpoints[0].read_bytes()[:-1] + b"!")

    running.start_coordinator()
    running.joined()
    before = running.status().streams[0].traffic.messages
    ipf.run("local-level", NILE[60:], cluster=running.cluster, stream="../nile", **SETTINGS | {"seed": None})

    result, expected = running.cluster.results("../nile"), ipf.run("local-level", NILE, **SETTINGS)
    assert result.rows.tobytes() == expected.rows.tobytes()
    assert result.traffic.interactions == expected.traffic.interactions
    assert result.traffic.messages - before == 2 * ((70 if torn == 1 else 100) + 1)
    assert running.coordinator.log.read_text().count("cannot be used") == torn
    running.cluster.remove("../nile")
    assert not list((running.folder / "state").glob("checkpoint-*"))


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="it needs Linux to limit another process")
def test_a_full_disk_acknowledges_nothing_and_loses_nothing(site):
    running, y = site(state=True).up(1), np.tile(NILE, 60)
    limit = resource.prlimit(running.coordinator.pid, resource.RLIMIT_FSIZE, (300_000, resource.RLIM_INFINITY))
    with pytest.raises(ipf.ClusterError, match=r"cannot write to .*state.*free some space") as caught:
        ipf.run("local-level", y, cluster=running.cluster, stream="s", **SETTINGS)
    resource.prlimit(running.coordinator.pid, resource.RLIMIT_FSIZE, limit)
    acknowledged = running.status().streams[0].accepted
    assert 0 < len(caught.value.partial) == acknowledged < len(y)

    running.kill(running.coordinator)
    running.start_coordinator()
    assert running.joined().status().streams[0].accepted == acknowledged
    second = islandpf("coordinator", "--bind", "127.0.0.1:*", "--state", running.folder / "state")
    assert (second.returncode, "another coordinator is using it" in second.stderr) == (1, True)
    ipf.run("local-level", y[acknowledged:], cluster=running.cluster, stream="s", **SETTINGS)
    assert running.cluster.results("s").rows.tobytes() == ipf.run("local-level", y, **SETTINGS).rows.tobytes()


def test_a_restart_without_state_is_told_to_the_client(site):
    running = site().up(1)
    submit = running.submit("--model", "local-level")
    submit.stdin.write("1000\n")
    assert submit.stdout.readline().startswith("time,")
    running.kill(running.coordinator)
    running.start_coordinator()
    submit.stdin.write("1000\n")
    assert submit.wait(60) == 1
    assert "restarted without --state" in submit.log.read_text()


def test_a_named_stream_goes_on_and_refuses_other_settings(cluster):
    lines = NILE_FILE.read_text().splitlines(keepends=True)
    options = "-", "--model", "local-level", "--time", "year", "--particles", 2000
    submit = "submit", *options, "--to", cluster.address, "--stream", "two halves"
    first = command(*submit, "--seed", 4, input="".join(lines[:51])).stdout

    for change, named in [
        (("--particles", 3000), "particles is 2000, not 3000"),
        (("--param", "noise_var=5"), "parameter noise_var is 15099.0, not 5.0"),
        (("--seed", 5), "seed is 4, not 5"),
        ((), "row 51: the time goes back by 49"),
    ]:
        refused = command(*submit, *change, input="".join(lines[:3]))
        assert (refused.returncode, named in refused.stderr) == (2, True), refused.stderr

    second = command(*submit, input="".join(lines[:1] + lines[51:])).stdout
    whole = command("run", *options, "--seed", 4, input="".join(lines)).stdout
    assert first + second.partition("\n")[2] == whole
    assert "two halves" in command("status", "--to", cluster.address).stdout
    assert command("remove", "two halves", "--to", cluster.address).returncode == 0
    with pytest.raises(ipf.InputError, match="unknown stream"):
        cluster.results("two halves")


def test_a_stream_that_failed_goes_on_from_its_last_good_row(cluster):
    with pytest.raises(ipf.ModelError, match="row 4: no particle"):
        ipf.run("local-level", [*NILE[:3], 1e200, NILE[4]], cluster=cluster, stream="mended", **SETTINGS)
    ipf.run("local-level", NILE[3:9], cluster=cluster, stream="mended", **SETTINGS)
    assert cluster.results("mended").rows.tobytes() == ipf.run("local-level", NILE[:9], **SETTINGS).rows.tobytes()
    aside = command("results", "mended", "--set-aside", "--to", cluster.address).stdout
    assert aside == f"time,y\n3,1e+200\n4,{NILE[4]}\n"
    cluster.remove("mended")


def test_resuming_repeats_no_row_and_refuses_other_data(cluster):
    settings, y = SETTINGS | {"cluster": cluster, "stream": "resumed", "resume": True}, np.r_[np.nan, np.tile(NILE, 12)]
    ipf.run("local-level", y[:1100], **settings)
    with pytest.raises(ipf.InputError, match="row 8: the stream had another observation"):
        ipf.run("local-level", np.r_[y[:7], 0], **settings)
    assert ipf.run("local-level", y, **settings).rows.tobytes() == ipf.run("local-level", y, **SETTINGS).rows.tobytes()
    cluster.remove("resumed")


@pytest.mark.parametrize("upgraded", [False, True])
def test_removing_a_stream_gives_its_space_back(site, tmp_path, upgraded):
    def stored():
        return sum(path.stat().st_size for path in (tmp_path / "state").iterdir())

    if upgraded:
        shutil.copytree(ROOT / "tests" / "formats" / "1" / "state", tmp_path / "state")
    running = site(state=True).up(1)
    ipf.run("local-level", np.tile(NILE, 300), particles=100, cluster=running.cluster, stream="long", quiet=True)
    assert stored() > 2e6
    running.cluster.remove("long")
    assert stored() < 2e5
