"""The Lagrangian bound that multipliers give for a quadratic program over a box.

The box is scaled to coordinates t in [-1, 1]. Subtracting multiples of valid constraints from the objective leaves a
quadratic form in t. Floating-point linear algebra proposes a constant plus a sum of squares for that form. The
residual is computed exactly and bounded over the box, so rounding can weaken the bound but never invalidate it.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from flint import fmpq, fmpq_mat, fmpz_mat

from copocone.errors import CertificateError
from copocone.exact.box import Range, activity_bounds
from copocone.exact.deduction import Deduction
from copocone.exact.intervals import Quadratic, finite, is_finite
from copocone.exact.rational import binary, nearest, root_above
from copocone.standard.trust_region import AffineSubspace, TrustRegion
from copocone.verifier.fields import Field, check_order, require

ZERO = fmpq(0)
ONE = fmpq(1)
#: A cut is a weight followed by 3, 5 or 7 signed coordinates.
CUT_LENGTHS = (4, 6, 8)
#: The least length assumed for an equation, so that one with no coefficients causes no division by zero.
SMALLEST_LENGTH = 1e-300
#: Floats are rounded to integers of this many bits, which fit in an int64.
INTEGER_BITS = 62
MEMBERS = ("coordinates", "rows", "unit", "diagonal", "cuts", "pairs", "curved", "shift")


def matrix_of(function: Quadratic, n: int) -> fmpq_mat:
    """Return the symmetric F for which the function is (1, x)'F(1, x)."""
    F = fmpq_mat(n + 1, n + 1)
    _add(F, function, ONE)
    return F


def _add(F: fmpq_mat, function: Quadratic, weight: fmpq) -> None:
    """Add a multiple of the function's matrix to F, in place."""
    F[0, 0] += weight * function.constant
    for j, a in function.c.items():
        F[0, j + 1] += weight * a / 2
        F[j + 1, 0] += weight * a / 2
    for i, row in function.Q.items():
        for j, a in row.items():
            F[i + 1, j + 1] += weight * a


