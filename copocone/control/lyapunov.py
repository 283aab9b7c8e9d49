"""Piecewise quadratic Lyapunov functions for systems that are linear on polyhedral cones."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from copocone.contract import registry
from copocone.contract.approximation import ConeApproximation
from copocone.contract.blocks import triangle
from copocone.control import partition
from copocone.control.positivity import Claim, checked_rows, confirmed, strongest
from copocone.errors import InputError, SolverError, shape_text
from copocone.model import Cone
from copocone.runtime import arguments
from copocone.runtime.clock import Clock, OutOfTime
from copocone.sos import lmi
from copocone.sos.systems import named_items

# Each inequality must hold by this much on scaled data, a hundred times what the faces are uncertain by.
STRICT_MARGIN = 100 * partition.THIN


@dataclass(frozen=True, eq=False)
class Lyapunov:
    """A piecewise quadratic Lyapunov function V, the result of `piecewise_lyapunov`. Its truth value is `proved`.

    V is continuous and positive. Call it on a point, or on an array of points along the last axis, for its values.
    Without a proof, that raises `InputError`.

    Attributes
    ----------
    proved : bool
        Whether the origin is proved to be exponentially stable.
    cones : tuple of ndarray
        The cones, as they were given.
    matrices : ndarray or None
        V(x) is `x @ matrices[k] @ x` on `cones[k]`. None without a proof.
    rate : float
        dV/dt <= -rate V on every trajectory. The rate is proved, but not maximised.
    """

    proved: bool
    cones: tuple[np.ndarray, ...]
    matrices: np.ndarray | None = None
    rate: float = 0.0

    def __call__(self, x: Any) -> Any:
        if self.matrices is None:
            raise InputError("no proof was found, so there is no function to evaluate: look at `proved` first")
        x = arguments.real_array(x, "x")
        n = self.matrices.shape[1]
        if x.shape[-1:] != (n,):
            raise InputError(f"x is {shape_text(x.shape)}, but its last axis must have length {n}")
        depths = [(x @ partition.unit_rows(rows).T).min(axis=-1, initial=math.inf) for rows in self.cones]
        values = np.einsum("...i,...ij,...j->...", x, self.matrices[np.argmax(depths, axis=0)], x)
        return values if x.ndim > 1 else float(values)

    def __bool__(self) -> bool:
        return self.proved

    def __repr__(self) -> str:
        if not self.proved:
            return "<Lyapunov: no proof found>"
        return f"<Lyapunov: exponentially stable, with dV/dt <= -{self.rate:.3g} V>"


def piecewise_lyapunov(
    systems: Any, cones: Any, inner: Cone = "P+N", r: int = 0, *, time_limit: float | None = None
) -> Lyapunov:
    """Return a Lyapunov function, if one is found, for a system that is linear on each of several polyhedral cones.

    The system is dx/dt = `systems[k] @ x` wherever `cones[k] @ x >= 0`. Where cones meet or overlap, the velocity may
    be any convex combination of theirs, so the proof includes sliding motion.

    Parameters
    ----------
    systems : sequence of (n, n) array_like
        The matrix of the dynamics on each cone.
    cones : sequence of array_like
        The inequalities of each cone, one in each row. The cones must cover the space. A cone with no rows is the whole
        space.
    inner : str or ConeApproximation
        A [cone](cones.md) inside the copositive cone.
    r : int
        Its level, if it is given by name.
    time_limit : float, optional
        Seconds, after which the result has no proof.

    Returns
    -------
    Lyapunov
        The function and its rate of decay, if a proof was found.

    Raises
    ------
    InputError
        If shapes do not agree, or the cones do not cover the space. The message then gives a point that they miss.
    TooLargeError
        If the problem is past a [limit](limits.md).

    Examples
    --------
    >>> import copocone as cc
    >>> V = cc.control.piecewise_lyapunov([[[-1, 1], [0, -1]]], [[]])
    >>> V.proved, V([1, 2]) > 0
    (True, True)
    """
    cone = registry.resolve(inner, r, "inner", "inner")
    clock = Clock.after(time_limit)
    matrices = named_items(systems, "systems")
    regions = named_items(cones, "cones")
    if not matrices or len(matrices) != len(regions):
        raise InputError(f"systems has {len(matrices)} items and cones {len(regions)}, but each system needs a cone")
    like = ("systems[0]", arguments.square_matrix(matrices[0][1], "systems[0]").shape[0])
    A = np.array([arguments.dense_matrix(value, name, like) for name, value in matrices])
    given = tuple(checked_rows(value, name, like) for name, value in regions)
    rows = [partition.unit_rows(region) for region in given]
    lmi.check_fits("the search for a Lyapunov function", A.size // 2, 2 * A.size)
    try:
        if (x := partition.uncovered_point(rows, clock)) is not None:
            where = f": none holds x = {(x / np.abs(x).max()).round(12).tolist()}" if x.any() else ""
            raise InputError(f"cones must cover the whole space{where}")
        search = _Search(A, rows, list(partition.shared_faces(rows, clock)))
    except (OutOfTime, SolverError):
        return Lyapunov(False, given)
    for v, multipliers in strongest(search.claims, cone, clock, 1.0):
        if (rate := search.rate(v, multipliers, cone)) > 0:
            return Lyapunov(True, given, search.matrices(v), rate)
    return Lyapunov(False, given)


class _Search:
    """The claims that make V a Lyapunov function, in a vector v: first V's coordinates, then the faces' multipliers.

    At almost every time that a trajectory spends on a face, its velocity f has N'f = 0 for the face's normals N.
    So dV/dt = 2 x'(P + WN')f for any W, and it is enough that this is negative for each cone's own f. Where
    trajectories cross the face, a large W makes it so.
    """

    def __init__(self, A: np.ndarray, cones: list[np.ndarray], faces: list[partition.Face]) -> None:
        self.n = n = A.shape[1]
        # A change of speed in one cone changes no path, nor the directions in which a path can slide.
        speeds = [lmi.scale_of(matrix) for matrix in A]
        A = A / np.reshape(speeds, (-1, 1, 1))
        I = np.eye(n)
        self.pieces = _continuous_functions(len(A), n, faces)
        starts = np.cumsum([self.pieces.shape[2], *(face.span.shape[1] * face.normals.shape[1] for face in faces)])
        self.length = int(starts[-1])
        self.claims = [self._claim(rows, (0, piece)) for rows, piece in zip(cones, self.pieces, strict=True)]
        #: For each claim of decrease, the factor that takes its margin back to the user's time.
        self.speeds = list(speeds)
        for rows, piece, matrix in zip(cones, self.pieces, A, strict=True):
            self.claims.append(self._claim(rows, (0, -2 * np.kron(I, matrix.T) @ piece)))
        for face, start in zip(faces, starts, strict=False):
            for k in face.members:
                velocity = A[k] @ face.span
                own = -2 * np.kron(face.span.T, velocity.T) @ self.pieces[face.members[0]]
                across = -2 * np.kron(np.eye(face.span.shape[1]), velocity.T @ face.normals)
                self.claims.append(self._claim(face.rows, (0, own), (start, across)))
                self.speeds.append(speeds[k])

    def _claim(self, rows: np.ndarray, *parts: tuple[int, np.ndarray]) -> Claim:
        """The claim for the symmetric part of a matrix. Each part acts on v from its own starting place."""
        order = rows.shape[1]
        matrix = np.zeros((order, order, self.length))
        for start, part in parts:
            matrix[:, :, start : start + part.shape[1]] = part.reshape(order, order, part.shape[1])
        matrix = (matrix + matrix.transpose(1, 0, 2)) / 2
        return Claim(lmi.Affine(sparse.csr_array(matrix.reshape(order * order, -1))), rows)

    def matrices(self, v: np.ndarray) -> np.ndarray:
        return (self.pieces @ v[: self.pieces.shape[2]]).reshape(-1, self.n, self.n)

    def rate(self, v: np.ndarray, multipliers: list[np.ndarray], cone: ConeApproximation) -> float:
        """The rate of decay that v really proves, or 0."""
        margins = []
        for claim, C in zip(self.claims, multipliers, strict=True):
            form = (claim.form.matrix @ v).reshape(claim.rows.shape[1], -1)
            doubt = STRICT_MARGIN * max(1.0, np.abs(v).max(), np.abs(C).max(initial=0))
            margins.append(confirmed(form, claim.rows, C, cone)[0] - doubt)
            if not margins[-1] > 0:
                return 0.0
        largest = max(-lmi.least_eigenvalue(-P) for P in self.matrices(v))
        return float(min(np.multiply(margins[len(self.pieces) :], self.speeds)) / largest)


def _continuous_functions(count: int, n: int, faces: list[partition.Face]) -> np.ndarray:
    """A basis of the piecewise quadratic functions that agree on every face, indexed by cone, entry and function."""
    unpacking = triangle(n).unpacking.toarray()
    pick = np.eye(count)
    jumps = np.zeros((1, count * unpacking.shape[1]))
    for face in faces:
        first, *others = face.members
        on_face = np.kron(face.span.T, face.span.T) @ unpacking
        jumps = np.vstack([jumps, np.kron(pick[others] - pick[first], on_face)])
        if len(jumps) > 2 * jumps.shape[1]:
            jumps = scipy.linalg.qr(jumps, mode="economic")[1]
    basis = scipy.linalg.null_space(jumps, partition.THIN / 100)
    return unpacking @ basis.reshape(count, unpacking.shape[1], -1)
