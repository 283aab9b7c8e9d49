"""The faces of a general form's cone constraints, found as the squares among the combinations that cost nothing.

On the copositive side such a combination is a direction in which multipliers may grow for free. On the other it is a
sum of equations with right-hand side 0. Either way every feasible X has Bx = 0 for the x that make it up.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from flint import fmpq, fmpq_mat
from scipy import linalg, sparse

from copocone.contract.domain import Domain
from copocone.exact.rational import approximately, exactly, intended, looks_rounded
from copocone.standard.general.cone_program import LINEAR, ZERO
from copocone.standard.general.general_form import ConeConstraint, GeneralForm
from copocone.standard.general.standard_form_detection import Entries

# An eigenvalue, an entry or a residual this small, relatively, is rounding.
ROUNDING = 1e-11
MOST_ENTRIES = 3e7
# In a domain's computed rows, rounding leaves this share of a row's size where 0 is meant.
CANCELLED = 1e-13


@dataclass(frozen=True, eq=False)
class ConstraintFace:
    """X has `normals` @ X = 0. `weights` on a copositive constraint's `variables` add B'B to it, and no more."""

    normals: np.ndarray
    variables: np.ndarray
    weights: np.ndarray


def faces_of(form: GeneralForm) -> list[ConstraintFace | None]:
    """A face for each constraint. Members with the same multipliers share the work, and their array of normals."""
    entries, known = form.A.tocoo(), dict[bytes, tuple[np.ndarray, np.ndarray] | None]()
    owners = np.full(len(form.b), -2)
    owners[form.ordinary] = np.where(form.kinds <= LINEAR, -1, -2)
    for k, constraint in enumerate(form.constraints):
        owners[constraint.rows] = k
    first, last, nonlinear = (
        np.full(len(form.c), len(form.constraints)),
        np.full(len(form.c), -1),
        owners[entries.row] != -1,
    )
    np.minimum.at(first, entries.col[nonlinear], owners[entries.row[nonlinear]])
    np.maximum.at(last, entries.col[nonlinear], owners[entries.row[nonlinear]])
    homes, columns = np.where((first == last) & ~form.integer, first, -1), form.A.tocsc()

    def face(k: int, constraint: ConeConstraint) -> ConstraintFace | None:
        variables = np.flatnonzero(homes == k)
        if constraint.domain is not None or constraint.n < 2:
            return None
        found = (
            _multipliers(form, columns, constraint, variables)
            if constraint.copositive
            else _equations(form, constraint)
        )
        if found is None:
            return None
        if (key := b"|".join(part.tobytes() for part in found)) not in known:
            known[key] = _squares(*found)
        return None if (squares := known[key]) is None else ConstraintFace(squares[0], variables, squares[1])

    return [face(k, constraint) for k, constraint in enumerate(form.constraints)]


def _multipliers(
    form: GeneralForm, columns: sparse.csc_array, constraint: ConeConstraint, variables: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """For each variable that only this constraint holds: its matrix, its other effects, and the sign that it must keep."""
    if not 0 < len(variables) * constraint.n**2 <= MOST_ENTRIES:
        return None
    spans = [np.arange(columns.indptr[j], columns.indptr[j + 1]) for j in variables]
    owner, places = np.repeat(np.arange(len(spans)), list(map(len, spans))), np.concatenate(spans)
    rows, values = columns.indices[places], columns.data[places]
    inside = rows >= len(form.kinds)
    matrices, signs = np.zeros((len(spans), constraint.n**2)), np.zeros((2, len(spans)), dtype=bool)
    matrices[owner[inside], rows[inside] - constraint.start] = values[inside]
    owner, rows, values = owner[~inside], rows[~inside], values[~inside]
    bound = (form.kinds[rows] == LINEAR) & (form.A.indptr[rows + 1] - form.A.indptr[rows] == 1)
    signs[1 * (values[bound] < 0), owner[bound]] = True
    touched, place = np.unique(rows[~bound], return_inverse=True)
    sides = np.zeros((len(spans), len(touched)))
    sides[owner[~bound], place] = values[~bound]
    return matrices.reshape(-1, constraint.n, constraint.n), np.column_stack([form.c[variables], sides]), signs


def _equations(form: GeneralForm, constraint: ConeConstraint) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The same for the equations on this constraint's entries alone."""
    if (entries := Entries.of(form, [constraint])) is None:
        return None
    ordinary = abs(form.A[form.ordinary])
    rows = np.flatnonzero((form.kinds == ZERO) & (ordinary @ ~entries.covered == 0) & (ordinary @ entries.covered > 0))
    A, b, _ = entries.constraints(form, rows)
    if not 0 < len(b) * constraint.n**2 <= MOST_ENTRIES:
        return None
    return A.toarray().reshape(-1, constraint.n, constraint.n), b[:, None], np.zeros((2, len(b)), dtype=bool)


