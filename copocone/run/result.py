"""From the best bounds and the timeline of a run to its `Bounds`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from copocone.bounds import Bounds
from copocone.run.best_bounds import BestBounds
from copocone.run.timeline import Timeline

DOUBTS = {
    "infeasible": "a solver finds no feasible point, but no check confirms that there is none",
    "unbounded": "a solver finds the problem unbounded, but no check confirms its ray",
}


def result_of(best: BestBounds, timeline: Timeline, tol: float, unsettled: str, matrices: Any) -> Bounds:
    """`matrices` gives each matrix of the result by its name, when that is first read."""
    verdict, solution = best.verdict, None if best.verdict else best.solution
    status = verdict.status if verdict else "optimal" if best.settled(tol) else unsettled
    lower, upper = best.bounds()
    proved = best.presolved.prior_bounds.bounded or (best.lower is not None and best.lower.safe)
    unbounded_mass = "inner" in timeline.reports and not proved and not verdict
    no_point = solution is None and best.upper is None
    far = upper if best.family.maximise else lower
    # The best bounds live on as the evidence for a certificate, and must not keep the run alive.
    best.on_change = None
    return Bounds(
        lower=float(lower) + 0.0,
        upper=float(upper) + 0.0,
        status=status,
        safe=best.safe and not unbounded_mass,
        X=matrices,
        y=matrices,
        S=matrices,
        x=None if solution is None else solution.x.copy(),
        factor=matrices,
        inner=timeline.reports.get("inner"),
        outer=timeline.reports.get("outer"),
        history=tuple(timeline.history),
        notes=(
            *timeline.failures,
            *(() if verdict else _doubts(best, status, tol)),
            *(() if verdict else _advice(timeline, status, no_point, math.isinf(far), unbounded_mass)),
        ),
        solution={} if solution is None else best.family.describe(solution.x),
        _evidence=best,
        relaxed=matrices,
        nodes=timeline.nodes,
        _floor=best.gap_floor,
    )


def _doubts(best: BestBounds, status: str, tol: float) -> Iterator[str]:
    point = best.solution or best.upper
    if point is not None and not point.safe:
        yield "the feasible point meets the constraints only up to the rounding of their data"
    if "infeasible" in best.doubts and point is None:
        yield DOUBTS["infeasible"]
    if "unbounded" in best.doubts and not (best.lower and best.lower.safe):
        yield DOUBTS["unbounded"]
    lower, upper = best.bounds()
    if status == "optimal" and best.gap_floor and upper - lower > tol * max(1, abs(lower), abs(upper)):
        yield f"the best value is 0 beside the objective's terms, so the gap is relative to {best.gap_floor:.3g}"
    if status != "optimal":
        yield from best.family.advice(best.solution)


def _advice(timeline: Timeline, status: str, no_point: bool, no_bound: bool, unbounded_mass: bool) -> Iterator[str]:
    inner, outer = timeline.reports.get("inner"), timeline.reports.get("outer")
    if unbounded_mass:
        yield "no bound on the sum of the entries of X was found: bound the variables to get safe bounds"
    if inner and inner.status in ("not_converged", "iteration_limit") and status != "optimal":
        yield f"{inner.engine} did not converge on {inner.label}, so its bound is weaker than the cone's"
    if inner and (inner.cone, inner.status) == ("tree", "finished") and status != "optimal":
        yield "the gap is too small beside the objective's terms for floating point to close: shift or scale the data"
    if inner and inner.status == "unbounded":
        yield f"the relaxation over {inner.label} is unbounded: try a higher level or a larger inner cone"
    elif inner and inner.status == "optimal" and no_bound:
        yield f"{inner.label} gives no finite bound: try a higher level or a larger inner cone"
    if outer and no_point and outer.status not in ("time_limit", "interrupted"):
        advice = "a higher level, or outer='adaptive'" if outer.level is not None else "another seed"
        yield f"{outer.label} gave no feasible point: try {advice}"
