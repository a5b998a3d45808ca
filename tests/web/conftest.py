import pytest

from tests.support import black_boxes
from tests.support.exact import ROOT
from tests.support.web import Web


@pytest.fixture(scope="session")
def shared_web(cluster, tmp_path_factory):
    models = "--models", black_boxes.__file__, "--models", ROOT / "examples" / "car.py"
    with Web(cluster.address, tmp_path_factory.mktemp("web") / "log", *models) as running:
        yield running


@pytest.fixture
def web(shared_web, cluster):
    """Before the shared cluster, for the tests that do it no harm. Their streams are removed."""
    before = {stream.name for stream in cluster.status().streams}
    yield shared_web
    for name in {stream.name for stream in cluster.status().streams} - before:
        cluster.remove(name)