def _squares(matrices: np.ndarray, sides: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Normals B, and weights that combine the matrices to B'B and their sides to 0."""
    n, flat = matrices.shape[1], matrices.reshape(len(matrices), -1)
    free = _free_combinations(sides, np.count_nonzero(flat, axis=1))
    combined = free @ flat
    sizes = np.abs(combined).max(axis=1, initial=0)
    real = sizes > ROUNDING * (np.abs(free) @ np.abs(flat)).max(axis=1, initial=0)
    free, combined = free[real] / sizes[real, None], combined[real] / sizes[real, None]
    if not (candidates := [root for matrix in combined for root in _roots(matrix.reshape(n, n))]):
        return None
    squares = np.array([(root.T @ root).ravel() for root in candidates])
    used = combined.any(axis=0)
    mixes = linalg.lstsq(combined[:, used].T, squares[:, used].T, cond=ROUNDING, lapack_driver="gelsy")[0].T
    normals, weights = np.zeros((0, n)), np.zeros(len(matrices))
    for root, mix, miss in zip(candidates, mixes @ free, np.abs(mixes @ combined - squares).max(axis=1), strict=True):
        mix[np.abs(mix) < ROUNDING * np.abs(mix).max()] = 0
        allowed = miss <= ROUNDING and not (signs[0] & (mix < 0)).any() and not (signs[1] & (mix > 0)).any()
        if allowed and _rank(np.vstack([normals, root])) > _rank(normals):
            normals, weights = np.vstack([normals, root]), weights + mix
    return (normals, weights) if len(normals) else None


def _rank(rows: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(rows, tol=1e-7)) if len(rows) else 0


def _free_combinations(sides: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A basis of the weights with no side effect, by elimination on the sparsest matrices, such as a corner's 1."""
    basis, sides = np.eye(len(sides)), sides.copy()
    alive, sizes = np.ones(len(sides), dtype=bool), np.abs(sides).max(axis=0)
    for column, size in zip(sides.T, sizes, strict=True):
        if len(options := np.flatnonzero(alive & (np.abs(column) > ROUNDING * size))):
            pivot = options[np.argmin(lengths[options])]
            alive[pivot], factors = False, column / column[pivot]
            basis -= np.outer(factors, basis[pivot])
            sides -= np.outer(factors, sides[pivot])
    return basis[alive]


def _roots(matrix: np.ndarray) -> list[np.ndarray]:
    """The root of a semidefinite matrix, or the two factors of a product of linear forms."""
    support = np.flatnonzero(matrix.any(axis=0))
    values, vectors = np.linalg.eigh(matrix[np.ix_(support, support)])
    used = np.abs(values) > ROUNDING
    root = np.zeros((used.sum(), len(matrix)))
    root[:, support] = (vectors[:, used] * np.sqrt(np.abs(values[used]))).T
    if len(set(np.sign(values[used]))) == 1:
        roots = [root]
    else:
        roots = [root[:1] + root[1:], root[:1] - root[1:]] if len(root) == 2 else []
    return [np.where(np.abs(root) > ROUNDING * np.abs(root).max(), root, 0) / np.abs(root).max() for root in roots]


def null_basis(normals: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
    """Sparse columns that span the null space. The variables that are solved for are those in the fewest normals."""
    n = normals.shape[1]
    normals = normals[normals.any(axis=1)]
    if not len(normals):
        return np.eye(n)
    normals = normals / np.abs(normals).max(axis=1, keepdims=True)
    rank = int(np.linalg.matrix_rank(normals, tol=tolerance))
    preference = 1 / np.maximum(np.count_nonzero(normals, axis=0), 1) ** 2
    solved = linalg.qr(normals * preference, mode="r", pivoting=True)[1][:rank]
    basis = np.delete(np.eye(n), solved, axis=1)
    basis[solved] = -np.linalg.lstsq(normals[:, solved], normals @ basis)[0]
    return np.where(np.abs(basis) > 1e-14 * np.abs(basis).max(axis=0, initial=0), basis, 0)


def exact_null_basis(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return columns in fractions that span the null space, and the rows in which they are the identity.

    Each pivot is the largest entry of its row, so that the columns are far from dependent in floats too.
    """
    rows = exactly(H, intended)
    pivots: dict[int, int] = {}
    for i in range(len(rows)):
        if rows[i].any():
            j = int(np.abs(rows[i]).argmax())
            row = rows[i] / rows[i, j]
            touched = np.flatnonzero(rows[:, j])
            rows[touched] -= np.outer(rows[touched, j], row)
            rows[i] = row
            pivots[i] = j
    free = np.setdiff1d(np.arange(H.shape[1]), list(pivots.values())).astype(int)
    basis = np.full((H.shape[1], len(free)), fmpq(0))
    basis[free, np.arange(len(free))] = fmpq(1)
    for i, j in pivots.items():
        basis[j] = -rows[i, free]
    return basis, free


def exact_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the product of two matrices of fractions."""
    first, second = (fmpq_mat(len(M), M.shape[1], M.ravel().tolist()) for M in (left, right))
    product = first * second
    return np.array(product.entries(), dtype=object).reshape(len(left), right.shape[1])


def on_null_space(domain: Domain, n: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return a basis V of the null space of H, and the domain's other matrices in its coordinates: GV and each RV.

    Typed rows are taken exactly, however nearly dependent they are. Computed ones are meant up to their rounding.
    """
    G, H, lorentz = domain.matrices(n)
    computed = looks_rounded(H).any(axis=1)
    exact = exact_null_basis(H[~computed])[0]
    typed = approximately(exact)

    def on_typed(rows: np.ndarray) -> np.ndarray:
        if len(typed.T) == n:
            return rows
        product = approximately(exact_product(exactly(rows, intended), exact))
        noise = CANCELLED * (np.abs(rows) @ np.abs(typed)) * looks_rounded(rows).any(axis=1, keepdims=True)
        return np.where(np.abs(product) > noise, product, 0)

    rest = null_basis(on_typed(H[computed]), CANCELLED)

    def restricted(rows: np.ndarray) -> np.ndarray:
        rows = on_typed(rows)
        product = rows @ rest
        return np.where(np.abs(product) > CANCELLED * (np.abs(rows) @ np.abs(rest)), product, 0)

    return typed @ rest, restricted(G), [restricted(R) for R in lorentz]
