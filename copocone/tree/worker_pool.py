"""Who visits the nodes: this thread, other threads, or an executor's workers."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections import deque
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

from copocone.runtime import arguments, interrupts, threads
from copocone.runtime.clock import Clock
from copocone.runtime.clusters import cluster_threads
from copocone.tree.node import Job, NodeResult, process_job

log = logging.getLogger(__name__)

# Below this many variables a node is mostly the interpreter's work, which threads cannot share.
THREADED_VARIABLES = 30
# A job that travels is a subtree of about this many seconds, or of this share of the work so far.
MIN_REMOTE_WORK = 0.15
REMOTE_WORK_SHARE = 0.005
MAX_REMOTE_WORK = 2.0
# After this many failures in a row, an executor gets no more jobs.
MAX_FAILURES = 8
# A cluster is asked for its workers at most once in this many seconds.
POLL_SECONDS = 1.0
NO_WORKERS = "the cluster has no workers, so the tree goes on in this process until one joins"


class WorkerPool:
    """Results come back in the order of their jobs, so that a run does not depend on which worker was quicker."""

    def __init__(self, executor: Executor | None, variables: int, clock: Clock) -> None:
        self._executor, self._clock, self._ended = executor, clock, threading.Event()
        self._cores = threads.available() if variables >= THREADED_VARIABLES else 1
        self._threads = ThreadPoolExecutor(self._cores)
        self._failures, self._work, self._woken = 0, 0.0, False
        self.running: deque[tuple[int, Job, Future[Any] | None]] = deque()
        #: The executor of a cluster, while that has no workers.
        self._empty_cluster: Executor | None = None
        self._polled_at = -math.inf
        self._poll_cluster()

    def _poll_cluster(self) -> None:
        """Take back the jobs of a cluster that has no workers, and return to it when it has some."""
        if time.monotonic() - self._polled_at < POLL_SECONDS:
            return
        self._polled_at = time.monotonic()
        if self._empty_cluster is not None and cluster_threads(self._empty_cluster):
            self._executor = self._empty_cluster
            self._empty_cluster = None
        elif cluster_threads(self._executor) == 0:
            self._empty_cluster = self._executor
            self._executor = None
            self._cancel()
            arguments.warn(NO_WORKERS)

    @property
    def has_capacity(self) -> bool:
        workers = self._cores if self._executor is None else worker_count(self._executor)
        return len(self.running) < (2 * workers if workers > 1 or self._executor else 1)

    def start(self, number: int, job: Job, *, alone: bool) -> None:
        """A job that is `alone` has nothing to run beside it, so it stays here."""
        self._poll_cluster()
        future = None
        if self._executor is not None and self._work > MIN_REMOTE_WORK and not self._woken:
            self._woken = True
            for _ in range(worker_count(self._executor)):
                self._sent(replace(job, seconds=0.0))
        if self._executor is not None and not alone:
            work = min(max(MIN_REMOTE_WORK, REMOTE_WORK_SHARE * self._work), MAX_REMOTE_WORK)
            future = self._sent(replace(job, work=work, seconds=self._clock.remaining))
        elif self._cores > 1 and not alone:
            future = self._threads.submit(process_job, job, self._stop)
        self.running.append((number, job, future))

    def _sent(self, job: Job) -> Future[Any] | None:
        try:
            return None if self._executor is None else self._executor.submit(process_job, job)
        except Exception as error:
            log.info("the executor takes no more jobs: %s", error)
            self._executor = None
            return None

    def _stop(self) -> bool:
        return self._ended.is_set() or not self._clock.remaining

    def _stop_here(self) -> bool:
        interrupts.check()
        self._clock.heartbeat()
        return self._stop()

    def first_result(self) -> list[tuple[int, NodeResult]]:
        """The visits of the oldest job. If its worker has failed, the job is done again here."""
        _, job, future = self.running[0]
        while future is not None and not future.cancelled() and not wait([future], timeout=0.1).done:
            self._clock.check()
            self._poll_cluster()
        results = None
        if future is not None and not future.cancelled() and future.exception() is None:
            results, self._failures = future.result(), 0
        elif future is not None:
            self._failures += 1
            self._executor = self._executor if self._failures < MAX_FAILURES else None
        results = results or process_job(job, self._stop_here)
        self._work += sum(result.work for _, result in results)
        return results

    def close(self) -> None:
        self._ended.set()
        self._cancel()
        self._threads.shutdown()

    def _cancel(self) -> None:
        for _, _, future in self.running:
            if future is not None:
                future.cancel()


def worker_count(executor: Executor) -> int:
    """The standard library's pools and Dask's have no public size."""
    if not hasattr(executor, "_max_workers") and (count := cluster_threads(executor)):
        executor._max_workers = count  # type: ignore[attr-defined]
    return int(getattr(executor, "_max_workers", threads.available()))
