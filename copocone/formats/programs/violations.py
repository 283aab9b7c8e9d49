"""What a point violates in a quadratic program, by name. This words a warning, and accepts no point."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from copocone.formats.programs.program_data import ProgramData
from copocone.formats.text.decoding import quote

# Other solvers' solutions are feasible to about 1e-6. A violation within ten times that is repaired in silence.
FEASIBILITY_TOLERANCE = 1e-5


def violations(data: ProgramData, x: np.ndarray) -> Iterator[str]:
    """Yield a phrase for each row, bound, integer variable and SOS set that x violates."""
    is_zero = np.abs(x) <= FEASIBILITY_TOLERANCE
    activities = data.activities(x)
    is_broken = _is_outside(activities, data.row_lower, data.row_upper)
    for indicator in data.indicators:
        is_broken[indicator.row] &= round(x[indicator.variable]) == indicator.value
    for i in np.flatnonzero(is_broken):
        yield f"the row {quote(data.row_names[i])} is {_against(activities[i], data.row_lower[i], data.row_upper[i])}"
    is_off = is_zero & np.isin(np.arange(len(x)), data.semicontinuous)
    for j in np.flatnonzero(_is_outside(x, data.lb, data.ub) & ~is_off):
        yield f"{quote(data.names[j])} is {_against(x[j], data.lb[j], data.ub[j])}"
    for j in np.flatnonzero(data.integer & (np.abs(x - x.round()) > FEASIBILITY_TOLERANCE)):
        yield f"{quote(data.names[j])} is {x[j]:.9g}, but must be an integer"
    for ordered in data.ordered_sets:
        used = np.flatnonzero(~is_zero[list(ordered.members)])
        if len(used) and used[-1] - used[0] >= ordered.kind:
            first, last = (quote(data.names[ordered.members[k]]) for k in used[[0, -1]])
            yield f"one of {first} and {last} must be 0"


def _is_outside(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    slack = FEASIBILITY_TOLERANCE * np.maximum(np.abs(values), 1)
    return (values < lower - slack) | (values > upper + slack)


def _against(value: float, lower: float, upper: float) -> str:
    relation = "" if lower == upper else "at least " if value < lower else "at most "
    return f"{value:.9g}, but must be {relation}{lower if value < lower else upper:.9g}"
