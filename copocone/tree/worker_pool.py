"""Where the nodes are processed: in this thread, in other threads, or by the workers of an executor.

A job whose worker fails is done again in this thread, so no node is lost.
"""

from __future__ import annotations

import logging
import math
import threading
import time
from collections import deque
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any, NamedTuple

from copocone.runtime import arguments, interrupts, threads
from copocone.runtime.clock import Clock
from copocone.runtime.clusters import cluster_threads
from copocone.tree.node import Job, NodeResult, process_job

log = logging.getLogger(__name__)

# Below this many variables a node is mostly the interpreter's work, which threads cannot share.
THREADED_VARIABLES = 30
# A job for an executor is a subtree of about this many seconds, or of this share of the work so far, up to a maximum.
MIN_REMOTE_WORK = 0.15
REMOTE_WORK_SHARE = 0.005
MAX_REMOTE_WORK = 2.0
# After this many failures in a row, an executor gets no more jobs.
MAX_FAILURES = 8
# A cluster is asked for its workers at most once in this many seconds.
POLL_SECONDS = 1.0
# While it waits for a result, the main thread checks its clock at this interval.
WAIT_SECONDS = 0.1
NO_WORKERS = "the cluster has no workers, so the tree goes on in this process until one joins"


class RunningJob(NamedTuple):
    """A job, with the number of its node. It has no future if it is to run in this thread."""

    number: int
    job: Job
    future: Future[Any] | None


class WorkerPool:
    """Results come back in the order of their jobs, so that a run does not depend on which worker was quicker."""

    def __init__(self, executor: Executor | None, variables: int, clock: Clock) -> None:
        self._executor = executor
        self.clock = clock
        self._closed = threading.Event()
        self._cores = threads.available() if variables >= THREADED_VARIABLES else 1
        self._threads = ThreadPoolExecutor(self._cores)
        self._failures = 0
        self._work = 0.0
        self._warmed_up = False
        self.running: deque[RunningJob] = deque()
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
        """Whether another job may start. Each worker gets two, so that it never waits for the next."""
        workers = self._cores if self._executor is None else worker_count(self._executor)
        is_local = any(not job.relaxation.is_threaded for _, job, _ in self.running)
        is_parallel = (workers > 1 and not is_local) or self._executor is not None
        return len(self.running) < (2 * workers if is_parallel else 1)

    def start(self, number: int, job: Job, *, alone: bool) -> None:
        """Start a job. If it is `alone`, nothing could run beside it, so it stays in this thread."""
        self._poll_cluster()
        self._warm_up(job)
        future = None
        if self._executor is not None and not alone:
            work = min(max(MIN_REMOTE_WORK, REMOTE_WORK_SHARE * self._work), MAX_REMOTE_WORK)
            future = self._submit(replace(job, work=work, seconds=self.clock.remaining))
        elif self._cores > 1 and job.relaxation.is_threaded and not alone:
            future = self._threads.submit(process_job, job, self._stop)
        self.running.append(RunningJob(number, job, future))

    def _warm_up(self, job: Job) -> None:
        """Once the tree has proved large enough, send each worker a job with no time, so that it loads the code."""
        if self._executor is None or self._warmed_up:
            return
        if self._work > MIN_REMOTE_WORK:
            self._warmed_up = True
            for _ in range(worker_count(self._executor)):
                self._submit(replace(job, seconds=0.0))

    def _submit(self, job: Job) -> Future[Any] | None:
        """Return the job's future, or None if the executor refuses it."""
        try:
            return None if self._executor is None else self._executor.submit(process_job, job)
        except Exception as error:
            log.info("the executor takes no more jobs: %s", error)
            self._executor = None
            return None

    def _stop(self) -> bool:
        return self._closed.is_set() or not self.clock.remaining

    def _stop_here(self) -> bool:
        """Return whether to stop a job in the main thread, which also handles interrupts and reports progress."""
        interrupts.check()
        self.clock.heartbeat()
        return self._stop()

    def oldest_results(self) -> list[tuple[int, NodeResult]]:
        """Wait for the oldest job, and return its results. If its worker has failed, do the job in this thread."""
        _, job, future = self.running[0]
        results = None if future is None else self._wait_for(future)
        if results is None:
            results = process_job(job, self._stop_here)
        self._work += sum(result.work for _, result in results)
        return results

    def _wait_for(self, future: Future[Any]) -> list[tuple[int, NodeResult]] | None:
        """Return the future's results, or None if it has failed or was cancelled."""
        while not future.cancelled() and not wait([future], timeout=WAIT_SECONDS).done:
            self.clock.check()
            self._poll_cluster()
        if future.cancelled() or future.exception() is not None:
            self._failures += 1
            if self._failures >= MAX_FAILURES:
                self._executor = None
            return None
        self._failures = 0
        return future.result()

    def close(self) -> None:
        self._closed.set()
        self._cancel()
        self._threads.shutdown()

    def _cancel(self) -> None:
        for _, _, future in self.running:
            if future is not None:
                future.cancel()


def worker_count(executor: Executor) -> int:
    """Return the number of workers. The standard library's pools and Dask's have no public attribute for it."""
    if not hasattr(executor, "_max_workers") and (count := cluster_threads(executor)):
        executor._max_workers = count  # type: ignore[attr-defined]
    return int(getattr(executor, "_max_workers", threads.available()))
