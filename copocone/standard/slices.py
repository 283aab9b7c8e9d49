"""Proposals for the slice l'x = 1 of a face: why it meets every ray, and why X puts a fixed weight on it.

Both are found in floats, and `checks.slices` judges them.
"""

from __future__ import annotations

import numpy as np
import scipy
from flint import fmpq
from scipy import linalg, sparse

from copocone.exact.faces import ExactFace, product
from copocone.exact.rational import approximately, exactly, solve_near
from copocone.standard.form import StandardForm

# l counts as positive if its least entry can be made this share of its largest.
LEAST_ENTRY = 1e-7
# A column of samples is dependent, and a coefficient or a residual is 0, at this share of the largest.
NEGLIGIBLE_COEFFICIENT = 1e-9
# The search for the multipliers is cubic in the number of equations and zeros that it may use.
MOST_UNKNOWNS = 2500
SPARE_SAMPLES = 8
# The exact samples have integer coordinates up to this size.
SAMPLE_RANGE = 1000


def positive_combination(normals: np.ndarray, normaliser: np.ndarray) -> np.ndarray | None:
    """A t for which l + B't > 0, if a linear program finds one. Then l'x > 0 for every x >= 0 with Bx = 0 but 0."""
    size = np.abs(normaliser).max()
    lengths = np.abs(normals).max(axis=1, initial=0)
    # The variables are t and the least entry, which is maximised up to 1.
    rows = np.column_stack([-normals.T / lengths, np.ones(len(normaliser))])
    bounds = [*[(None, None)] * len(normals), (None, 1.0)]
    found = scipy.optimize.linprog(-np.eye(1, len(bounds), len(normals))[0], rows, normaliser / size, bounds=bounds)
    return found.x[:-1] * size / lengths if found.success and found.x[-1] > LEAST_ENTRY else None


def nonnegative_combination(normals: np.ndarray, vector: np.ndarray) -> np.ndarray | None:
    """A vertex t of vector + B't >= 0, if a linear program finds one. Then vector'x >= 0 for x >= 0 with Bx = 0."""
    if not len(normals):
        return np.zeros(0) if (vector >= 0).all() else None
    lengths = np.abs(normals).max(axis=1, initial=np.finfo(float).tiny)
    rows = normals.T / lengths
    found = scipy.optimize.linprog(rows.sum(axis=0), -rows, vector, bounds=(None, None), method="highs-ds")
    return found.x / lengths if found.success else None


def nonnegative_on_face(normals: np.ndarray, vector: np.ndarray) -> np.ndarray | None:
    """In fractions, a vector that agrees with this one where Bx = 0, and is nonnegative up to a solver's errors."""
    floats = approximately(normals)
    if (guess := nonnegative_combination(floats, approximately(vector))) is None:
        return None
    values = approximately(vector) + guess @ floats
    tight = values <= LEAST_ENTRY * np.abs(values).max()
    t = solve_near(normals[:, tight].T, list(-vector[tight]), list(exactly(guess)))
    return None if t is None else vector + product(t[None], normals)[0]


def multipliers_for(form: StandardForm, face: ExactFace, target: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A y, and a matrix Z on the zeros, for which sum y_i A_i - Z is the target where Bx = 0. All are in fractions."""
    n = form.n
    equations = np.flatnonzero(form.signs == 0)
    zeros = np.argwhere(np.triu(face.zeros, 1) & ~face.zeros.diagonal() & ~face.zeros.diagonal()[:, None])
    places = np.tile(np.arange(len(zeros)), 2), np.append(zeros @ [n, 1], zeros @ [1, n])
    units = sparse.csr_array((np.ones(2 * len(zeros)), places), (len(zeros), n * n))
    basis = np.delete(np.eye(n, dtype=int).astype(object), face.pivots, axis=1)
    basis[face.pivots] = -np.delete(face.normals, face.pivots, axis=1)
    for extra in (units[:0], units) if len(zeros) else (units,):
        matrices = sparse.csr_array(sparse.vstack([form.A[equations], extra]))
        if (used := _support(matrices, approximately(basis), approximately(target))) is None:
            continue
        rows, pairs = equations[used[used < len(equations)]], zeros[used[used >= len(equations)] - len(equations)]
        if (weights := _exact_weights(form.keeping(rows), pairs, basis, target)) is None:
            continue
        y, Z = np.full(form.m, fmpq(0)), np.full((n, n), fmpq(0))
        y[rows] = weights[: len(rows)]
        Z[tuple(pairs.T)] = Z[tuple(pairs.T[::-1])] = -weights[len(rows) :]
        return y, Z
    return None


def _support(matrices: sparse.csr_array, basis: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """Independent matrices, in order, that combine to the target at random points of the span of the basis."""
    count = matrices.shape[0]
    if count > MOST_UNKNOWNS:
        return None
    points = np.random.default_rng(0).normal(size=(count + SPARE_SAMPLES, basis.shape[1])) @ linalg.orth(basis).T
    samples = np.array([matrices @ np.outer(x, x).ravel() for x in points])
    wanted = (points @ target * points).sum(axis=1)
    q, triangular, order = linalg.qr(samples, mode="economic", pivoting=True)
    rank = int((np.abs(triangular.diagonal()) > NEGLIGIBLE_COEFFICIENT * abs(triangular[0, 0])).sum())
    weights = linalg.solve_triangular(triangular[:rank, :rank], wanted @ q[:, :rank])
    if np.linalg.norm(samples[:, order[:rank]] @ weights - wanted) > NEGLIGIBLE_COEFFICIENT * np.linalg.norm(wanted):
        return None
    return np.sort(order[:rank][np.abs(weights) > NEGLIGIBLE_COEFFICIENT * np.abs(weights).max()])


def _exact_weights(form: StandardForm, pairs: np.ndarray, basis: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """The weights of the form's matrices, and then of the pairs, from as many exact samples as there are weights."""
    count = form.m + len(pairs)
    coordinates = np.random.default_rng(0).integers(-SAMPLE_RANGE, SAMPLE_RANGE, (count, basis.shape[1]))
    points = product(coordinates.astype(object), basis.T)
    values, (i, j) = form.given.values(form.A), np.divmod(form.A.indices, form.n)
    columns = [
        product(points[:, i[start:stop]] * points[:, j[start:stop]], values[start:stop, None])
        for start, stop in zip(form.A.indptr, form.A.indptr[1:], strict=False)
    ]
    samples = np.hstack([*columns, 2 * points[:, pairs[:, 0]] * points[:, pairs[:, 1]]])
    return solve_near(samples, list((product(points, target) * points).sum(axis=1)), [fmpq(0)] * count)
