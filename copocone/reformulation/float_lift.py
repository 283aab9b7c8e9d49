"""A quadratic program's completely positive reformulation (Burer, 2009) in floats.

`exact/lifting.py` writes the program in nonnegative variables v, with v_0 = 1. This file builds the standard form in
X = vv' from that, with a bound on the rounding error of its objective, and maps points and matrices between x and v.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from copocone import limits
from copocone.errors import InputError
from copocone.exact.lifting import Lift
from copocone.exact.rational import nearest
from copocone.qp.linear import equation_multipliers
from copocone.runtime import storage
from copocone.runtime.sparse_rows import largest_in_rows, scale_rows
from copocone.standard.faces import Face
from copocone.standard.form import EPS, StandardForm
from copocone.standard.prior_bounds import PriorBounds
from copocone.standard.quadratic_program import QuadraticProgram, float_rows

# About the bytes that building the form takes for each entry.
ENTRY_BYTES = 100
# The normal equations of `matrix` get this on their diagonal, which selects the least-norm solution.
LEAST_NORM_RIDGE = 1e-13
# A zero row is divided by this.
MIN_ROW_SCALE = 1e-300


class FloatLift:
    """The program's variables are x = Wv, and its linear rows are Bv = 0."""

    def __init__(self, program: QuadraticProgram, exact: Lift) -> None:
        self.program = program
        self.exact = exact
        self.order = exact.order
        self.W = float_rows(exact.variables, self.order)
        self.B = float_rows(exact.equations, self.order)

    def form(self, data_error: float) -> StandardForm:
        """Return the standard form. `data_error` is the error of the objective's entries, in units of 2 EPS."""
        try:
            return self._form(data_error)
        except OverflowError:
            raise InputError(
                "the reformulation squares each constraint, and a square is past the range of floats: "
                "rescale the variables, so that no side is over 1e150 times the entries of its row"
            ) from None

    def _form(self, data_error: float) -> StandardForm:
        program = self.program
        W = self.W
        n = self.order
        products = self.exact.products()
        entries = sum(len(product.left) * len(product.right) for product in products)
        limits.MEMORY.check(ENTRY_BYTES * (entries + n * n), "the reformulation needs about")
        left = float_rows([p.left for p in products], n)
        right = float_rows([p.right for p in products], n)
        b = np.array([nearest(product.value) for product in products])

        C = _objective(program.Q, program.c, program.constant, W)
        sizes = _objective(np.abs(program.Q), np.abs(program.c), abs(program.constant), abs(W)).max()
        objective_error = 2 * EPS * ((4 + W[:, [0]].nnz) * sizes + data_error)
        A = _symmetric_products(left, right)
        signs = np.zeros(len(b), dtype=int)
        if quadratic_rows := self.exact.lifted_quadratic_rows(program.exact_quadratic_rows):
            triangles, senses, sides = zip(*quadratic_rows, strict=True)
            mirrored = [{k: a for (i, j), a in row.items() for k in (i * n + j, j * n + i)} for row in triangles]
            A = sparse.vstack([A, float_rows(mirrored, n * n)], format="csr")
            b = np.append(b, list(map(nearest, sides)))
            signs = np.append(signs, senses)
        return StandardForm(program.sign * C, A, b, signs, objective_error)

    def prior_bounds(self) -> PriorBounds:
        """Return the upper bounds on <E, X> and on v, rounded up, if every entry of v has one."""
        if None in self.exact.upper_bounds:
            return PriorBounds()
        box = np.array([nearest(bound) for bound in self.exact.upper_bounds if bound is not None])
        box *= 1 + 2 * EPS
        return PriorBounds(float(box.sum() ** 2 * (1 + 4 * len(box) * EPS)), box)

    def face(self, m: int) -> Face | None:
        """Return the face BX = 0, and the combination of the form's m rows that exposes it.

        The square of equation k, with constant -d, is row 2k + 2, minus 2d times row 2k + 1, plus d^2 times row 0.
        """
        if not (count := self.B.shape[0]):
            return None
        B = self.B.toarray()
        d = -B[:, 0]
        weights = np.ldexp(1.0, -2 * np.frexp(np.abs(B).max(axis=1))[1])
        combination = np.zeros(m)
        combination[0] = weights @ d**2
        combination[1 : 2 * count + 1] = np.column_stack([-2 * d * weights, weights]).ravel()
        is_equation = (np.arange(m) > 0) & (np.arange(m) <= 2 * count)
        return Face(B * np.sqrt(weights)[:, None], np.zeros((self.order,) * 2, dtype=bool), is_equation, combination)

    def tangent_multipliers(self, form: StandardForm, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the y and the PSD matrix P that would prove `point` optimal for a convex objective, or None.

        Such an objective is its tangent plus a PSD form, and a linear program bounds the tangent.
        """
        first = np.eye(1, form.n)[0]
        gradient = 2 * form.C @ point
        gradient[0] -= point @ form.C @ point
        if (duals := equation_multipliers(self.B, gradient)) is None:
            return None
        combination = self.B.T @ duals
        P = form.C - (np.outer(first, gradient - combination) + np.outer(gradient - combination, first)) / 2
        return np.eye(1, form.m)[0] * (gradient[0] - combination[0]), P

    def point(self, x: np.ndarray) -> np.ndarray:
        """Return the v of a feasible x. Each variable fills its entries by falling weight, and the slacks follow."""
        v = np.eye(1, self.order)[0]
        W = self.W
        B = self.B
        binaries = set(self.exact.binaries)
        for j, remainder in enumerate(x - W @ v):
            span = slice(W.indptr[j], W.indptr[j + 1])
            for k, weight in sorted(zip(W.indices[span], W.data[span], strict=True), key=lambda term: -term[1]):
                if k:
                    v[k] = remainder >= weight if k in binaries else max(remainder / weight, 0)
                    remainder -= v[k] * weight
        for row, slack in enumerate(self.exact.slacks):
            if slack is not None:
                span = slice(B.indptr[row], B.indptr[row + 1])
                columns = B.indices[span]
                coefficients = B.data[span]
                v[slack] = max(-(coefficients @ v[columns]) / coefficients[columns == slack][0], 0)
        return v

    def matrix(self, moments: np.ndarray) -> np.ndarray:
        """Return the moment matrix of v, given that of (1, x). Of several v for one x, it takes the shortest."""
        G = sparse.vstack([sparse.eye_array(1, self.order), self.W, self.B], format="csr")
        factors = 1 / np.maximum(largest_in_rows(G), MIN_ROW_SCALE)
        G = scale_rows(factors, G)
        normal = sparse.csc_array(G.T @ G + LEAST_NORM_RIDGE * sparse.eye_array(self.order))
        E = splu(normal).solve(G[: len(moments)].T.toarray() * factors[: len(moments)])
        return E @ moments @ E.T


def _objective(Q: storage.Matrix, c: np.ndarray, constant: float, W: sparse.csr_array) -> np.ndarray:
    """Return the symmetric C for which the objective at x = Wv is v'Cv."""
    C = storage.dense(W.T @ (W.T @ Q).T)
    C[0] += W.T @ c
    C[0, 0] += constant
    return (C + C.T) / 2


def _symmetric_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix whose row k is the symmetrised outer product of left[k] and right[k], flattened."""
    m, n = left.shape
    widths = np.diff(right.indptr)
    counts = np.diff(left.indptr) * widths
    entry_rows = np.repeat(np.arange(m), counts)
    a, b = np.divmod(np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts), widths[entry_rows])
    a = a + left.indptr[entry_rows]
    b = b + right.indptr[entry_rows]
    i = left.indices[a].astype(np.int64)
    j = right.indices[b].astype(np.int64)
    half = left.data[a] * right.data[b] / 2
    rows = sparse.csr_array((np.tile(half, 2), (np.tile(entry_rows, 2), np.append(i * n + j, j * n + i))), (m, n * n))
    rows.eliminate_zeros()
    return rows
