"""Finding the quadratic program behind a standard form, from its face.

Every feasible X is a sum of xx' with x >= 0 on the face: Bx = 0, and x_i x_j = 0 for each zero. Suppose that one
equation (l'x)^2 = 1, and x_j^2 = s_j x_j l'x for some variables, imply all the constraints there. Then the form is the
program min x'Cx over l'x = 1 with those equations, pairs and two-valued variables. Burer's reformulation (2009) is the
case l = e_0. The test works on random matrices of the face, so it is blind to units, order and mixed equations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from flint import fmpq
from scipy import linalg, sparse

from copocone.exact.rational import approximately, exactly, simplest, whole_multiples
from copocone.runtime.clock import Clock
from copocone.standard.faces import Face
from copocone.standard.form import StandardForm
from copocone.standard.quadratic_program import QuadraticProgram

# A relation between the samples holds if it is missed by at most this share of their size.
SAMPLE_ERROR = 1e-8
# The samples outnumber the unknowns that they are to fix by this many.
SPARE_SAMPLES = 8
# The test is cubic in the zeros, and holds its samples dense.
MOST_ZEROS = 5000
MOST_SAMPLE_ENTRIES = 6e7
NEWTON_STEPS = 40
# A coefficient this near to a fraction with at most this denominator is that fraction.
COEFFICIENT_ERROR = 1e-10
LARGEST_DENOMINATOR = 10**4
# Floats hold the integers up to this size as the decimals that they are.
LARGEST_WHOLE = 10**15


@dataclass(frozen=True, eq=False)
class Detected:
    """X = weight * vv' is feasible for v = steps * x, where x is feasible in `program`, and so normaliser'v = 1.

    The program's objective is v'Cv. It is `whole` if no other X is better than the best of those.
    """

    program: QuadraticProgram
    steps: np.ndarray
    normaliser: np.ndarray
    weight: float
    whole: bool


def detected(form: StandardForm, face: Face | None, clock: Clock) -> Detected | None:
    """The quadratic program of a scaled standard form, if it has one."""
    anchor = _anchor(form)
    if face is None and anchor is None:
        return None
    face = face or Face(np.zeros((0, form.n)), np.zeros((form.n, form.n), dtype=bool), np.zeros(form.m, dtype=bool))
    linear = _linear_rows(form, face, anchor)
    if (samples := _Samples.of(form, face, linear)) is None:
        return None
    clock.check()
    if (normaliser := samples.normaliser(clock)) is None:
        return None
    steps, is_binary = samples.two_valued(normaliser)
    equations = np.count_nonzero(linear & (form.signs == 0))
    if samples.rank > 1 + samples.rank_of_binaries(normaliser, steps, is_binary) + equations:
        return None
    return _detected(form, face, normaliser, steps, is_binary, linear, anchor)


def _anchor(form: StandardForm) -> int | None:
    """The variable of an equation X_jj = d > 0, if there is one."""
    rows = np.flatnonzero((np.diff(form.A.indptr) == 1) & (form.signs == 0) & (form.b * form.diagonals.sum(axis=1) > 0))
    return int(form.A.indices[form.A.indptr[rows[0]]]) // form.n if len(rows) else None


def _linear_rows(form: StandardForm, face: Face, anchor: int | None) -> np.ndarray:
    """The constraints on the anchor's column alone that come without their squares. They are linear in x."""
    if anchor is None:
        return np.zeros(form.m, dtype=bool)
    i, j = np.divmod(form.A.indices, form.n)
    owners = np.repeat(np.arange(form.m), np.diff(form.A.indptr))
    elsewhere = np.bincount(owners, (i != anchor) & (j != anchor), minlength=form.m)
    return (elsewhere == 0) & (np.diff(form.A.indptr) > 1) & ~face.implied


