"""Executors, and running jobs through one so that a failure costs only its own result."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from copocone.errors import SolverError
from copocone.runtime import arguments, extras, interrupts, threads
from copocone.runtime.clusters import cluster_threads

THREAD_VARIABLES = (threads.VARIABLE, "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
CONNECT_SECONDS = 10
# Jobs that wait in an executor whose size is unknown or may grow. Each holds its file in memory.
QUEUED = 64
NO_WORKERS = "the cluster has no workers, so the jobs wait until one joins"


@dataclass(frozen=True)
class Pool:
    """Where jobs run: in `executor`, at most `window` at once and with `threads` each, or else in this process."""

    executor: Executor | None = None
    window: int = QUEUED
    threads: int | None = None
    alive: Callable[[], bool] = lambda: True

    def run(self, function: Callable[..., Any], jobs: Iterable[Any]) -> Iterator[tuple[int, Any]]:
        """The number and the result of each job as it finishes. What a job raises is its result."""
        numbered, running = enumerate(jobs), dict[Future[Any], int]()
        if self.executor is None:
            yield from ((number, _attempt(function, job, None)) for number, job in numbered)
            return
        warned = False
        try:
            while True:
                interrupts.check()
                for number, job in islice(numbered, self.window - len(running)):
                    running[self._submit(self.executor, function, job)] = number
                if not running:
                    return
                if not (done := wait(running, timeout=1, return_when=FIRST_COMPLETED).done) and not self.alive():
                    raise SolverError("the connection to the scheduler is lost")
                if not (done or warned) and cluster_threads(self.executor) == 0:
                    warned = True
                    arguments.warn(NO_WORKERS)
                yield from ((running.pop(future), _result(future)) for future in done)
        finally:
            for future in running:
                future.cancel()

    def _submit(self, executor: Executor, function: Callable[..., Any], job: Any) -> Future[Any]:
        try:
            return executor.submit(_attempt, function, job, self.threads)
        except BrokenExecutor as error:
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed


def _attempt(function: Callable[..., Any], job: Any, share: int | None) -> Any:
    try:
        with threads.limited(share):
            return function(job)
    except Exception as error:
        interrupts.reraise(error)
        if os.environ.get("COPOCONE_DEBUG"):
            raise
        return error


def _result(future: Future[Any]) -> Any:
    try:
        return future.result()
    except BrokenExecutor:
        return SolverError("its worker was killed, perhaps for lack of memory")
    except Exception as error:
        return SolverError(f"its worker failed: {type(error).__name__}: {error}")


class _Isolated(ThreadPoolExecutor):
    """A process pool in which each worker is a pool of its own, since one death breaks a whole pool.

    A thread stands for each worker, and takes the next job from the queue.
    """

    def __init__(self, workers: int, share: int) -> None:
        super().__init__(workers)
        self._share, self._pools = share, dict[int, ProcessPoolExecutor]()
        self._starting, self._ended = threading.Lock(), False

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        return super().submit(self._in_process, partial(function, *arguments, **options))

    def _in_process(self, job: Callable[[], Any]) -> Any:
        thread, context = threading.get_ident(), multiprocessing.get_context("spawn")
        with self._starting:
            if self._ended:
                raise BrokenExecutor
            try:
                future = self._pools[thread].submit(job)
            except (KeyError, BrokenExecutor):
                self._pools[thread] = ProcessPoolExecutor(1, context, _start_worker, (self._share,))
                # The worker inherits this thread's mask, so Ctrl-C cannot hit it before it ignores the signal.
                if hasattr(signal, "pthread_sigmask"):
                    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
                future = self._pools[thread].submit(job)
        return future.result()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._starting:
            self._ended = True
        for pool in self._pools.values():
            # Before Python 3.14 there is no public way to stop a job that is running.
            for process in list(pool._processes.values()) if pool._pending_work_items else ():
                process.kill()
            pool.shutdown(wait=False)
        self._pools.clear()
        super().shutdown(wait=False, cancel_futures=True)


def _start_worker(share: int) -> None:
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(share)))
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def leave_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


@contextmanager
def local_pool(workers: int) -> Iterator[Pool]:
    with _Isolated(workers, max(1, threads.available() // workers)) as executor:
        yield Pool(executor, window=workers)


@contextmanager
def cluster_pool(address: str) -> Iterator[Pool]:
    distributed = extras.require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SolverError(f"no Dask scheduler answers at {address!r}: {error}") from None
    with client:
        window = max(QUEUED, 2 * sum(client.nthreads().values()))
        yield Pool(client.get_executor(pure=False), window, threads=1, alive=lambda: client.status == "running")
