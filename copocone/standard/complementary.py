"""A point of greatest rank and support in the intersection of a subspace with the PSD cone and an orthant.

The points W of a subspace, and X of its orthogonal complement, that lie in a self-dual cone are complementary. The
central path of an interior-point method ends at such a pair of greatest rank (Goldman and Tucker, 1956; de Klerk, Roos
and Terlaky, 1997). It is followed here from the identity, with Mehrotra's corrector and the HKM direction. That takes a
dozen dense solves in the dimension of the subspace, and is blind to the basis in which the subspace is given. Newton's
method on WX = 0 then gives the last digits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

MOST_ITERATIONS = 30
# The path is followed until its residual has shrunk by the first factor. Its end counts only from the second on.
FINAL_RESIDUAL = 1e-8
USEFUL_RESIDUAL = 1e-5
# From there on, a step that leaves this share of the residual is held up by rounding.
STALLED = 0.8
# A step goes this share of the way to the boundary, and aims to keep at least this share of the residual.
STEP_SHARE = 0.97
LEAST_CENTRING = 0.02
# A step that could be this long shows an interior point of the complement.
INTERIOR_REACH = 1.1
# A combination of unit generators with this squared length is 0: in the subspace, and on the face that it ends on.
DEPENDENT_GENERATORS = 1e-13
VANISHING_GENERATORS = 1e-9
# The null space at the end of the path may be turned by an angle whose square is this multiple of the residual.
ROTATION = 30
NEWTON_STEPS = 5
# A polished point is in the cone if it misses it by this share of its least positive part. Newton's method stops at the
# second share of its largest.
POLISHED = 1e-9
LAST_DIGITS = 1e-14
# A matrix with this share of nonzeros is multiplied dense.
DENSE_SHARE = 0.05
# From this many generators on, this many steps of LSQR cost far less than a basis. They count if they reach this error.
MANY_GENERATORS = 200
LSQR_STEPS = 60
LSQR_ERROR = 1e-12


@dataclass(frozen=True, eq=False)
class Subspace:
    """The pairs (y'matrices, y'vectors) with y'sides = 0.

    Each row of `matrices` is a symmetric matrix of order n, flattened. No generator is much longer than 1.
    """

    n: int
    matrices: sparse.csr_array
    vectors: sparse.csr_array
    sides: np.ndarray

    def point(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (y @ self.matrices).reshape(self.n, self.n), y @ self.vectors

    def adjoint(self, X: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.matrices @ X.ravel() + self.vectors @ x

    def projection(self, X: np.ndarray) -> np.ndarray:
        """Return the matrix of the subspace that is nearest to X. The subspace must have no vectors."""
        products = self.matrices @ X.ravel()
        if len(products) >= MANY_GENERATORS and (found := self._projection_by_lsqr(products)) is not None:
            return found
        return self.point(self.basis @ (self.basis.T @ products))[0]

    def _projection_by_lsqr(self, products: np.ndarray) -> np.ndarray | None:
        """Return the least matrix that has these products with the generators, up to the sides, if LSQR finds it."""
        sides = self._unit_sides()
        Q = linalg.orth(sides) if sides.size else sides
        transposed = self.matrices.T

        def free(y: np.ndarray) -> np.ndarray:
            return y - Q @ (y @ Q)

        operator = LinearOperator(
            self.matrices.shape, lambda W: free(self.matrices @ W), lambda y: transposed @ free(y), dtype=float
        )
        W, _, _, residual = lsqr(operator, free(products), atol=0, btol=LSQR_ERROR, iter_lim=LSQR_STEPS)[:4]
        return W.reshape(self.n, self.n) if residual <= LSQR_ERROR * np.linalg.norm(products) else None

    def _unit_sides(self) -> np.ndarray:
        sides = self.sides[:, self.sides.any(axis=0)]
        return sides / np.abs(sides).max(axis=0, initial=0)

    @cached_property
    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each matrix, the variables that it touches and its entries on them."""
        blocks = []
        for start, stop in zip(self.matrices.indptr[:-1], self.matrices.indptr[1:], strict=True):
            rows, columns = np.divmod(self.matrices.indices[start:stop], self.n)
            used = np.union1d(rows, columns)
            block = np.zeros((len(used), len(used)))
            block[np.searchsorted(used, rows), np.searchsorted(used, columns)] = self.matrices.data[start:stop]
            blocks.append((used, block))
        return blocks

    @cached_property
    def _operands(self) -> tuple[Any, Any]:
        return _dense_if_full(self.matrices), _dense_if_full(self.vectors)

    def gram(self, left: np.ndarray | None, right: np.ndarray | None, weights: np.ndarray) -> np.ndarray:
        """The products trace(G_i left G_j right) + g_i' Diag(weights) g_j of the generators. None is the identity."""
        matrices, vectors = self._operands
        H = _dense((vectors * weights) @ vectors.T)
        if left is None or right is None:
            H += _dense(matrices @ matrices.T)
        elif self.n:
            images = np.array([(left[:, used] @ block @ right[used]).ravel() for used, block in self._blocks])
            H += matrices @ images.T
        return (H + H.T) / 2

    @cached_property
    def basis(self) -> np.ndarray:
        """Columns of weights that give an orthonormal basis of the subspace."""
        free = self.free_weights
        values, vectors = np.linalg.eigh(free.T @ self.gram(None, None, np.ones(self.vectors.shape[1])) @ free)
        used = values > DEPENDENT_GENERATORS * values.max(initial=1.0)
        return free @ (vectors[:, used] / np.sqrt(values[used]))

    @cached_property
    def free_weights(self) -> np.ndarray:
        """Orthonormal columns that span the y with y'sides = 0."""
        sides = self._unit_sides()
        return linalg.null_space(sides.T) if sides.size else np.eye(len(sides))


