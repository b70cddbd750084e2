"""Tasks on a cluster whose workers come and go."""

import numpy as np
import pytest

from xsupcp.blocks.scheduler import LEAST_ON_CLUSTER, run_tasks


def test_tasks_outlive_every_worker_that_held_their_data():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False}, "processes": False, "silence_logs": 100}
    cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options)
    # Above the size at which Dask warns of a graph.
    shared, count = np.arange(2_000_000.0), LEAST_ON_CLUSTER + 3
    with cluster, distributed.Client(cluster) as client:
        results = run_tasks(np.take, shared, range(count))
        found = [next(results)]
        (lost,) = client.nthreads()
        cluster.scale(2)
        client.wait_for_workers(2)
        client.sync(cluster.scheduler.remove_worker, lost, stimulus_id="lost")
        found += results
    assert found == list(range(count))
