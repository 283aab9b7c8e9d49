"""The notes of a run on a model: why a bound is weak or missing, and what to try."""

from __future__ import annotations

import math
from collections.abc import Iterator

from copocone.run.model_bounds import ModelBounds
from copocone.run.timeline import Timeline


def lacks_mass(best: ModelBounds, timeline: Timeline) -> bool:
    """Whether the inner side has run, and has no safe bound because nothing bounds <E, X>."""
    is_proved = best.presolved.prior_bounds.bounded or (best.lower is not None and best.lower.safe)
    return "inner" in timeline.reports and not is_proved and best.verdict is None


def advice(best: ModelBounds, timeline: Timeline) -> Iterator[str]:
    """The notes that the bounds and the last step of each side call for."""
    lower, upper = best.bounds()
    is_settled = best.settled()
    if best.incumbent is not None and not best.incumbent.safe:
        yield "the feasible point meets the constraints only up to the rounding of their data"
    face = best.presolved.face
    if face is not None and face.is_rounded and best.lower is not None and not best.lower.safe:
        yield "the constraints confine X to a face only up to the rounding of their data"
    if is_settled and best.gap_floor and upper - lower > best.tol * max(1, abs(lower), abs(upper)):
        yield f"the best value is 0 beside the objective's terms, so the gap is relative to {best.gap_floor:.3g}"
    if not is_settled:
        yield from best.family.advice(best.solution)
    if lacks_mass(best, timeline) and best.family.lifts:
        yield "no bound on the sum of the entries of X was found: bound the variables to get safe bounds"

    inner = timeline.reports.get("inner")
    if inner and not is_settled and inner.status in ("not_converged", "iteration_limit"):
        yield f"{inner.engine} did not converge on {inner.label}, so its bound is weaker than the cone's"
    has_stalled = inner and (inner.cone, inner.status) == ("tree", "finished") and not best.family.has_unbounded_ranges
    if has_stalled and not is_settled:
        yield "the gap is too small beside the objective's terms for floating point to close: shift or scale the data"
    if inner and inner.status == "unbounded":
        yield f"the relaxation over {inner.label} is unbounded: try a higher level or a larger inner cone"
    elif inner and inner.status == "optimal" and math.isinf(upper if best.maximise else lower):
        yield f"{inner.label} gives no finite bound: try a higher level or a larger inner cone"

    outer = timeline.reports.get("outer")
    if outer and best.incumbent is None and outer.status not in ("time_limit", "interrupted"):
        remedy = "a higher level, or outer='adaptive'" if outer.level is not None else "another seed"
        yield f"{outer.label} gave no feasible point: try {remedy}"