def _dense_if_full(rows: sparse.csr_array) -> Any:
    return rows.toarray() if rows.nnz > DENSE_SHARE * np.prod(rows.shape) else rows


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@dataclass(frozen=True, eq=False)
class Intersection:
    """The weights y of a point in the cone. Its matrix is root' root, and its vector is positive on `support`."""

    y: np.ndarray
    root: np.ndarray
    support: np.ndarray


def most_interior(space: Subspace, check: Callable[[], None]) -> Intersection | None:
    """None if the subspace meets the cone only at 0, or if the path cannot be followed far enough to tell."""
    if not space.basis.shape[1] or _projection_is_interior(space):
        return None
    path = _Path(space)
    for _ in range(MOST_ITERATIONS):
        check()
        before = path.residual
        try:
            if not path.advance():
                return None
        except np.linalg.LinAlgError:
            break
        has_stalled = STALLED * before < path.residual < USEFUL_RESIDUAL
        if path.residual < FINAL_RESIDUAL or has_stalled:
            break
    return _polished(space, path) if path.residual < USEFUL_RESIDUAL else None


def _projection_is_interior(space: Subspace) -> bool:
    """Whether the point of the complement that is nearest to the identity is well inside the cone."""
    X, x = np.eye(space.n), np.ones(space.vectors.shape[1])
    W, w = space.point(space.basis @ (space.basis.T @ space.adjoint(X, x)))
    return bool(np.append(np.linalg.eigvalsh(W), w).max() < 1 / INTERIOR_REACH)


class _Direction(NamedTuple):
    y: np.ndarray
    W: np.ndarray
    w: np.ndarray
    X: np.ndarray
    x: np.ndarray


class _Path:
    """(W, w) is the point of the weights y plus `residual` times the identity. (X, x) nears the complement as fast."""

    def __init__(self, space: Subspace) -> None:
        self.space = space
        self.W, self.X = np.eye(space.n), np.eye(space.n)
        self.w, self.x = np.ones((2, space.vectors.shape[1]))
        self.y = np.zeros(len(space.sides))
        self.residual = 1.0

    def advance(self) -> bool:
        """Take one step. Returns False once the complement is seen to hold an interior point of the cone."""
        space, W, X, w, x = self.space, self.W, self.X, self.w, self.x
        inverse = np.linalg.inv(W)
        H = space.basis.T @ space.gram(X, inverse, x / w) @ space.basis
        values, vectors = np.linalg.eigh(H)
        root = space.basis @ vectors / np.sqrt(np.maximum(values, np.finfo(float).eps * values[-1]))

        predictor = self._direction(root, inverse, 1.0, -X @ W, -x * w)
        reach = _reach(X, predictor.X, x, predictor.x)
        if reach > INTERIOR_REACH and self.residual > USEFUL_RESIDUAL:
            return False
        reach = min(reach, _reach(W, predictor.W, w, predictor.w), 1.0)
        centring = max((1 - reach) ** 2, LEAST_CENTRING)
        target = centring * (np.vdot(W, X) + w @ x) / (len(W) + len(w))
        T = target * np.eye(len(W)) - X @ W - predictor.X @ predictor.W
        move = self._direction(root, inverse, 1 - centring, T, target - x * w - predictor.x * predictor.w)

        step = min(1.0, STEP_SHARE * min(_reach(X, move.X, x, move.x), _reach(W, move.W, w, move.w)))
        self.y = self.y + step * move.y
        self.W, self.X = W + step * move.W, X + step * move.X
        self.w, self.x = w + step * move.w, x + step * move.x
        self.residual *= 1 - step * (1 - centring)
        return True

    def _direction(
        self, root: np.ndarray, inverse: np.ndarray, share: float, T: np.ndarray, t: np.ndarray
    ) -> _Direction:
        """Newton's step that takes a share off both residuals, and moves XW by T and xw by t."""
        X, x, w = self.X, self.x, self.w
        drop = share * self.residual
        right = self.space.adjoint((T + drop * X) @ inverse + share * X, (t + drop * x) / w + share * x)
        dy = root @ (root.T @ right)
        dW, dw = self.space.point(dy)
        dW, dw = dW - drop * np.eye(len(X)), dw - drop
        dX = (T - X @ dW) @ inverse
        return _Direction(dy, dW, dw, (dX + dX.T) / 2, (t - x * dw) / w)