class Lagrangian:
    """The bound f >= `value` + |L't|^2, which holds at some optimal point of the case.

    `objective` is the matrix of f in (1, x). The coordinates are t_0 = 1, those that the proof lists, and then any
    other variable that is not fixed. They give (1, x) = Tt, and the rows that the proof uses are Bt = 0.
    """

    def __init__(self, state: Deduction, objective: fmpq_mat, data: Field) -> None:
        self.state = state
        self.data = data.only(*MEMBERS)
        n = len(state.box)
        require(all(map(is_finite, state.box)), f"{data.place}: a variable has no bounds")

        # A coordinate is named by j for variable j, and by n + i for the slack of row i.
        listed = [entry.index(n + len(state.rows)) for entry in data["coordinates"].entries()]
        require(len(set(listed)) == len(listed), f"{data.place} repeats a coordinate")
        unfixed = {j for j, (lower, upper) in enumerate(state.box) if lower != upper}
        names = listed + sorted(unfixed - set(listed))
        self.places = {name: k for k, name in enumerate(names, 1)}
        self.listed = 1 + len(listed)
        order = 1 + len(names)
        check_order(order, data.place)

        self.T = fmpq_mat(n + 1, order)
        self.T[0, 0] = 1
        for j, interval in enumerate(state.box):
            self._add_coordinate(self.T, j + 1, j, interval, ONE)
        self.B = self._equations(order)
        M = self.T.transpose() * self._with_products(objective) * self.T - self._cuts(order)
        self._subtract_diagonal_terms(M)
        try:
            with np.errstate(all="ignore"):
                self.value = self._certified_value(M, data["shift"].nonnegative())
        except (np.linalg.LinAlgError, OverflowError, ValueError):
            raise CertificateError(f"{data.place} has numbers of too wide a range") from None

    def _add_coordinate(self, matrix: fmpq_mat, row: int, name: int, interval: Range, sign: fmpq) -> None:
        """Add a quantity with this range to a row, as its centre plus half its width times its coordinate."""
        lower, upper = finite(interval)
        matrix[row, 0] += sign * (lower + upper) / 2
        if lower != upper:
            require(name in self.places, f"{self.data.place} has no coordinate for the slack of a row")
            matrix[row, self.places[name]] += sign * (upper - lower) / 2

    def _equations(self, order: int) -> fmpq_mat:
        """Return B: each row minus its slack, whose range is what both the row's sides and the box allow."""
        state = self.state
        n = len(state.box)
        rows = [entry.index(len(state.rows)) for entry in self.data["rows"].entries()]
        require(len(set(rows)) == len(rows), f"{self.data.place} repeats a row")
        A = fmpq_mat(len(rows), n + 1)
        slacks = fmpq_mat(len(rows), order)
        for k, i in enumerate(rows):
            for j, a in state.rows[i].items():
                A[k, j + 1] = a
            lower, upper = state.row_ranges[i]
            min_activity, max_activity = finite(activity_bounds(state.rows[i], state.box))
            is_equation = lower is not None and lower == upper
            if not is_equation:
                lower = min_activity if lower is None else max(lower, min_activity)
                upper = max_activity if upper is None else min(upper, max_activity)
            self._add_coordinate(slacks, k, n + i, (lower, upper), ONE)
        return A * self.T - slacks

    def _with_products(self, objective: fmpq_mat) -> fmpq_mat:
        """Return the objective minus the multiples of the complementary pairs and the quadratic rows."""
        state = self.state
        F = fmpq_mat(objective)
        for k, y in self.data["pairs"].sparse(len(state.pairs)).items():
            i, j = state.pairs[k]
            F[i + 1, j + 1] -= y / 2
            F[j + 1, i + 1] -= y / 2
        for k, y in self.data["curved"].sparse(len(state.quadratic_rows)).items():
            function, (lower, upper) = state.quadratic_rows[k]
            side = upper if y < 0 else lower
            if side is None:
                raise CertificateError(f"{self.data.place}: the multiplier of quadratic row {k} has the wrong sign")
            _add(F, function, -y)
            F[0, 0] += y * side
        return F

    def _cuts(self, order: int) -> fmpq_mat:
        """Return the weighted sum of the cuts, as a matrix in t.

        For an odd number m of signed coordinates in [-1, 1], the sum of their pairwise products is at least
        -(m - 1) / 2. For m = 3 this is a triangle inequality.
        """
        coefficients = [0] * order**2
        for k, cut in enumerate(self.data["cuts"].items()):
            if not _is_valid_cut(cut, self.listed):
                wanted = "a weight and 3, 5 or 7 different signed coordinates"
                raise CertificateError(f"{self.data.place}.cuts[{k}] is no valid cut: it must be {wanted}")
            weight = cut[0]
            coefficients[0] += weight * (len(cut) // 2 - 1)
            for a, b in combinations(cut[1:], 2):
                coefficients[(abs(a) - 1) * order + abs(b) - 1] += weight if a * b > 0 else -weight
        unsymmetric = fmpz_mat(order, order, coefficients)
        return fmpq_mat(unsymmetric + unsymmetric.transpose()) * (self.data["unit"].nonnegative() / 2)

    def _subtract_diagonal_terms(self, M: fmpq_mat) -> None:
        """Subtract a multiple of each 1 - t^2 from M. It may be negative if some optimal point has t^2 = 1."""
        state = self.state
        unit = self.data["unit"].nonnegative()
        entries = self.data["diagonal"].entries(self.listed - 1)
        for (name, k), entry in zip(self.places.items(), entries, strict=False):
            weight = unit * entry.number()
            if weight < 0:
                is_two_valued = name < len(state.box) and state.is_two_valued(name)
                require(is_two_valued, f"{entry.place} is negative, but its variable may lie between its bounds")
            M[k, k] += weight
            M[0, 0] -= weight

    def _certified_value(self, M: fmpq_mat, shift: fmpq) -> fmpq:
        """Return a lower bound on t'Mt - |L't|^2 over the box with Bt = 0, and set L.

        Write M + shift * sum(t^2 - 1) = value + LL' + B'K + K'B + R. On the box, t'Rt >= -sum |R_ij|.
        """
        order = M.nrows()
        listed = self.listed
        floats = _floats(M)[:listed, :listed]
        B = _floats(self.B)[:, :listed]
        # Dividing by the largest entry first keeps the norm from overflowing.
        largest = np.abs(B[:, 1:]).max(axis=1, initial=SMALLEST_LENGTH)
        self._lengths = largest * np.maximum(np.linalg.norm(B[:, 1:] / largest[:, None], axis=1), 1)
        self._shift = nearest(shift)
        self._trust_region = TrustRegion(floats, AffineSubspace(B / self._lengths[:, None]))
        L = self._trust_region.factor(self._shift)
        self.L = _exact(L, order, L.shape[1])

        for k in range(1, listed):
            M[k, k] += shift
            M[0, 0] -= shift
        value = binary(self._trust_region.value(self._shift))
        M[0, 0] -= value
        R = M - self.L * self.L.transpose()
        if len(B):
            K = self._trust_region.subspace.mixed(_floats(R)[:listed, :listed])
            product = self.B.transpose() * self._unscaled_multipliers(K, order)
            R -= product + product.transpose()
        return value - sum(map(abs, R.entries()), ZERO)

    def _unscaled_multipliers(self, K: np.ndarray, width: int) -> fmpq_mat:
        """Return exact multipliers of B, given those of B with its rows scaled to length 1."""
        scales = fmpq_mat(len(K), len(K))
        for k, length in enumerate(self._lengths.tolist()):
            scales[k, k] = binary(1 / length)
        return scales * _exact(K, len(K), width)

    def ranges(self, cutoff: fmpq) -> Sequence[Range]:
        """Return a range for each variable that holds where f <= cutoff, and so |L't|^2 <= cutoff - value."""
        try:
            with np.errstate(all="ignore"):
                centre, A, E = self._ellipsoid()
        except (OverflowError, ValueError):
            raise CertificateError(f"{self.data.place} has numbers of too wide a range") from None
        gap = max(cutoff - self.value, ZERO)
        box = list(self.state.box)
        axes = A.tolist()
        residuals = E.tolist()
        for j, k in self.places.items():
            if j >= len(box):  # The slack of a row.
                continue
            squared_length = sum((a * a for a in axes[k]), ZERO)
            radius = root_above(gap * squared_length) + sum(map(abs, residuals[k]), ZERO)
            midpoint = self.T[j + 1, 0]
            half_width = self.T[j + 1, k]
            box[j] = midpoint + half_width * (centre[k, 0] - radius), midpoint + half_width * (centre[k, 0] + radius)
        return box

    def _ellipsoid(self) -> tuple[fmpq_mat, fmpq_mat, fmpq_mat]:
        """Return a centre, A and a small residual E, such that t = centre + AL't + Et exactly wherever Bt = 0."""
        order = self.T.ncols()
        subspace = self._trust_region.subspace
        float_centre, float_axes = self._trust_region.ellipsoid(self._shift)
        A = _exact(float_axes, order, float_axes.shape[1])
        centre = _exact(float_centre[:, None], order, 1)
        E = -A * self.L.transpose()
        for k in range(order):
            E[k, k] += 1
            E[k, 0] -= centre[k, 0]
        if len(subspace.B):
            G = _floats(E)[: self.listed, : self.listed] @ subspace.inverse
            E -= self._unscaled_multipliers(G.T, order).transpose() * self.B
        return centre, A, E


def _is_valid_cut(cut: object, last: int) -> bool:
    """Whether a cut is a nonnegative weight and distinct signed coordinates, which count from 1 to `last`."""
    if not isinstance(cut, list) or len(cut) not in CUT_LENGTHS:
        return False
    if not all(type(entry) is int for entry in cut):
        return False
    coordinates = {abs(a) for a in cut[1:]}
    are_distinct = len(coordinates) == len(cut) - 1
    are_in_range = 0 not in coordinates and max(coordinates) <= last
    return cut[0] >= 0 and are_distinct and are_in_range


def _floats(M: fmpq_mat) -> np.ndarray:
    numerators, denominator = M.numer_denom()
    divisor = int(denominator)
    return np.array([int(entry) / divisor for entry in numerators.entries()], dtype=float).reshape(M.nrows(), M.ncols())


def _exact(floats: np.ndarray, rows: int, columns: int) -> fmpq_mat:
    """Return the floats rounded to fractions with one denominator, padded with zeros to this shape."""
    if not np.isfinite(floats).all():
        raise ValueError
    exponent = INTEGER_BITS - int(np.frexp(np.abs(floats).max(initial=0))[1])
    whole = np.zeros((rows, columns), dtype=np.int64)
    whole[: floats.shape[0], : floats.shape[1]] = np.rint(np.ldexp(floats, exponent))
    return fmpq_mat(fmpz_mat(rows, columns, whole.ravel().tolist())) * fmpq(2) ** -exponent
