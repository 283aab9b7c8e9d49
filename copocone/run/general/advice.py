"""The notes that say why a side of a `Program` is infinite, and what to do about it."""

from __future__ import annotations

from copocone.run.general.program_bounds import ProgramBounds
from copocone.run.general.side import Cones, Role
from copocone.run.timeline import Timeline


def advice(best: ProgramBounds, timeline: Timeline, sides: dict[Role, Cones]) -> tuple[str, ...]:
    """Return a note for each side that was asked for and has no bound, unless its solves have left one."""
    if best.verdict is not None or best.doubts:
        return ()
    notes = []
    for role, cones in sides.items():
        has_bound = (best.incumbent if role is Role.RESTRICTION else best.lower) is not None
        is_explained = any(f"the {role.value}" in note for note in best.notes)
        if has_bound or is_explained:
            continue
        cone = cones.reported(best.presolve.form)
        name = "upper" if (role is Role.RESTRICTION) != best.maximise else "lower"
        notes.append(
            f"there is no {name} bound, since the {role.value} over {cone} {_reason(timeline.status(cone.side))}"
        )
    return tuple(notes)


def _reason(status: str | None) -> str:
    if status == "interrupted":
        return "was interrupted"
    if status in (None, "time_limit"):
        return "ran out of time: raise time_limit"
    if status in ("infeasible", "unbounded"):
        return f"seems {status}, which no check confirms: look for a missing bound or for rows in conflict"
    return "gave no answer that passes the checks: bring the data to similar sizes, or name another solver"
