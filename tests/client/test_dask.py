import psutil
import pytest

import islandpf as ipf
from tests.support.exact import NILE


@pytest.mark.system
def test_the_main_job_on_dask_gives_the_same_rows_and_leaves_nothing_behind():
    distributed = pytest.importorskip("distributed")
    settings = {"particles": 20_000, "islands": 4, "exchange": "always", "seed": 1}
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options) as dask, distributed.Client(dask) as client:
        with ipf.dask_cluster(client) as cluster:
            workers = [psutil.Process(int(worker.name.rpartition("-")[2])) for worker in cluster.status().workers]
            assert {worker.ppid() for worker in workers} == {nanny.pid for nanny in dask.workers.values()}
            result = ipf.run("local-level", NILE, cluster=cluster, **settings)
        assert not any(worker.is_running() for worker in workers)
    assert result.rows.tobytes() == ipf.run("local-level", NILE, **settings).rows.tobytes()