@dataclass(frozen=True, eq=False)
class _Samples:
    """Random matrices on the face: `free` ones, and `feasible` ones that meet the equations, which have this rank."""

    face: Face
    free: np.ndarray
    feasible: np.ndarray
    rank: int

    @staticmethod
    def of(form: StandardForm, face: Face, linear: np.ndarray) -> _Samples | None:
        n, order = form.n, face.basis.shape[1]
        rows = np.flatnonzero(~face.implied)
        equations = rows[form.signs[rows] == 0]
        # A program has one equation for its scale, and at most one more for each variable.
        if not order or not form.b[equations].any() or (form.signs[rows] != 0)[~linear[rows]].any():
            return None
        count = min(len(equations), 2 * n) + order + SPARE_SAMPLES
        if count * n * n > MOST_SAMPLE_ENTRIES or np.count_nonzero(face.open_zeros) > 2 * MOST_ZEROS:
            return None
        free = _on_face(face, count)
        matrices = form.A[equations]
        lengths = np.sqrt(matrices.multiply(matrices).sum(axis=1))
        values = matrices @ free.reshape(count, -1).T / lengths[:, None]
        left, sizes, right = np.linalg.svd(values)
        rank = int((sizes > SAMPLE_ERROR).sum())
        if not 0 < rank <= n + 1 + np.count_nonzero(linear):
            return None
        # One solution of the equations, and steps of its own length along their null space.
        sides = form.b[equations] / lengths
        centre = right[:rank].T @ (sides @ left[:, :rank] / sizes[:rank])
        mixes = centre + np.linalg.norm(centre) * right[rank:]
        return _Samples(face, free, np.tensordot(mixes, free, 1), rank)

    def normaliser(self, clock: Clock) -> np.ndarray | None:
        """An l with l'Xl = 1 on every feasible sample: a unit vector, or by Newton's method from a positive one."""
        diagonals = np.diagonal(self.feasible, axis1=1, axis2=2)
        scale = np.abs(self.feasible).max()
        is_constant = (np.ptp(diagonals, axis=0) < SAMPLE_ERROR * scale) & (diagonals[0] > SAMPLE_ERROR**0.5 * scale)
        if is_constant.any():
            j = int(is_constant.argmax())
            return np.eye(1, diagonals.shape[1], j)[0] / np.sqrt(diagonals[0, j])
        V = self.face.basis
        matrices = V.T @ self.feasible @ V
        for start in self._positive_starts():
            found = _unit_form(matrices, V.T @ start, clock)
            if found is not None:
                return V @ found
        return None

    def _positive_starts(self) -> list[np.ndarray]:
        """The ones, and the sizes of the coefficients in the normals, which know the units of the variables."""
        N = self.face.complement
        sizes = np.sqrt((N**2).sum(axis=1))
        return [start for start in (sizes, np.ones(len(sizes))) if start.any()]

    def two_valued(self, normaliser: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The s_j with X_jj = s_j (Xl)_j on every feasible sample, or 1, and the variables that have one."""
        diagonals = np.diagonal(self.feasible, axis1=1, axis2=2)
        means = self.feasible @ normaliser
        lengths = np.linalg.norm(means, axis=0)
        varies = np.ptp(means, axis=0) > SAMPLE_ERROR * lengths.max()
        steps = (diagonals * means).sum(axis=0) / np.where(varies, lengths, 1) ** 2
        misses = np.linalg.norm(diagonals - steps * means, axis=0)
        is_binary = varies & (steps > 0) & (misses <= SAMPLE_ERROR * np.linalg.norm(diagonals, axis=0))
        return np.where(is_binary, steps, 1.0), is_binary

    def rank_of_binaries(self, normaliser: np.ndarray, steps: np.ndarray, is_binary: np.ndarray) -> int:
        """How many independent equations the two-valued variables add to the face."""
        values = np.diagonal(self.free, axis1=1, axis2=2) - steps * (self.free @ normaliser)
        sizes = np.linalg.svd(values[:, is_binary], compute_uv=False)
        return int((sizes > SAMPLE_ERROR**0.5 * np.abs(self.free).max()).sum())


def _on_face(face: Face, count: int) -> np.ndarray:
    """Random symmetric matrices with BX = 0 that vanish on the zeros."""
    V = face.basis
    R = np.random.default_rng(0).normal(size=(count, V.shape[1], V.shape[1]))
    X = V @ (R + R.mT) @ V.T
    i, j = np.nonzero(np.triu(face.open_zeros))
    if not len(i):
        return X
    K = V @ V.T
    gram = K[np.ix_(i, i)] * K[np.ix_(j, j)] + K[np.ix_(i, j)] * K[np.ix_(j, i)]
    factor, order, rank, _ = linalg.lapack.dpstrf(gram, tol=SAMPLE_ERROR / 100)
    i, j = i[order[:rank] - 1], j[order[:rank] - 1]
    multipliers = np.zeros(X.shape)
    multipliers[:, i, j] = multipliers[:, j, i] = linalg.cho_solve((factor[:rank, :rank], False), X[:, i, j].T).T
    return X - K @ multipliers @ K


def _unit_form(matrices: np.ndarray, start: np.ndarray, clock: Clock) -> np.ndarray | None:
    """A u with u'Mu = 1 for every matrix, by the Gauss-Newton method on the differences, within start'u = constant."""
    differences = matrices[1:] - matrices[0]
    u = start = start / (np.linalg.norm(start) or 1)
    across = linalg.null_space(start[None])
    for _ in range(NEWTON_STEPS):
        clock.check()
        slopes = differences @ u
        step = (
            across @ linalg.lstsq(2 * slopes @ across, slopes @ u, lapack_driver="gelsy")[0] if across.size else 0 * u
        )
        u = u - step
        if np.linalg.norm(step) < COEFFICIENT_ERROR / 100:
            break
    values = matrices @ u @ u
    is_constant = values[0] > 0 and np.ptp(values) <= SAMPLE_ERROR * values[0]
    return u / np.sqrt(values[0]) if is_constant else None


def _detected(
    form: StandardForm,
    face: Face,
    normaliser: np.ndarray,
    steps: np.ndarray,
    is_binary: np.ndarray,
    linear: np.ndarray,
    anchor: int | None,
) -> Detected:
    n = form.n
    normals, pivots = _echelon(face)
    # Of the vectors that agree with l on the face, the one that is 0 at the pivots has the simplest entries.
    if np.count_nonzero(normaliser) > 1:
        normaliser = normaliser - normaliser[pivots] @ approximately(normals)
    length = steps[is_binary].max() ** -1 if is_binary.any() else np.abs(normaliser).max()
    if np.count_nonzero(normaliser) == 1:
        length = normaliser.max()
    exact_steps = _fractions(np.where(is_binary, steps * length, 1.0))
    exact_normaliser = _fractions(normaliser / length)
    weight = float(length**-2)

    rows = [np.array([*(row * exact_steps), fmpq(0)]) for row in normals]
    rows.append(np.array([*(exact_normaliser * exact_steps), fmpq(1)]))
    table = np.array([_in_floats(row) for row in rows])
    A, lower, upper = table[:, :-1], table[:, -1], table[:, -1]
    if anchor is not None and linear.any():
        columns = 2 * form.A[linear][:, anchor * n + np.arange(n)].toarray()
        columns[:, anchor] /= 2
        sides, signs = form.b[linear] / weight, form.signs[linear]
        A = np.vstack([A, columns * approximately(exact_steps)])
        lower = np.append(lower, np.where(signs >= 0, sides, -np.inf))
        upper = np.append(upper, np.where(signs <= 0, sides, np.inf))
    scales = approximately(exact_steps)
    program = QuadraticProgram(
        Q=form.C * np.outer(scales, scales),
        c=np.zeros(n),
        constant=0.0,
        maximise=False,
        A=sparse.csr_array(A),
        row_lower=lower,
        row_upper=upper,
        lb=np.zeros(n),
        ub=np.where(is_binary, 1, np.inf),
        integer=is_binary,
        pairs=np.argwhere(np.triu(face.open_zeros)),
        names=[f"x{j + 1}" for j in range(n)],
    )
    return Detected(program, exact_steps, exact_normaliser, weight, whole=not linear.any())


def _echelon(face: Face) -> tuple[np.ndarray, np.ndarray]:
    """The normals in fractions with the identity in some columns, and those columns."""
    if face.exact is not None:
        return face.exact.normals, face.exact.pivots
    N = face.complement.T
    if not len(N):
        return N.astype(object), np.zeros(0, dtype=int)
    pivots = linalg.qr(N, mode="r", pivoting=True)[1][: len(N)]
    rows = np.linalg.solve(N[:, pivots], N)
    return exactly(np.where(np.abs(rows) > COEFFICIENT_ERROR, rows, 0)), pivots


def _fractions(values: np.ndarray) -> np.ndarray:
    """Small fractions next to the values if they all have one, and else the floats without their noise around 0."""
    simple = exactly(values, lambda value: simplest(value, LARGEST_DENOMINATOR))
    size = COEFFICIENT_ERROR * np.abs(values).max()
    is_simple = (np.abs(approximately(simple) - values) <= size).all()
    return simple if is_simple else exactly(np.where(np.abs(values) > size, values, 0))


def _in_floats(row: np.ndarray) -> np.ndarray:
    """A multiple of the row in floats. It is exact if integers of a modest size will do."""
    whole = whole_multiples(list(row))[1]
    if max(map(abs, whole)) >= LARGEST_WHOLE:
        floats = approximately(row)
        whole = whole_multiples(list(_fractions(floats / np.abs(floats).max())))[1]
    return np.array(whole, dtype=float) if max(map(abs, whole)) < LARGEST_WHOLE else approximately(row)
