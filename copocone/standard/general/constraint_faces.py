"""The combinations from which facial reduction finds the face of one cone constraint of a general form.

For a copositive constraint they are the directions in which its own variables may move at no cost. For a completely
positive one they are the sums of linear rows in which all else cancels. Either way a combination is a matrix W with
<W, X> <= 0, where X is the completely positive matrix: the multiplier of the first, or the second itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr

from copocone.contract.blocks import triangle
from copocone.exact.rational import approximately, exactly, simplest
from copocone.runtime.sparse_rows import reduce_rows, scale_rows
from copocone.standard.facial_reduction import Span
from copocone.standard.form import EPS
from copocone.standard.general.cone_program import LINEAR
from copocone.standard.general.general_form import ConeConstraint, GeneralForm
from copocone.standard.general.null_spaces import sparse_pivots
from copocone.standard.general.standard_form_detection import Entries

# The side effects are held as a dense matrix, of at most this many entries.
MOST_ENTRIES = 3e7
# A singular value, an entry or a residual this small, relatively, is rounding.
ROUNDING = 1e-12
# Mixed data blurs a null space by up to this much. Simple fractions may sharpen it, and either result is tested.
NEARLY_NULL = 1e-8
LARGEST_DENOMINATOR = 10**4
# Least squares are solved by a dense factorisation up to this much work, and otherwise by this many steps of LSQR.
MOST_DENSE_WORK = 2e9
LSQR_STEPS = 2000


@dataclass(frozen=True, eq=False)
class Lifting:
    """The way from a point on the face to one that is feasible as stated, by moves of `variables` that cost nothing.

    The `weights` add the PSD matrix `square` plus `entries`. The `free` variables can cancel any term sym(va') with a
    among the `linear` normals, by a move that `sides` maps to 0.
    """

    variables: np.ndarray
    weights: np.ndarray
    square: np.ndarray
    entries: np.ndarray
    linear: np.ndarray
    free: np.ndarray
    sides: np.ndarray


@dataclass(frozen=True, eq=False)
class ConstraintFace:
    """X has normals @ X = 0, and is 0 where `zeros` is set. The columns of `basis` span the normals' null space.

    A face that is not `tight` may hold only nearly, and then only guides the search for points. One that is `proved`
    holds exactly for its basis. A copositive constraint has a `lifting`.
    """

    normals: np.ndarray
    zeros: np.ndarray | None
    basis: np.ndarray
    tight: bool = True
    proved: bool = False
    lifting: Lifting | None = None


def owners_of_variables(form: GeneralForm) -> np.ndarray:
    """Return for each continuous variable the cone constraint that alone holds it, beside linear rows, or else -1."""
    linear = -1
    owners = np.full(len(form.b), -2)
    owners[form.ordinary] = np.where(form.kinds <= LINEAR, linear, -2)
    for k, constraint in enumerate(form.constraints):
        owners[constraint.rows] = k
    entries = form.A.tocoo()
    nonlinear = owners[entries.row] != linear
    first = np.full(len(form.c), len(form.constraints))
    last = np.full(len(form.c), -1)
    np.minimum.at(first, entries.col[nonlinear], owners[entries.row[nonlinear]])
    np.maximum.at(last, entries.col[nonlinear], owners[entries.row[nonlinear]])
    return np.where((first == last) & ~form.integer, first, -1)


def span_of_multipliers(
    form: GeneralForm, columns: sparse.csr_array, constraint: ConeConstraint, variables: np.ndarray
) -> tuple[Span, np.ndarray] | None:
    """Return the moves of those of a copositive constraint's own variables that can go far, and those variables.

    `columns` is the transpose of the form's A. A bound gives a move its sign, and any other row must stay as it is.
    """
    linear = columns[variables][:, form.ordinary].tocoo()
    is_bound = (form.kinds[linear.col] == LINEAR) & (np.diff(form.A.indptr)[linear.col] == 1)
    has_lower = np.bincount(linear.row[is_bound & (linear.data > 0)], minlength=len(variables)) > 0
    has_upper = np.bincount(linear.row[is_bound & (linear.data < 0)], minlength=len(variables)) > 0
    touched, places = np.unique(linear.col[~is_bound], return_inverse=True)
    kept = ~(has_lower & has_upper)
    if not kept.any() or len(variables) * len(touched) > MOST_ENTRIES:
        return None
    sides = np.zeros((len(variables), len(touched) + 1))
    sides[linear.row[~is_bound], places] = linear.data[~is_bound]
    sides[:, -1] = form.c[variables]
    matrices = columns[variables[kept]][:, constraint.rows].sorted_indices()
    return Span(constraint.n, matrices, sides[kept], (1 * has_lower - has_upper)[kept]), variables[kept]


def span_of_rows(form: GeneralForm, constraint: ConeConstraint) -> tuple[Span, bool] | None:
    """Return the linear rows around a completely positive constraint, and whether they are stated without rounding.

    A variable that is not simply an entry of X is a side of its own, so it must cancel.
    """
    entries = Entries.of(form, [constraint])
    covered = np.zeros(len(form.c), dtype=bool) if entries is None else entries.covered
    linear = np.flatnonzero(form.kinds <= LINEAR)
    pattern = abs(form.A[linear])
    near = np.isin(np.arange(len(form.c)), form.A[constraint.rows].indices)
    near |= (pattern @ near > 0) @ pattern > 0
    rows = linear[(pattern @ near > 0) & (pattern @ ~near == 0)]
    others = form.A[rows][:, near & ~covered]
    if entries is None:
        upper = triangle(constraint.n).upper
        mirrored = upper % constraint.n * constraint.n + upper // constraint.n
        identity = sparse.eye_array(constraint.n**2, format="csr")
        A = sparse.vstack([sparse.csr_array((len(rows), constraint.n**2)), (identity[upper] + identity[mirrored]) / 2])
        b = np.append(-form.b[rows], form.b[constraint.start + upper])
        signs = np.pad(1 * (form.kinds[rows] == LINEAR), (0, len(upper)))
        others = sparse.vstack([others, -form.A[constraint.start + upper][:, near]])
    else:
        A, b, signs = entries.constraints(form, rows)
    if not 0 < len(b) * (others.shape[1] + 1) <= MOST_ENTRIES:
        return None
    sides = np.column_stack([b, np.pad(others.toarray(), ((0, len(b) - others.shape[0]), (0, 0)))])
    return Span(constraint.n, sparse.csr_array(A).sorted_indices(), sides, -signs), entries is None or entries.is_exact


def linear_normals(span: Span) -> np.ndarray:
    """Return orthonormal rows a for which every sym(va') is a combination with no signs, so that Xa = 0 outright.

    The matrices that are orthogonal to all such combinations have just those a in their common null space. Two random
    ones are enough to show it.
    """
    n = span.n
    free = np.flatnonzero(span.signs == 0)
    if len(free) < n or len(np.unique(span.matrices[free].indices)) < 2 * n - 1:
        return np.zeros((0, n))
    system = _unit_system(span.matrices[free], span.sides[free])[0]
    solve = _solver(system)
    rng = np.random.default_rng(0)
    residuals = []
    for _ in range(2):
        M = rng.normal(size=(n, n))
        residual = np.append(M + M.T, rng.normal(size=span.sides.shape[1]))
        residual -= system @ solve(residual)
        residuals.append(residual[: n * n].reshape(n, n))
        _, values, directions = linalg.svd(np.vstack(residuals), lapack_driver="gesvd")
        normals = directions[values <= NEARLY_NULL * np.sqrt(n)]
        if not len(normals):
            return normals
    for candidate in (_with_simple_entries(normals), normals):
        half = rng.normal(size=(n, len(candidate))) @ candidate
        target = np.pad((half + half.T).ravel(), (0, span.sides.shape[1]))
        weights = solve(target)
        if np.abs(system @ weights - target).max() <= ROUNDING / 10 * (abs(system) @ np.abs(weights)).max():
            return np.linalg.qr(candidate.T)[0].T
    return normals[:0]


def _with_simple_entries(normals: np.ndarray) -> np.ndarray:
    """Return an echelon form of the rows, with each entry moved to the nearest fraction of a small denominator."""
    tableau = np.linalg.solve(normals[:, sparse_pivots(normals)], normals)
    return approximately(exactly(tableau, lambda value: simplest(value, LARGEST_DENOMINATOR)))


def free_move(matrices: sparse.csr_array, sides: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the weights that combine the rows of `matrices` to the target, and their sides to 0, by least squares."""
    system, factors = _unit_system(matrices, sides)
    return factors * _solver(system)(np.pad(target, (0, sides.shape[1])))


def _unit_system(matrices: sparse.csr_array, sides: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Return a column of length 1 for each matrix with its sides, and the factor that it was given."""
    sizes = np.abs(sides).max(axis=0, initial=0)
    rows = sparse.hstack([matrices, sparse.csr_array(sides / np.where(sizes > 0, sizes, 1))], format="csr")
    lengths = np.sqrt(reduce_rows(np.add, rows.data**2, rows))
    factors = 1 / np.where(lengths > 0, lengths, 1)
    return sparse.csr_array(scale_rows(factors, rows).T), factors


def _solver(system: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from a right-hand side to a least squares solution, with one step of refinement."""
    used = np.diff(system.indptr) > 0
    work = used.sum() * system.shape[1] ** 2
    if work <= MOST_DENSE_WORK:
        Q, R, order = linalg.qr(system[used].toarray(), mode="economic", pivoting=True)
        rank = int((np.abs(R.diagonal()) > ROUNDING).sum())

        def once(right: np.ndarray) -> np.ndarray:
            solved = linalg.solve_triangular(R[:rank, :rank], Q[:, :rank].T @ right[used])
            return np.bincount(order[:rank], solved, minlength=len(order))
    else:

        def once(right: np.ndarray) -> np.ndarray:
            return lsqr(system, right, atol=EPS, btol=EPS, iter_lim=LSQR_STEPS)[0]

    def refined(right: np.ndarray) -> np.ndarray:
        weights = once(right)
        return weights + once(right - system @ weights)

    return refined
