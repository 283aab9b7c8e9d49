"""The bound that multipliers give on a box. Floats suggest a sum of squares, and what it leaves is priced exactly."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from flint import fmpq, fmpq_mat, fmpz_mat

from copocone.errors import CertificateError
from copocone.exact.box import Range, extremes
from copocone.exact.deduction import Deduction
from copocone.exact.intervals import Quadratic, finite, is_finite
from copocone.exact.rational import binary, nearest, root_above
from copocone.standard.trust_region import AffineSubspace, TrustRegion
from copocone.verifier.fields import Field, check_order, require

ZERO, ONE = fmpq(0), fmpq(1)
MEMBERS = ("coordinates", "rows", "unit", "diagonal", "cuts", "pairs", "curved", "shift")


def matrix_of(function: Quadratic, n: int) -> fmpq_mat:
    """The function as a form in (1, x)."""
    F = fmpq_mat(n + 1, n + 1)
    _add(F, function, ONE)
    return F


def _add(F: fmpq_mat, function: Quadratic, weight: fmpq) -> None:
    F[0, 0] += weight * function.constant
    for j, a in function.c.items():
        F[0, j + 1] += weight * a / 2
        F[j + 1, 0] += weight * a / 2
    for i, row in function.Q.items():
        for j, a in row.items():
            F[i + 1, j + 1] += weight * a


class Lagrangian:
    """Some best point of the case has f >= `value` + |L't|^2. `objective` is f as a form in (1, x).

    The coordinates are t_0 = 1, those that the proof lists, and then any other variable that is not fixed.
    """

    def __init__(self, state: Deduction, objective: fmpq_mat, data: Field) -> None:
        self.state, self.data, n = state, data.only(*MEMBERS), len(state.box)
        require(all(map(is_finite, state.box)), f"{data.place}: a variable has no bounds")
        listed = [entry.index(n + len(state.rows)) for entry in data["coordinates"].entries()]
        require(len(set(listed)) == len(listed), f"{data.place} repeats a coordinate")
        names = listed + sorted({j for j, (lower, upper) in enumerate(state.box) if lower != upper} - set(listed))
        self.places, self.listed = {name: k for k, name in enumerate(names, 1)}, 1 + len(listed)
        check_order(order := 1 + len(names), data.place)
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
        """Each row less its slack, whose range is what both the row's ends and the box allow."""
        state, n = self.state, len(self.state.box)
        rows = [entry.index(len(state.rows)) for entry in self.data["rows"].entries()]
        require(len(set(rows)) == len(rows), f"{self.data.place} repeats a row")
        A, slacks = fmpq_mat(len(rows), n + 1), fmpq_mat(len(rows), order)
        for k, i in enumerate(rows):
            for j, a in state.rows[i].items():
                A[k, j + 1] = a
            (lower, upper), (least, most) = state.row_ranges[i], finite(extremes(state.rows[i], state.box))
            if lower is None or lower != upper:
                lower, upper = (
                    least if lower is None else max(lower, least),
                    most if upper is None else min(upper, most),
                )
            self._add_coordinate(slacks, k, n + i, (lower, upper), ONE)
        return A * self.T - slacks

    def _with_products(self, objective: fmpq_mat) -> fmpq_mat:
        state, F = self.state, fmpq_mat(objective)
        for k, y in self.data["pairs"].sparse(len(state.pairs)).items():
            i, j = state.pairs[k]
            F[i + 1, j + 1] -= y / 2
            F[j + 1, i + 1] -= y / 2
        for k, y in self.data["curved"].sparse(len(state.quadratic_rows)).items():
            function, interval = state.quadratic_rows[k]
            if (side := interval[y < 0]) is None:
                raise CertificateError(f"{self.data.place}: the multiplier of quadratic row {k} has the wrong sign")
            _add(F, function, -y)
            F[0, 0] += y * side
        return F

    def _cuts(self, order: int) -> fmpq_mat:
        doubled, last = [0] * order**2, self.listed
        for k, cut in enumerate(self.data["cuts"].items()):
            whole = isinstance(cut, list) and all(type(entry) is int for entry in cut)
            valid = whole and len(cut) in (4, 6, 8) and cut[0] >= 0 and all(0 < abs(a) <= last for a in cut[1:])
            if not valid or len({abs(a) for a in cut[1:]}) < len(cut) - 1:
                wanted = "a weight and 3, 5 or 7 different signed coordinates"
                raise CertificateError(f"{self.data.place}.cuts[{k}] is no valid cut: it must be {wanted}")
            doubled[0] += cut[0] * (len(cut) // 2 - 1)
            for a, b in combinations(cut[1:], 2):
                doubled[(abs(a) - 1) * order + abs(b) - 1] += cut[0] if a * b > 0 else -cut[0]
        half = fmpz_mat(order, order, doubled)
        return fmpq_mat(half + half.transpose()) * (self.data["unit"].nonnegative() / 2)

    def _subtract_diagonal_terms(self, M: fmpq_mat) -> None:
        """Take off each multiple of 1 - t^2. It may be negative where some best point has t^2 = 1."""
        state, unit = self.state, self.data["unit"].nonnegative()
        for (name, k), entry in zip(self.places.items(), self.data["diagonal"].entries(self.listed - 1), strict=False):
            weight = unit * entry.number()
            two_valued = weight >= 0 or (name < len(state.box) and state.is_two_valued(name))
            require(two_valued, f"{entry.place} is negative, but its variable may lie between its ends")
            M[k, k] += weight
            M[0, 0] -= weight

    def _certified_value(self, M: fmpq_mat, shift: fmpq) -> fmpq:
        """M + shift * sum(t^2 - 1) = value + LL' + B'K + K'B + R, and t'Rt is at least minus R's entries in size."""
        order, listed = M.nrows(), self.listed
        floats, B = _floats(M)[:listed, :listed], _floats(self.B)[:, :listed]
        largest = np.abs(B[:, 1:]).max(axis=1, initial=1e-300)
        self._lengths = largest * np.maximum(np.linalg.norm(B[:, 1:] / largest[:, None], axis=1), 1)
        self._shift, self._trust_region = (
            nearest(shift),
            TrustRegion(floats, AffineSubspace(B / self._lengths[:, None])),
        )
        L = self._trust_region.factor(self._shift)
        self.L = _exact(L, order, L.shape[1])
        for k in range(1, listed):
            M[k, k] += shift
            M[0, 0] -= shift
        value = binary(self._trust_region.value(self._shift))
        M[0, 0] -= value
        R = M - self.L * self.L.transpose()
        if len(B):
            product = self.B.transpose() * self._unscaled_multipliers(
                self._trust_region.subspace.mixed(_floats(R)[:listed, :listed]), order
            )
            R -= product + product.transpose()
        return value - sum(map(abs, R.entries()), ZERO)

    def _unscaled_multipliers(self, K: np.ndarray, width: int) -> fmpq_mat:
        """Multipliers of the equations at length 1, as those of the equations themselves."""
        scales = fmpq_mat(len(K), len(K))
        for k, length in enumerate(self._lengths.tolist()):
            scales[k, k] = binary(1 / length)
        return scales * _exact(K, len(K), width)

    def ranges(self, cutoff: fmpq) -> Sequence[Range]:
        """Where each variable is if f <= cutoff, since t = centre + A L't + G Bt + E t."""
        order, listed, subspace = self.T.ncols(), self.listed, self._trust_region.subspace
        try:
            with np.errstate(all="ignore"):
                centre, floats = self._trust_region.ellipsoid(self._shift)
                A, centres = _exact(floats, order, floats.shape[1]), _exact(centre[:, None], order, 1)
                E = -A * self.L.transpose()
                for k in range(order):
                    E[k, k] += 1
                    E[k, 0] -= centres[k, 0]
                if len(subspace.B):
                    E -= (
                        self._unscaled_multipliers(
                            (_floats(E)[:listed, :listed] @ subspace.inverse).T, order
                        ).transpose()
                        * self.B
                    )
        except (OverflowError, ValueError):
            raise CertificateError(f"{self.data.place} has numbers of too wide a range") from None
        room, found, rows, rests = max(cutoff - self.value, ZERO), list(self.state.box), A.tolist(), E.tolist()
        for j, k in ((j, k) for j, k in self.places.items() if j < len(found)):
            radius = root_above(room * sum((a * a for a in rows[k]), ZERO)) + sum(map(abs, rests[k]), ZERO)
            middle, half = self.T[j + 1, 0], self.T[j + 1, k]
            found[j] = middle + half * (centres[k, 0] - radius), middle + half * (centres[k, 0] + radius)
        return found


def _floats(M: fmpq_mat) -> np.ndarray:
    numerators, denominator = M.numer_denom()
    divisor = int(denominator)
    return np.array([int(entry) / divisor for entry in numerators.entries()], dtype=float).reshape(M.nrows(), M.ncols())


def _exact(floats: np.ndarray, rows: int, columns: int) -> fmpq_mat:
    """Fractions with one denominator next to the floats, filled up with zeros."""
    if not np.isfinite(floats).all():
        raise ValueError
    exponent = 62 - int(np.frexp(np.abs(floats).max(initial=0))[1])
    whole = np.zeros((rows, columns), dtype=np.int64)
    whole[: floats.shape[0], : floats.shape[1]] = np.rint(np.ldexp(floats, exponent))
    return fmpq_mat(fmpz_mat(rows, columns, whole.ravel().tolist())) * fmpq(2) ** -exponent
