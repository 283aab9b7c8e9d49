"""What a run on a quadratic program has in place of a lift that is too large: its order, and a trivial relaxation."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from copocone.runtime import storage
from copocone.standard.form import StandardForm
from copocone.standard.quadratic_program import QuadraticProgram


def least_order(program: QuadraticProgram) -> int:
    """Return an estimate from below of the lift's order.

    Each variable that is used and not fixed has an entry. If it is bounded and in no row, it also has a slack.
    """
    in_a_row = np.bincount(program.A.indices, minlength=program.n) > 0
    is_used = in_a_row | storage.used(program.Q) | (program.c != 0)
    has_entry = (program.lb < program.ub) & is_used
    has_slack = has_entry & ~in_a_row & np.isfinite(program.ub - program.lb)
    return 1 + int(has_entry.sum() + has_slack.sum())


def trivial_form(program: QuadraticProgram) -> StandardForm:
    """Return a form of order 1 with no constraint and a negative cost. It is unbounded, so it relaxes any program.

    It gives a run nothing but the unit of its objective, which is the size of the program's largest term.
    """
    reach = np.maximum(np.abs(program.lb), np.abs(program.ub))
    largest = program.cost_map.largest_term(np.where(np.isfinite(reach), reach, program.units))
    C = np.full((1, 1), -(max(largest, abs(program.constant)) or 1.0))
    return StandardForm(C, sparse.csr_array((0, 1)), np.zeros(0), np.zeros(0, dtype=int))
