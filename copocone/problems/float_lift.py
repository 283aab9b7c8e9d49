"""A program's exact lift in floats: its standard form, and the maps between x and the lifted v."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from copocone import limits
from copocone.exact.lifting import Lift
from copocone.exact.rational import nearest
from copocone.qp.linear import equation_multipliers
from copocone.runtime.sparse_rows import largest_in_rows, scale_rows
from copocone.standard.faces import Face
from copocone.standard.form import EPS, StandardForm
from copocone.standard.prior_bounds import PriorBounds
from copocone.standard.quadratic_program import QuadraticProgram, float_rows


class FloatLift:
    """x = Wv, and the equations are Bv = 0."""

    def __init__(self, program: QuadraticProgram, exact: Lift) -> None:
        self.program, self.exact, self.order = program, exact, exact.order
        self.W, self.B = float_rows(exact.variables, self.order), float_rows(exact.equations, self.order)

    def form(self, data_error: float) -> StandardForm:
        program, W, n = self.program, self.W, self.order
        products = self.exact.products()
        entries = sum(len(product.left) * len(product.right) for product in products)
        limits.MEMORY.check(100 * (entries + n * n), "the reformulation needs about")
        left, right = float_rows([p.left for p in products], n), float_rows([p.right for p in products], n)
        b = np.array([nearest(product.value) for product in products])

        C = _objective(program.Q, program.c, program.constant, W)
        sizes = _objective(np.abs(program.Q), np.abs(program.c), abs(program.constant), abs(W)).max()
        noise = 2 * EPS * ((4 + W[:, [0]].nnz) * sizes + data_error)
        A, signs = _symmetric_products(left, right), np.zeros(len(b), dtype=int)
        if quadratic_rows := self.exact.lifted_quadratic_rows(program.exact_quadratic_rows):
            triangles, senses, sides = zip(*quadratic_rows, strict=True)
            mirrored = [{k: a for (i, j), a in row.items() for k in (i * n + j, j * n + i)} for row in triangles]
            A = sparse.vstack([A, float_rows(mirrored, n * n)], format="csr")
            b, signs = np.append(b, list(map(nearest, sides))), np.append(signs, senses)
        return StandardForm(program.sign * C, A, b, signs, noise)

    def prior_bounds(self) -> PriorBounds:
        if None in self.exact.upper_bounds:
            return PriorBounds()
        box = np.array([nearest(upper_bound) for upper_bound in self.exact.upper_bounds if upper_bound is not None]) * (
            1 + 2 * EPS
        )
        return PriorBounds(float(box.sum() ** 2 * (1 + 4 * len(box) * EPS)), box)

    def face(self, m: int) -> Face | None:
        """Equation k, with constant -d, is the square of row 2k + 2, less 2d times row 2k + 1, plus d^2 row 0."""
        if not (count := self.B.shape[0]):
            return None
        B = self.B.toarray()
        d, weights = -B[:, 0], np.ldexp(1.0, -2 * np.frexp(np.abs(B).max(axis=1))[1])
        combination = np.zeros(m)
        combination[0] = weights @ d**2
        combination[1 : 2 * count + 1] = np.column_stack([-2 * d * weights, weights]).ravel()
        implied = (np.arange(m) > 0) & (np.arange(m) <= 2 * count)
        return Face(B * np.sqrt(weights)[:, None], np.zeros((self.order,) * 2, dtype=bool), implied, combination)

    def tangent_multipliers(self, form: StandardForm, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """A convex objective is its tangent plus a PSD form, and a linear program bounds the tangent."""
        first, slopes = np.eye(1, form.n)[0], 2 * form.C @ point
        slopes[0] -= point @ form.C @ point
        if (duals := equation_multipliers(self.B, slopes)) is None:
            return None
        combination = self.B.T @ duals
        P = form.C - (np.outer(first, slopes - combination) + np.outer(slopes - combination, first)) / 2
        return np.eye(1, form.m)[0] * (slopes[0] - combination[0]), P

    def point(self, x: np.ndarray) -> np.ndarray:
        """The v of a feasible x."""
        v, W, B = np.eye(1, self.order)[0], self.W, self.B
        for j, rest in enumerate(x - W @ v):
            span = slice(W.indptr[j], W.indptr[j + 1])
            for k, weight in sorted(zip(W.indices[span], W.data[span], strict=True), key=lambda term: -term[1]):
                if k:
                    v[k] = rest >= weight if self.program.integer[j] else max(rest / weight, 0)
                    rest -= v[k] * weight
        for row, slack in enumerate(self.exact.slacks):
            if slack is not None:
                span = slice(B.indptr[row], B.indptr[row + 1])
                v[slack] = max(-(B.data[span] @ v[B.indices[span]]) / B.data[span][B.indices[span] == slack][0], 0)
        return v

    def matrix(self, moments: np.ndarray) -> np.ndarray:
        """Products of (1, x) as those of v. Where several v give one x, the shortest stands for them."""
        G = sparse.vstack([sparse.eye_array(1, self.order), self.W, self.B], format="csr")
        factors = 1 / np.maximum(largest_in_rows(G), 1e-300)
        G = scale_rows(factors, G)
        normal = sparse.csc_array(G.T @ G + 1e-13 * sparse.eye_array(self.order))
        E = splu(normal).solve(G[: len(moments)].T.toarray() * factors[: len(moments)])
        return E @ moments @ E.T


def _objective(Q: np.ndarray, c: np.ndarray, constant: float, W: sparse.csr_array) -> np.ndarray:
    C = W.T @ (W.T @ Q).T
    C[0] += W.T @ c
    C[0, 0] += constant
    return (C + C.T) / 2


def _symmetric_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Row k is the symmetric part of the outer product of the two rows k, flattened."""
    (m, n), widths = left.shape, np.diff(right.indptr)
    counts = np.diff(left.indptr) * widths
    owner = np.repeat(np.arange(m), counts)
    a, b = np.divmod(np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts), widths[owner])
    a, b = a + left.indptr[owner], b + right.indptr[owner]
    i, j, half = left.indices[a].astype(np.int64), right.indices[b].astype(np.int64), left.data[a] * right.data[b] / 2
    rows = sparse.csr_array((np.tile(half, 2), (np.tile(owner, 2), np.append(i * n + j, j * n + i))), (m, n * n))
    rows.eliminate_zeros()
    return rows
