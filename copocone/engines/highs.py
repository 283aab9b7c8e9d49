"""HiGHS, set up and run the same way wherever it is used."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any

import highspy
import numpy as np

from copocone.runtime import interrupts
from copocone.runtime.clock import Clock, OutOfTime

# The tightest that HiGHS keeps reliably. Each column has mass 1, so this is also the error per unit of mass.
TOLERANCE = 1e-9
# An LP with fewer nonzeros than this ends too soon to be worth a callback at each iteration.
LONG_NONZEROS = 10_000
_Status = highspy.HighsModelStatus
STATUSES = {
    _Status.kOptimal: "optimal",
    _Status.kModelEmpty: "optimal",
    _Status.kInfeasible: "infeasible",
    _Status.kUnbounded: "unbounded",
    _Status.kUnboundedOrInfeasible: "unbounded",
    _Status.kIterationLimit: "not_converged",
    _Status.kTimeLimit: "time_limit",
}


def quiet_highs() -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    # A forked child inherits none of HiGHS's threads, and would wait for them for ever.
    highs.setOptionValue("threads", 1)
    highs.setOptionValue("primal_feasibility_tolerance", TOLERANCE)
    highs.setOptionValue("dual_feasibility_tolerance", TOLERANCE)
    highs.setOptionValue("small_matrix_value", 1e-12)
    return highs


def run_highs(highs: highspy.Highs, clock: Clock, *, is_continuous: bool = False) -> str | None:
    """Solve, and give the status, or None if HiGHS has failed. `is_continuous` saves a look at the model."""
    clock.check()
    # The limit of an integer solve counts from its own start, and that of an LP from the first solve's.
    large = highs.getNumNz() >= LONG_NONZEROS
    restarts = not is_continuous and (clock.remaining < math.inf or not large) and _has_integers(highs)
    highs.setOptionValue("time_limit", clock.remaining + (0.0 if restarts else highs.getRunTime()))
    with _stopped_by_interrupt(highs) if large or restarts else nullcontext():
        ran = _ran(highs)
    if not ran:
        # The caller's own use of HiGHS may have left a scheduler of another size in this thread. A new thread has none.
        with ThreadPoolExecutor(1) as pool:
            if not pool.submit(_ran, highs).result():
                return None
    status = STATUSES.get(highs.getModelStatus())
    if status == "time_limit":
        raise OutOfTime
    return status


def ray_of(highs: Any, status: str | None) -> np.ndarray | None:
    """The multipliers behind 'infeasible', or the direction behind 'unbounded', if HiGHS has them."""
    if status not in ("infeasible", "unbounded"):
        return None
    _, found, ray = highs.getDualRay() if status == "infeasible" else highs.getPrimalRay()
    return np.array(ray) if found else None


@contextmanager
def _stopped_by_interrupt(highs: highspy.Highs) -> Iterator[None]:
    """Python sees a signal only when it runs, so HiGHS calls back into it, and then stops in good order."""

    def poll(event: Any) -> None:
        event.data_in.user_interrupt = is_interrupted()

    callbacks = (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt)
    with interrupts.postponed() as is_interrupted:
        for callback in callbacks:
            callback.subscribe(poll)
        try:
            yield
        finally:
            for callback in callbacks:
                callback.unsubscribe(poll)


def _has_integers(highs: highspy.Highs) -> bool:
    return any(kind != highspy.HighsVarType.kContinuous for kind in highs.getLp().integrality_)


def _ran(highs: highspy.Highs) -> bool:
    """Whether HiGHS ran with no error. Our scheduler is then removed, or it would refuse the caller's settings."""
    if highs.run() == highspy.HighsStatus.kError:
        return False
    highspy.Highs.resetGlobalScheduler(False)
    return True
