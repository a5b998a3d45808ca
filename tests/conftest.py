import hypothesis
import pytest

import islandpf as ipf
from tests.support import black_boxes
from tests.support.processes import Site

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def cluster():
    """Two workers, for the tests that do them no harm."""
    with ipf.local_cluster(workers=2, threads=1, models=[black_boxes.__file__]) as running:
        yield running


@pytest.fixture
def site(tmp_path):
    """Makes clusters for a test to harm."""
    made = []

    def make(**options):
        made.append(Site(tmp_path, **options))
        return made[-1]

    yield make
    for one in made:
        one.close()
