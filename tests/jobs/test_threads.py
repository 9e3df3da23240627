"""A job leaves the settings of the process alone, so that jobs can run side by side."""

import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from dask.callbacks import Callback

from tiledfusion.graphs import computing
from tiledfusion.jobs.settings.options import Options
from tiledfusion.jobs.steps.scheduling import running_on


def threads_used():
    def name(_):
        threading.Event().wait(0.005)
        return threading.get_ident()

    return set(computing.compute(*map(dask.delayed(name), range(12))))


def test_overlapping_jobs_keep_their_own_threads():
    before, both_inside = dict(dask.config.config), threading.Barrier(2, timeout=20)

    def job(workers):
        with running_on(Options.of(workers=workers)):
            both_inside.wait()
            seen = computing.tasks_at_once(), len(threads_used()), dict(dask.config.config)
            both_inside.wait()
        return seen

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(job, [1, 3])) == [(1, 1, before), (3, 3, before)]
    assert dask.config.config == before


def test_workers_outrank_the_callers_pool():
    with ThreadPoolExecutor(4) as pool, dask.config.set(pool=pool):
        with running_on(Options.of(workers=1)):
            assert len(threads_used()) == 1
        assert len(threads_used()) > 1


def test_callbacks_stay_registered_while_a_graph_runs():
    seen = []
    with Callback(pretask=lambda *_: seen.append(len(Callback.active))):
        computing.compute(dask.delayed(abs)(-1))
    assert seen == [1]


@pytest.mark.slow
def test_a_jobs_cluster_is_not_that_of_other_threads():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        before = computing.active_client(), dask.config.get("scheduler", None)
        with running_on(Options.of(scheduler=cluster.scheduler_address)):
            assert computing.active_client().scheduler.address == cluster.scheduler_address
            assert dask.config.get("scheduler", None) == before[1]
            with ThreadPoolExecutor(1) as pool:
                assert (
                    pool.submit(computing.active_client).result() is not computing.active_client()
                )
