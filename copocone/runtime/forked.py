"""Native code that cannot be stopped from inside, run in a child process that can be killed."""

from __future__ import annotations

import ctypes
import math
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import NoReturn, TypeVar

from copocone.errors import SolverError
from copocone.runtime import interrupts
from copocone.runtime.clock import Clock, OutOfTime
from copocone.runtime.compilation import now

Result = TypeVar("Result")

# Elsewhere there is no fork, or the system's libraries do not survive one.
CAN_FORK = sys.platform == "linux"
POLL_SECONDS = 0.05
PR_SET_PDEATHSIG = 1


def stoppable(work: Callable[[], Result], clock: Clock, grace: float) -> Result:
    """The result of the work, which is killed on Ctrl-C or `grace` seconds after the deadline.

    The work must change nothing that the caller needs, and its result must pickle. It runs in this process if no
    child can be had, or if nothing could stop it: Ctrl-C reaches only the main thread.
    """
    may_be_stopped = clock.deadline < math.inf or threading.current_thread() is threading.main_thread()
    if not (CAN_FORK and may_be_stopped):
        return work()
    receiver, sender = Pipe(duplex=False)
    child = None
    try:
        with interrupts.postponed():
            child = _start(work, sender)
        sender.close()
        return work() if child is None else _result(receiver, clock, grace)
    finally:
        if child is not None:
            # A host program that ignores SIGCHLD has no child to wait for.
            with suppress(ProcessLookupError, ChildProcessError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
        receiver.close()


def _start(work: Callable[[], object], sender: Connection) -> int | None:
    """The child's process id, or None if the system refuses one."""
    parent = os.getpid()
    try:
        with warnings.catch_warnings():
            # Python warns of a fork beside other threads, but this child uses nothing of theirs.
            warnings.simplefilter("ignore", DeprecationWarning)
            child = os.fork()
    except OSError:
        return None
    if not child:
        _serve(work, sender, parent)
    return child


def _serve(work: Callable[[], object], sender: Connection, parent: int) -> NoReturn:
    """Send the result or the error. The child takes no signal, and ends with its parent."""
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))
        if os.getppid() == parent:
            sender.send((work(), None))
    except BaseException as error:
        sender.send((None, error))
    finally:
        os._exit(0)


def _result(receiver: Connection, clock: Clock, grace: float) -> Result:  # type: ignore[type-var]
    while not receiver.poll(POLL_SECONDS):
        interrupts.check()
        clock.heartbeat()
        if now() > clock.deadline + grace:
            raise OutOfTime
    try:
        result, error = receiver.recv()
    except (EOFError, OSError):
        raise SolverError("the solver's process was killed, perhaps for lack of memory") from None
    if error is not None:
        raise error
    return result
