"""From the best bounds and the timeline of any run to its `Bounds`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from copocone.bounds import Bounds
from copocone.errors import SolverError
from copocone.run.best_bounds import BestBounds
from copocone.run.options import Options
from copocone.run.timeline import Timeline

DOUBTS = {
    "infeasible": "a solver finds no feasible point, but no check confirms that there is none",
    "unbounded": "a solver finds the problem unbounded, but no check confirms its ray",
}


def check_progress(best: BestBounds[Any], timeline: Timeline) -> None:
    """Raise SolverError if engines have failed and nothing at all is known."""
    if timeline.failures and best.lower is None and best.incumbent is None and best.verdict is None:
        raise SolverError("; ".join(timeline.failures))


def result_of(
    best: BestBounds[Any], timeline: Timeline, options: Options, unsettled: str, advice: Iterable[str], **fields: Any
) -> Bounds:
    """Return the `Bounds` of a run that has ended.

    `unsettled` is the status if the bounds have not met and there is no verdict. `fields` are the fields of `Bounds`
    that depend on the kind of problem, and may override `safe`.
    """
    # The best bounds live on as the evidence for a certificate, and must not keep the run alive.
    best.on_change = None
    lower, upper = best.bounds()
    status = "optimal" if best.settled() else unsettled
    notes = [] if best.verdict else [*_doubts(best), *advice]
    if timeline.has_reached_node_limit and not best.settled():
        notes.insert(0, f"the node limit of {timeline.node_limit} was reached: raise it to close the gap further")
    seconds = timeline.history[-1].seconds if timeline.history else 0.0
    # Adding 0.0 turns -0.0 into 0.0.
    return Bounds(
        lower=float(lower) + 0.0,
        upper=float(upper) + 0.0,
        status=best.verdict.status if best.verdict else status,
        inner=timeline.reports.get("inner"),
        outer=timeline.reports.get("outer"),
        history=tuple(timeline.history),
        notes=(*timeline.failures, *notes),
        nodes=timeline.nodes,
        _floor=best.gap_floor,
        _certify=None if options.certify is None else partial(options.certify, best, seconds),
        **{"safe": best.safe, **fields},
    )


def _doubts(best: BestBounds[Any]) -> Iterator[str]:
    """Yield the notes on weak bounds, and on each unconfirmed verdict that the bounds do not rule out."""
    if not best.settled():
        yield from best.notes
    if "infeasible" in best.doubts and best.incumbent is None:
        yield DOUBTS["infeasible"]
    if "unbounded" in best.doubts and not (best.lower and best.lower.safe):
        yield DOUBTS["unbounded"]
