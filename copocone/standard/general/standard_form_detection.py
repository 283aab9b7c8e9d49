"""A general form that is one side of a `StandardForm`, with its matrices as the diagonal blocks of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from copocone.standard.form import EPS, StandardForm
from copocone.standard.general.cone_program import LINEAR
from copocone.standard.general.general_form import ConeConstraint, GeneralForm


@dataclass(frozen=True, eq=False)
class Entries:
    """Matrices with at most one variable in each entry: z = reading @ X + offset on the `covered` ones.

    X is flattened. Rows `ties` @ X = `levels` hold the constant entries, and those that share a variable.
    """

    reading: sparse.csr_array
    offset: np.ndarray
    covered: np.ndarray
    ties: sparse.csr_array
    levels: np.ndarray

    @staticmethod
    def of(form: GeneralForm, constraints: Sequence[ConeConstraint]) -> Entries | None:
        rows, i, j, n = _upper_entries(constraints)
        F, g = form.A[rows], form.b[rows]
        if (np.diff(F.indptr) > 1).any():
            return None
        owners = np.repeat(np.arange(len(rows)), np.diff(F.indptr))
        variables, first = np.unique(F.indices, return_index=True)
        inverse = sparse.csr_array((1 / F.data[first], (variables, owners[first])), F.shape[::-1])
        places = (np.tile(np.arange(len(rows)), 2), np.append(i * n + j, j * n + i))
        picking = sparse.csr_array((np.full(2 * len(rows), 0.5), places), (len(rows), n * n))
        others = np.setdiff1d(np.arange(len(rows)), owners[first])
        ties = (sparse.eye_array(len(rows), format="csr") - F @ inverse)[others]
        return Entries(
            inverse @ picking, -inverse @ g, np.isin(np.arange(F.shape[1]), variables), ties @ picking, ties @ g
        )

    @property
    def is_exact(self) -> bool:
        """Whether the way from X to z rounds no data."""
        return not self.offset.any() and bool((np.abs(np.frexp(self.reading.data)[0]) == 0.5).all())

    def constraints(self, form: GeneralForm, rows: np.ndarray) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """A, b and the signs in X: for these linear rows of the form, and then for the ties."""
        A = sparse.vstack([form.A[rows] @ self.reading, self.ties], format="csr")
        A.sort_indices()
        b = np.append(-form.b[rows] - form.A[rows] @ self.offset, self.levels)
        return A, b + 0.0, np.append(1 * (form.kinds[rows] == LINEAR), np.zeros(len(self.levels), dtype=int))


@dataclass(frozen=True, eq=False)
class DetectedForm:
    """The general form's objective is constant + <C, X>, and z is read from X by `entries`.

    Without `entries` it is the dual: z is y, and the objective is constant - b'y.
    """

    form: StandardForm
    orders: list[int]
    constant: float
    entries: Entries | None


def total_order(form: GeneralForm) -> int:
    return sum(constraint.n for constraint in form.constraints)


def detect_standard_form(form: GeneralForm) -> DetectedForm | None:
    plain = all(constraint.domain is None for constraint in form.constraints) and not form.integer.any()
    kinds = {constraint.copositive for constraint in form.constraints}
    if not plain or len(kinds) != 1 or (form.kinds > LINEAR).any() or not len(form.c):
        return None
    return _as_dual(form) if kinds.pop() else _as_primal(form)


def _as_primal(form: GeneralForm) -> DetectedForm | None:
    entries, n = Entries.of(form, form.constraints), total_order(form)
    if entries is None or not entries.covered.all() or not entries.is_exact:
        return None
    C = (entries.reading.T @ form.c).reshape(n, n)
    standard = StandardForm(C, *entries.constraints(form, np.arange(len(form.kinds))), noise=EPS * np.abs(C).max())
    return DetectedForm(standard, [constraint.n for constraint in form.constraints], form.constant, entries)


def _as_dual(form: GeneralForm) -> DetectedForm | None:
    """A row that only gives a variable its sign is the sense of a constraint. Any other is a block of order 1."""
    if (form.kinds != LINEAR).any():
        return None
    signs, scalars = np.zeros(len(form.c), dtype=int), []
    for row in range(len(form.kinds)):
        span = slice(form.A.indptr[row], form.A.indptr[row + 1])
        if span.stop - span.start == 1 and not form.b[row] and not signs[form.A.indices[span]]:
            signs[form.A.indices[span]] = np.sign(form.A.data[span])
        else:
            scalars.append(ConeConstraint(row, 1, True))
    constraints = [*form.constraints, *scalars]
    rows, i, j, n = _upper_entries(constraints)
    off = i != j
    places = (np.append(rows, rows[off]), np.append(i * n + j, (j * n + i)[off]))
    placing = sparse.csr_array((np.ones(len(places[0])), places), (len(form.b), n * n))
    A = sparse.csr_array(-form.A.T @ placing)
    A.sort_indices()
    standard = StandardForm((placing.T @ form.b).reshape(n, n), A, 0.0 - form.c, signs)
    return DetectedForm(standard, [constraint.n for constraint in constraints], form.constant, None)


def _upper_entries(constraints: Sequence[ConeConstraint]) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The row in the form, and the place in the whole matrix, of each entry on or above a diagonal; and its order."""
    parts, n = [], 0
    for constraint in constraints:
        i, j = np.triu_indices(constraint.n)
        parts.append([constraint.start + i * constraint.n + j, n + i, n + j])
        n += constraint.n
    rows, i, j = np.hstack(parts)
    return rows, i, j, n
