"""The constraints of a general program, in fractions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import fmpq

from copocone.exact.faces import product
from copocone.verifier.fields import Field, check_order, require
from copocone.verifier.matrices import filled
from copocone.verifier.work import check_bits, check_steps, longest

#: The cones of vectors, each with the least length of its vector.
VECTOR_CONES = {"zero": 0, "nonnegative": 0, "lorentz": 1, "rotated": 2}
MATRIX_CONES = ("semidefinite", "copositive", "completely-positive")


@dataclass(frozen=True, eq=False)
class ExactDomain:
    """The x with Gx >= 0, Hx = 0, and Rx in the Lorentz cone for each R in `lorentz`."""

    G: np.ndarray
    H: np.ndarray
    lorentz: list[np.ndarray]

    @staticmethod
    def read(data: Field, n: int) -> ExactDomain:
        lorentz = [R.rows(n) for R in data.only("G", "H", "lorentz")["lorentz"].entries()]
        require(all(len(R) for R in lorentz), f"{data.place}.lorentz has a matrix with no rows")
        return ExactDomain(data["G"].rows(n), data["H"].rows(n), lorentz)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Return for each row of `points` whether it is in the domain."""
        height = len(self.G) + len(self.H) + sum(map(len, self.lorentz))
        check_steps(points.size * height, "the test of a domain's points")
        inside = np.ones(len(points), dtype=bool)
        for k, point in enumerate(points):
            meets_rows = (_times(self.G, point) >= 0).all() and not _times(self.H, point).any()
            inside[k] = meets_rows and all(is_in_lorentz_cone(_times(R, point)) for R in self.lorentz)
        return inside


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return product(matrix, vector[:, None])[:, 0]


def is_in_lorentz_cone(v: np.ndarray) -> bool:
    return bool(v[0] >= 0 and v[0] ** 2 >= squared_length(v[1:]))


def squared_length(v: np.ndarray) -> fmpq:
    return sum(v * v, fmpq(0))


@dataclass(frozen=True, eq=False)
class Constraint:
    """Ax + b lies in the cone. For a cone of matrices, the rows are the upper triangle, row by row."""

    cone: str
    A: list[dict[int, fmpq]]
    b: np.ndarray
    domain: ExactDomain | None

    @staticmethod
    def read(data: Field, variables: int) -> Constraint:
        cone = data.only("cone", "A", "b", "domain")["cone"].choice(*VECTOR_CONES, *MATRIX_CONES)
        b = data["b"].vector()
        A = [row.sparse(variables) for row in data["A"].entries(len(b))]
        n = _order_of(len(b))
        if cone in MATRIX_CONES:
            require(n and n * (n + 1) == 2 * len(b), f"{data.place} has {len(b)} rows, which are no upper triangle")
            check_order(n, data.place)
        else:
            require(len(b) >= VECTOR_CONES[cone], f"{data.place} has too few rows for its cone")
        if not data["domain"]:
            return Constraint(cone, A, b, None)
        require(
            cone in ("copositive", "completely-positive"), f"{data.place} has a domain, which its cone does not take"
        )
        return Constraint(cone, A, b, ExactDomain.read(data["domain"], n))

    @property
    def n(self) -> int:
        """The order of the matrix."""
        return _order_of(len(self.b))

    @cached_property
    def multiplicities(self) -> list[int]:
        """How often each row counts in an inner product: twice for an entry off a matrix's diagonal."""
        if self.cone not in MATRIX_CONES:
            return [1] * len(self.b)
        i, j = np.triu_indices(self.n)
        return np.where(i == j, 1, 2).tolist()

    @cached_property
    def zero_diagonal(self) -> np.ndarray:
        """Which entries on the diagonal of the matrix are 0 for every x."""
        i, j = np.triu_indices(self.n)
        return np.array([not self.b[row] and not any(self.A[row].values()) for row in np.flatnonzero(i == j)])

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return Ax + b."""
        check_bits(sum(longest(x[j] for j in row) for row in self.A), "the value of a constraint")
        values = [sum((a * x[j] for j, a in row.items()), side) for row, side in zip(self.A, self.b, strict=True)]
        return np.array(values, dtype=object)

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """Return the symmetric matrix with this upper triangle."""
        M = filled(self.n, 0)
        i, j = np.triu_indices(self.n)
        M[i, j] = M[j, i] = values
        return M


def _order_of(entries: int) -> int:
    return math.isqrt(2 * entries)
