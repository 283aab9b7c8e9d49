"""Proofs that a system of quadratic inequalities and equations has only the zero solution."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from copocone.contract.blocks import triangle
from copocone.errors import InputError
from copocone.runtime import arguments
from copocone.runtime.clock import Clock
from copocone.sos import lmi
from copocone.sos.lmi import Affine
from copocone.sos.monomials import GramSpace, check_products_fit, sign_classes

# Equations on the moments, of size about 1, count as dependent below this singular value.
MOMENT_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class ZeroProof:
    """The result of `only_zero`. Its truth value is `proved`.

    The multipliers give a [combination F of the forms](sos.md#quadratic-systems) that is nonnegative at any solution,
    and yet has F(x) <= -margin ‖x‖^(2 order).

    Attributes
    ----------
    proved : bool
        Whether only x = 0 is proved to solve the system.
    order : int
        The order of the relaxation.
    margin : float
        The margin in that inequality, or 0 without a proof.
    inequalities : ndarray or None
        The multipliers of the inequalities: numbers at order 1, and a stack of PSD matrices at order 2. None without a
        proof.
    equations : ndarray or None
        The multipliers of the equations: numbers, or a stack of symmetric matrices. None without a proof.
    products : ndarray or None
        The strictly upper triangular multipliers of the products A_i(x) A_j(x). None at order 1, or without a proof.
    """

    proved: bool
    order: int
    margin: float = 0.0
    inequalities: np.ndarray | None = None
    equations: np.ndarray | None = None
    products: np.ndarray | None = None

    def __bool__(self) -> bool:
        return self.proved

    def __repr__(self) -> str:
        if not self.proved:
            return f"<ZeroProof: no proof found at order {self.order}>"
        return f"<ZeroProof: only x = 0 solves the system, at order {self.order} with margin {self.margin:.3g}>"


def only_zero(
    inequalities: Any = (), equations: Any = (), order: int = 2, *, time_limit: float | None = None
) -> ZeroProof:
    """Return a proof, if one is found, that only x = 0 solves a system of homogeneous quadratic constraints.

    Parameters
    ----------
    inequalities : sequence of (n, n) array_like
        A symmetric matrix A for each constraint x'Ax >= 0.
    equations : sequence of (n, n) array_like
        A symmetric matrix B for each constraint x'Bx = 0.
    order : {1, 2}
        Order 1 is the S-procedure. Order 2 is the quartic relaxation of Parrilo (2000), which is at least as strong.
    time_limit : float, optional
        Seconds, after which the result has no proof.

    Returns
    -------
    ZeroProof
        The multipliers, if a proof was found.

    Raises
    ------
    InputError
        If there is no matrix, or the matrices differ in order.
    TooLargeError
        If the problem is past a [limit](limits.md).

    Examples
    --------
    >>> import copocone as cc
    >>> cc.sos.only_zero([[[-2, 0], [0, 1]], [[1, 0], [0, -2]]], order=1).proved
    True
    """
    order = lmi.checked_order(order)
    clock = Clock.after(time_limit)
    given = [named_items(inequalities, "inequalities"), named_items(equations, "equations")]
    if not any(given):
        raise InputError("inequalities and equations are both empty, but the system needs at least one matrix")
    name, first = (given[0] or given[1])[0]
    like = (name, arguments.square_matrix(first, name).shape[0])
    A, B = (
        np.array([arguments.symmetric_matrix(value, name, like) for name, value in items]).reshape(-1, like[1], like[1])
        for items in given
    )
    return prove(A, B, order, clock)


def named_items(matrices: Any, name: str) -> list[tuple[str, Any]]:
    """Each matrix of a list, with the name that an error gives it."""
    try:
        return [] if matrices is None else [(f"{name}[{k}]", matrix) for k, matrix in enumerate(matrices)]
    except TypeError:
        raise InputError(f"{name} is of type {type(matrices).__name__}, but must be a list of matrices") from None


def prove(A: np.ndarray, B: np.ndarray, order: int, clock: Clock) -> ZeroProof:
    """`only_zero` for stacks of symmetric matrices."""
    a, b = (np.array([lmi.scale_of(form) for form in forms]).reshape(-1, 1, 1) for forms in (A, B))
    if order == 1:
        for margin, weights, free in _standard(A / a, B / b, clock):
            if margin > 0:
                return ZeroProof(True, 1, margin, weights / a.ravel(), free / b.ravel())
    else:
        for margin, Q, T, products in Quartic(A / a, B / b).candidates(clock):
            if margin > 0:
                return ZeroProof(True, 2, margin, Q / a, T / b, products / np.outer(a, a))
    return ZeroProof(False, order)


def _standard(A: np.ndarray, B: np.ndarray, clock: Clock) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    forms = np.concatenate([A, B])
    count, n, _ = forms.shape
    lmi.check_fits("the standard relaxation", count + 1, n * n + 2 * count)
    block = Affine(-np.column_stack([forms.reshape(count, -1).T, np.eye(n).ravel()]))
    # The test is homogeneous, so a box loses nothing. It also keeps dependent forms from troubling the solver.
    each = sparse.eye_array(count, count + 1)
    box = Affine(sparse.vstack([each, -each]), np.r_[np.zeros(len(A)), np.ones(len(B) + count)])
    for v, _, _ in lmi.minimise(np.r_[np.zeros(count), -1], [block], clock, box):
        weights = np.r_[np.maximum(v[: len(A)], 0), v[len(A) : count]]
        size = float(np.abs(weights) @ np.linalg.norm(forms, axis=(1, 2)))
        margin = lmi.least_eigenvalue(-np.tensordot(weights, forms, 1), size, count)
        yield margin, weights[: len(A)], weights[len(A) :]


def quartic_classes(forms: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The monomials of degree 2 and their blocks, unless the relaxation on them is too large to hold."""
    count, n, _ = forms.shape
    what = f"the quartic relaxation in {n} variables"
    length = n * (n + 1) // 2
    check_products_fit(what, length, n)
    i, j = np.triu_indices(n)
    I = np.eye(n, dtype=np.int32)
    basis = I[i] + I[j]
    classes = sign_classes(basis, basis[forms[:, i, j].any(axis=0)])
    squares = sum(len(group) ** 2 for group in classes)
    moments = min(math.comb(n + 3, 4), (squares + length) // 2)
    lmi.check_fits(what, moments, squares + count * n * n + math.comb(count, 2), "Order 1 is far smaller.")
    return basis, classes


class Quartic:
    """The relaxation of order 2. It is solved for the moments, which are far fewer than the multipliers.

    z is the packed triangle of xx', so a quadratic form is its packed matrix times z, and |z|^2 = |x|^4.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray) -> None:
        self.n = A.shape[1]
        self.forms = np.concatenate([A, B])
        basis, classes = quartic_classes(self.forms)
        self.shape = triangle(self.n)
        self.space = GramSpace(basis, classes, self.shape.scale)
        self.a, self.b = (self.shape.pack(forms).reshape(-1, len(self.shape)) for forms in (A, B))
        self.pairs = np.triu_indices(len(A), 1)
        self.trace = self.space.moments.T @ self.space.identity
        self.ideal = np.vstack([np.zeros((0, len(self.trace))), *(self._times(b).toarray() for b in self.b)])

    def _times(self, form: np.ndarray) -> sparse.csr_array:
        """The moments of z times a packed form."""
        return sparse.kron(sparse.eye_array(len(form)), form[None], format="csr") @ self.space.moments

    def _phase_equations(self) -> np.ndarray:
        """If the forms are Hermitian in (real parts, imaginary parts), the moments may as well ignore the phase."""
        J = np.kron([[0, -1], [1, 0]], np.eye(self.n // 2))
        if self.n % 2 or (self.forms @ J != J @ self.forms).any():
            return self.ideal[:0]
        unpacking = self.shape.unpacking
        moments = self.space.moments
        turn = unpacking.T @ sparse.kronsum(J, J) @ unpacking
        return (self.space.fold @ sparse.kronsum(turn, turn) @ moments).toarray()

    def candidates(self, clock: Clock) -> Iterator[tuple[float, np.ndarray, np.ndarray, np.ndarray]]:
        space = self.space
        count = len(self.a)
        if len(self.b):
            # The equations alone may give |x|^4, and then no moments exist to solve for.
            yield self._checked(np.eye(space.order), np.zeros((count, self.n, self.n)), np.zeros(0), 0.0)
        equations = np.vstack([self.ideal, self._phase_equations()])
        free: Any = sparse.eye_array(len(self.trace), format="csr")
        if equations.any():
            free = scipy.linalg.null_space(np.linalg.qr(equations, mode="r"), MOMENT_RANK_TOLERANCE)
            free = sparse.csr_array(np.where(np.abs(free) > 1e-15, free, 0))
        if not free.shape[1]:
            return

        def slackened(matrix: Any, slack: np.ndarray) -> Affine:
            return Affine(sparse.hstack([sparse.csr_array(matrix) @ free, sparse.csr_array(slack[:, None])]))

        # Every constraint gets the same slack, to be minimised: both sides then have interior points.
        times = [self._times(a) for a in self.a]
        blocks = [slackened(space.moments[places], space.identity[places]) for places in space.blocks]
        blocks += [slackened(self.shape.unpacking @ rows, np.eye(self.n).ravel()) for rows in times]
        products = np.vstack([self.ideal[:0], *(self.a[i + 1 :] @ rows for i, rows in enumerate(times))])
        signs = slackened(products, np.ones(len(products)))
        cost = np.r_[np.zeros(free.shape[1]), 1]
        unit = np.r_[self.trace @ free, 0]
        for v, duals, r in lmi.minimise(cost, blocks, clock, signs, unit):
            Q = np.array([lmi.semidefinite(S) for S in duals[len(space.blocks) :]]).reshape(-1, self.n, self.n)
            yield self._checked(space.assemble(duals[: len(space.blocks)]), Q, np.maximum(r, 0), v[-1])

    def _checked(
        self, G: np.ndarray, Q: np.ndarray, r: np.ndarray, t: float
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The margin that Q, r and the best T really have. G and t only hint at a Gram matrix of -F."""
        space = self.space
        G = G + t * np.eye(len(G))
        products = np.zeros((len(Q), len(Q)))
        products[self.pairs] = r if len(r) else 0
        q = self.shape.pack(Q).reshape(self.a.shape)
        F = (q + products @ self.a).T @ self.a
        best = np.linalg.lstsq(self.ideal.T, -(space.moments.T @ (G + F).ravel()), rcond=MOMENT_RANK_TOLERANCE)[0]
        T = self.shape.unpack(best)
        free = self.shape.pack(T).reshape(self.b.shape)
        gram = space.nearest(G, -(space.fold @ (F + free.T @ self.b).ravel()))
        terms = (np.abs(q) + products @ np.abs(self.a)).T @ np.abs(self.a) + np.abs(free).T @ np.abs(self.b)
        size = float(np.linalg.norm(terms) + np.linalg.norm(G))
        return lmi.least_eigenvalue(gram, size, 2 * len(self.forms) + 30), Q, T, products
