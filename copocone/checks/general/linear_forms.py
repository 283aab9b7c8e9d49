"""The linear rows of a small general form, solved in fractions."""

from __future__ import annotations

from contextlib import suppress
from itertools import pairwise

import numpy as np

from copocone.checks.evidence import Bound, Checked, Verdict
from copocone.checks.safety import SAFE
from copocone.exact.pivoting import Budget, BudgetExhausted, Tableau
from copocone.exact.rational import approximately, binary, directed, exactly, intended, looks_rounded
from copocone.standard.general.cone_program import LINEAR, ZERO
from copocone.standard.general.general_form import GeneralForm
from copocone.standard.general.general_presolve import GeneralPresolve

WORK = 1e5


def is_linear(form: GeneralForm) -> bool:
    return len(form.kinds) == len(form.b) and bool((form.kinds <= LINEAR).all()) and not form.integer.any()


def constant_bound(form: GeneralForm) -> Bound | None:
    """The bound 0, if no variable has a cost."""
    return None if form.c.any() else Bound(0.0, SAFE)


def exact_bounds(presolve: GeneralPresolve) -> tuple[Checked, Checked] | Verdict | None:
    """The optimum over the linear rows alone, from below and from above, in the presolved form's units.

    Computed data is left to the tolerances.
    """
    form, balance, n = presolve.unscaled, presolve.balance, len(presolve.form.c)
    linear = np.flatnonzero(form.kinds <= LINEAR)
    A, b, kinds = form.A[linear], form.b[linear], form.kinds[linear]
    if A.nnz > WORK / 10 or looks_rounded(np.append(A.data, b)).any():
        return None
    values, columns = exactly(A.data, intended), A.indices.tolist()
    rows = [dict(zip(columns[i:k], values[i:k], strict=True)) for i, k in pairwise(A.indptr)]
    ranges = [(side, side if kind == ZERO else None) for side, kind in zip(-exactly(b, intended), kinds, strict=True)]
    with suppress(BudgetExhausted):
        costs = dict(enumerate(exactly(form.c, intended)))
        tableau = Tableau([*rows, costs], [*ranges, (None, None)], [(None, None)] * n, Budget(WORK))
        empty = tableau.contradiction() is not None
        if empty or (found := tableau.greatest(n + len(rows), -1)) is None:
            return Verdict("infeasible" if empty else "unbounded", SAFE)
        x, value = (
            approximately(np.array(tableau.point, dtype=object)) / balance.units,
            -found[0] / binary(balance.cost),
        )
        return Checked(directed(value, up=False), SAFE, x), Checked(directed(value, up=True), SAFE, x)
    return None
