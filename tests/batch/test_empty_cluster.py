import threading
from concurrent.futures import Executor, Future
from types import SimpleNamespace

import numpy as np
import pytest
from tree.mixed_programs import hard_knapsack

import copocone as cc
from copocone.tree import worker_pool


class Deserted(Executor):
    """Stands for the executor of a cluster whose workers leave at its first job, which is never done."""

    def __init__(self, workers):
        self.workers = workers
        self._client = SimpleNamespace(status="running", nthreads=lambda: self.workers)

    def submit(self, *arguments):
        self.workers = {}
        return Future()


@pytest.mark.parametrize("workers", [{}, {"only": 1}])
def test_a_tree_goes_on_here_when_the_cluster_has_no_workers(workers, monkeypatch):
    monkeypatch.setattr(worker_pool, "MIN_REMOTE_WORK", 0.0)
    with pytest.warns(UserWarning, match="no workers"):
        bounds = hard_knapsack().refine(executor=Deserted(workers))
    assert bounds.status == "optimal"


def test_a_batch_warns_and_waits_for_a_worker():
    asked = threading.Event()

    class Late(Executor):
        _client = SimpleNamespace(status="running", nthreads=lambda: asked.set() or {})

        def submit(self, function, *arguments):
            future = Future()
            threading.Thread(target=lambda: asked.wait() and future.set_result(function(*arguments))).start()
            return future

    with pytest.warns(UserWarning, match="no workers"):
        (bounds,) = cc.bound_many([cc.problems.stqp(np.eye(2))], Late())
    assert bounds.status == "optimal"