def _reach(M: np.ndarray, dM: np.ndarray, v: np.ndarray, dv: np.ndarray) -> float:
    """The longest step that stays in the cone."""
    fall = -(dv / v).min(initial=0)
    if len(M):
        fall = max(fall, -linalg.eigh(dM, M, eigvals_only=True, subset_by_index=(0, 0), check_finite=False)[0])
    return 1 / fall if fall > 0 else np.inf


def _polished(space: Subspace, path: _Path) -> Intersection | None:
    """The end of the path, moved onto the cone. Where W outweighs X, it stays positive in the limit."""
    rank = int((np.linalg.eigvalsh(path.W - path.X) > 0).sum())
    support, y, nullity = path.w > path.x, path.y, space.n - rank
    if not rank and not support.any():
        return None
    for _ in range(NEWTON_STEPS):
        moved = _newton_step(space, y, path, nullity, support)
        change, y = np.abs(moved - y).max(), moved
        if change < LAST_DIGITS * np.abs(y).max() or not rank:
            break
    W, w = space.point(y)
    values, vectors = np.linalg.eigh(W)
    positive = np.append(values[nullity:], w[support])
    if not np.abs(np.append(values[:nullity], w[~support])).max(initial=0) < POLISHED * positive.min():
        return None
    return Intersection(y, (vectors[:, nullity:] * np.sqrt(values[nullity:])).T, support)


def _newton_step(space: Subspace, y: np.ndarray, path: _Path, nullity: int, support: np.ndarray) -> np.ndarray:
    """Make W vanish on its null space, and then turn that space until it holds a point of the complement.

    The first condition alone fixes the null space only to the square root of the precision.
    """
    W, w = space.point(y)
    values, vectors = np.linalg.eigh(W)
    K = vectors[:, :nullity] @ vectors[:, :nullity].T
    squares, axes = np.linalg.eigh(space.basis.T @ space.gram(K, K, 1.0 * ~support) @ space.basis)
    noise = max(VANISHING_GENERATORS, ROTATION * path.residual)
    vanishing = squares < noise
    firm, loose = space.basis @ axes[:, ~vanishing], space.basis @ axes[:, vanishing]
    y = y - firm @ (firm.T @ space.adjoint(K @ W @ K, w * ~support) / squares[~vanishing])
    if nullity in (0, space.n):
        return y

    inverse = (vectors[:, nullity:] / values[nullity:]) @ vectors[:, nullity:].T
    S = K @ path.X @ K
    turn = inverse @ space.point(y)[0] @ S
    misses = loose.T @ space.adjoint(S - turn - turn.T, path.x * ~support)
    slopes, axes = np.linalg.eigh(2 * loose.T @ space.gram(inverse, S, 0 * w) @ loose)
    turning = slopes > noise * slopes.max(initial=1.0)
    return y + loose @ (axes[:, turning] @ (misses @ axes[:, turning] / slopes[turning]))


def admissible_weights(space: Subspace, found: Intersection) -> np.ndarray:
    """Orthonormal columns that span the weights of all points with no more range and support than the one found."""
    V = linalg.null_space(found.root) if len(found.root) else np.eye(space.n)
    free = space.free_weights
    squares, axes = np.linalg.eigh(free.T @ space.gram(np.eye(space.n), V @ V.T, 1.0 * ~found.support) @ free)
    return free @ axes[:, squares < DEPENDENT_GENERATORS * 10]
