"""What a release stored opens in every later one. The samples are never made anew; a new version adds its own."""

import shutil

import pytest

import islandpf as ipf
from tests.support.exact import NILE, ROOT, local_level
from tests.support.processes import command

FORMATS = ROOT / "tests" / "formats"


@pytest.mark.parametrize("version", sorted(path.name for path in FORMATS.iterdir()))
def test_a_stored_key_journal_and_checkpoint_open(version, site, tmp_path):
    shutil.copytree(FORMATS / version / "state", tmp_path / "state")
    running = site(state=True, key=FORMATS / version / "key.json").up(1)
    stored = command("results", "nile", "--to", running.address, *running.keyed).stdout
    assert stored == (FORMATS / version / "results.csv").read_text()

    before = running.status().streams[0].traffic.messages
    rest = ipf.run(
        "local-level",
        NILE[10:],
        time=range(1881, 1971),
        particles=1000,
        islands=2,
        cluster=running.cluster,
        stream="nile",
    )
    assert rest.traffic.messages - before == 2 * 90, "it went on from the checkpoint, with no replay"
    assert rest.loglik == pytest.approx(local_level(NILE).loglik, abs=1.5)
