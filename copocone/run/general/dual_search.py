"""The search of a quadratic program, for a copositive program that is its dual.

By weak duality each feasible X = vv' of the standard form bounds the program. Its v is also a row of the adaptive cone.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from copocone.checks.evidence import Bound, Solution
from copocone.run.family import Effort, Plain
from copocone.run.general.run_state import RunState
from copocone.run.general.side import Role, Side
from copocone.runtime.clock import Clock
from copocone.standard.form import StandardForm
from copocone.standard.general.standard_form_detection import detect_standard_form


def search_dual(
    state: RunState, side: Side, detect_family: Callable[[StandardForm, Plain], Plain], clock: Clock
) -> None:
    """Give the run the bound, and the relaxation the row, of each point that such a search finds."""
    best = state.best
    reading = best.reading
    # A quadratic program with no face is a standard one, for which the adaptive cone's own search is as good.
    if reading.unread or reading.converted or not any(state.faces) or len(reading.form.constraints) != 1:
        return
    detected = detect_standard_form(reading.form)
    if detected is None or detected.entries is not None:
        return
    family = detect_family(detected.form, Plain())
    inner = state.iterates.get(Role.RESTRICTION)
    relaxed = best.presolve.relaxed(*inner) if inner and len(detected.orders) == 1 else None
    for found in family.search(Effort(state.rng, clock, relaxed)):
        if isinstance(found, Solution):
            best.offer_lower(Bound(-found.value / best.unit, found.safe))
            _add_row(state, side, found.point)
        if best.settled():
            break
        clock.check()


def _add_row(state: RunState, side: Side, point: np.ndarray) -> None:
    presolve = state.best.presolve
    given = presolve.original.constraints[0]
    constraint = presolve.form.constraints[0]
    diagonal = constraint.start + np.arange(constraint.n) * (constraint.n + 1)
    indices = (presolve.origins[diagonal] - given.start) // (given.n + 1)
    scaled = point[indices] / np.sqrt(presolve.balance.rows[diagonal])
    if scaled.any():
        side.add(0, side.cut_pools[0].source.at(scaled[None]))
