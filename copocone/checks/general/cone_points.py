"""The gate for a program over the ordinary cones: its points, its multipliers and its rays.

Each is safe if an exactly feasible one is proved to lie next to it: the equations by an enclosure, and the cones by
a depth that exceeds every error. Failing that it is repaired, and must then hold entry by entry, to a tiny share of
each entry's own terms.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from copocone.checks.evidence import NOT_SAFE, Checked
from copocone.checks.general.repair import ConicSystem
from copocone.checks.right_inverses import least_right_inverse
from copocone.checks.safety import SAFE
from copocone.contract.blocks import triangle
from copocone.standard.form import EPS
from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ZERO, ConeProgram, order_of

# An answer is worth repairing if it holds to this share of its terms, with each variable at least this large.
TOLERANCE = 1e-6
LEAST_SIZE = 0.1
RAY_TOLERANCE = 1e-8
# A ray must gain this share of its terms, and these shares of its largest entry are tried as noise.
RAY_GAIN = 1e-5
NOISE = (0.0, 1e-10, 1e-7, 1e-4)
# On scaled data, a point this large may hide any error in its tolerance.
LARGEST_POINT = 1e7
# A value that is not proved is moved outward by this multiple of what its residuals are worth, and by this share.
CAUTION = 4.0
PADDING = 2e-9
MOST_DENSE_ENTRIES = 4e6


def depths(program: ConeProgram, s: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """For each row, how far inside its cone s stays under these errors, or less. An equation counts as infinite."""
    result = np.where(program.kinds == ZERO, np.inf, s - errors)
    for rows in program.blocks(LORENTZ):
        norms = np.linalg.norm(np.abs(s[rows[:, 1:]]) + errors[rows[:, 1:]], axis=1)
        result[rows] = (result[rows[:, 0]] - norms * (1 + (rows.shape[1] + 4) * EPS))[:, None]
    for rows in program.blocks(SEMIDEFINITE):
        shape = triangle(order_of(rows.shape[1]))
        rounding = 8 * (shape.order + 1) * EPS * np.linalg.norm(s[rows], axis=1) + np.linalg.norm(errors[rows], axis=1)
        result[rows] = (np.linalg.eigvalsh(shape.unpack(s[rows]))[:, 0] - rounding)[:, None]
    return result


def _nearly_inside(program: ConeProgram, s: np.ndarray, slack: np.ndarray) -> bool:
    """Whether s is in K once each entry may move by its slack. A block is judged in the units of its diagonal."""
    linear = program.kinds <= LINEAR
    if (np.where(program.kinds == ZERO, np.abs(s), -s) > slack)[linear].any():
        return False
    for rows in program.blocks(LORENTZ):
        if (np.linalg.norm(s[rows[:, 1:]], axis=1) - s[rows[:, 0]] > np.linalg.norm(slack[rows], axis=1)).any():
            return False
    for rows in program.blocks(SEMIDEFINITE):
        shape = triangle(order_of(rows.shape[1]))
        roots = np.sqrt(np.diagonal(shape.unpack(slack[rows]), axis1=1, axis2=2) + 1e-150)
        # Setting the small entries to 0 may cure a block, or spoil one that is inside as it stands.
        blocks = shape.unpack(np.vstack([s[rows], np.where(np.abs(s[rows]) > slack[rows], s[rows], 0)]))
        blocks = blocks.reshape(2, len(rows), shape.order, shape.order) / roots[:, :, None] / roots[:, None, :]
        if np.linalg.eigvalsh(blocks)[:, :, 0].max(axis=0).min() < -shape.order:
            return False
    return True


def _unit(matrix: sparse.sparray) -> float:
    """The relative error of a product with this matrix, that of its data included."""
    return EPS * (np.diff(sparse.csr_array(matrix).indptr).max(initial=0) + 64)


def _solved(
    M: sparse.csr_array,
    terms: sparse.csr_array,
    right: np.ndarray,
    sizes: np.ndarray,
    v: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Move v, by its weights, to Mv = right. Also a radius that holds an exact solution, if one is proved.

    With G an approximate right inverse of M, the point v + G (MG)^-1 (right - Mv) solves the equations.
    """
    v, weights = _with_forced_zeros(terms, sizes, v, weights)
    rows = (terms @ (weights + np.abs(v)) > 0) | (sizes > 0)
    columns = np.flatnonzero((terms[rows].sum(axis=0) > 0) & (weights > 0))
    if not rows.any():
        return v, 0 * v
    if not 0 < rows.sum() * len(columns) <= MOST_DENSE_ENTRIES:
        return v, None
    M, terms, right, unit = M[rows], terms[rows], right[rows], _unit(terms)
    T = M[:, columns].toarray() * weights[columns]
    scales = np.maximum(np.abs(T).max(axis=1), 1e-150)
    G, v = weights[columns, None] * least_right_inverse(T / scales[:, None], 1e-12), v.copy()
    for _ in range(3):
        v[columns] += G @ ((right - M @ v) / scales)
    defect = (
        np.abs(np.eye(len(T)) - M[:, columns] @ G / scales[:, None])
        + unit * terms[:, columns] @ np.abs(G) / scales[:, None]
    )
    if not defect.sum(axis=1).max() < 0.5:
        return v, None
    residual = ((np.abs(right - M @ v) + unit * (terms @ np.abs(v) + sizes[rows])) / scales).max()
    return v, np.bincount(columns, 2.01 * residual * np.abs(G).sum(axis=1), minlength=len(v))


def _with_forced_zeros(
    terms: sparse.csr_array, sizes: np.ndarray, v: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fix at 0 each variable that is alone in an equation with no constant. Such equations are often repeated."""
    pattern = sparse.csr_array(1.0 * (terms[sizes == 0] > 0))
    while True:
        is_left = (weights > 0) | (v != 0)
        forced = (pattern.T @ (pattern @ is_left == 1) > 0) & (weights > 0)
        if not forced.any():
            return v, weights
        v = np.where(forced, 0, v)
        weights = np.where(forced, 0, weights)


def _enclosed_point(program: ConeProgram, x: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return x moved onto its equations, and a radius that holds a feasible point, if there is a proof of one."""
    A, b, terms, unit = program.A, program.b, program.terms, _unit(program.terms)
    tight = A @ x + b <= 1e-11 * (terms @ np.abs(x) + program.constants)
    for equations in (program.kinds == ZERO, (program.kinds == ZERO) | ((program.kinds == LINEAR) & tight)):
        moved, radius = _solved(
            A[equations], terms[equations], -b[equations], program.constants[equations], x, 1.0 * ~fixed
        )
        if radius is not None:
            errors = terms @ (radius + unit * np.abs(moved)) + unit * program.constants
            if (depths(program, A @ moved + b, errors)[~equations] >= 0).all():
                return moved, radius
    return x, None


def proved_point(program: ConeProgram, x: np.ndarray, fixed: np.ndarray) -> Checked | None:
    """A safe upper bound, if a feasible point is proved to lie next to x."""
    moved, radius = _enclosed_point(program, x, fixed)
    if radius is None:
        return None
    error = np.abs(program.c) @ (radius + (len(x) + 8) * EPS * np.abs(moved))
    return Checked(float(program.c @ moved + error), SAFE, moved)


def checked_point(
    program: ConeProgram, x: np.ndarray, y: np.ndarray | None, fixed: np.ndarray, *, provable: bool
) -> Checked | None:
    """An upper bound from x, whose `fixed` entries must stay as they are. y prices its residuals."""
    c, sizes = program.c, np.abs(program.c)
    if provable and (found := proved_point(program, x, fixed)) is not None:
        return found
    s, terms = program.A @ x + program.b, program.terms @ np.maximum(np.abs(x), LEAST_SIZE * ~fixed) + program.constants
    whole = abs(program.A) @ ~fixed == 0
    if np.abs(x).max(initial=0) > LARGEST_POINT or not _nearly_inside(
        program, s, np.where(whole, 8 * EPS, TOLERANCE) * terms
    ):
        return None
    if (repaired := _repaired_point(program, x, fixed)) is None:
        return None
    x = repaired
    s = program.A @ x + program.b
    misses = np.where(program.kinds == ZERO, np.abs(s), np.maximum(-depths(program, s, 0 * s), 0) * program.centre)
    worth = float(np.abs(y) @ misses) if y is not None else float(misses.sum())
    return Checked(float(c @ x + CAUTION * worth + PADDING * (sizes @ np.abs(x))), NOT_SAFE, x)


def _repaired_point(program: ConeProgram, x: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
    """Return x moved until Ax + b is a slack in K, row by row to a share of that row's own terms, or None."""
    inequalities = program.kinds != ZERO
    slacks = sparse.eye_array(len(program.b), format="csc")[:, inequalities]
    system = ConicSystem(
        sparse.hstack([program.A[:, ~fixed], -slacks], format="csr"),
        -program.b - program.A @ (x * fixed),
        sparse.hstack([program.terms[:, ~fixed], slacks], format="csr"),
        program.constants + program.terms @ np.abs(x * fixed),
        [(ZERO, int((~fixed).sum())), *(segment for segment in program.segments if segment[0] != ZERO)],
    )
    if (found := system.repaired(np.append(x[~fixed], (program.A @ x + program.b)[inequalities]))) is None:
        return None
    moved = x.copy()
    moved[~fixed] = found[: (~fixed).sum()]
    return moved


def repaired_multipliers(program: ConeProgram, y: np.ndarray) -> np.ndarray | None:
    """Return y moved within K* until each entry of A'y = c holds to a share of its own terms, or None."""
    A = sparse.csr_array(program.A.T)
    terms = sparse.csr_array(program.terms.T)
    return ConicSystem(A, program.c, terms, np.abs(program.c), program.segments).repaired(y)


def _enclosed_multipliers(program: ConeProgram, y: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    deep = depths(program, y, 0 * y)
    if (deep[program.kinds > LINEAR] <= 0).any():
        return y, None
    weights = np.where(program.kinds == ZERO, np.abs(y).max(initial=0) or 1.0, np.maximum(deep, 0))
    A, terms = sparse.csr_array(program.A.T), sparse.csr_array(program.terms.T)
    moved, radius = _solved(A, terms, program.c, np.abs(program.c), y, np.sqrt(weights))
    return (moved, radius) if radius is not None and (depths(program, moved, radius) >= 0).all() else (y, None)


def _in_dual_cone(program: ConeProgram, y: np.ndarray) -> np.ndarray:
    """Return y moved towards the centre as far as needed."""
    y = np.where(program.kinds == LINEAR, np.maximum(y, 0), y)
    return y - program.centre * np.minimum(np.where(program.kinds > LINEAR, depths(program, y, 0 * y), 0), 0)


def proved_multipliers(program: ConeProgram, y: np.ndarray) -> Checked | None:
    """A safe lower bound, if feasible multipliers are proved to lie next to y."""
    moved, radius = _enclosed_multipliers(program, _in_dual_cone(program, y))
    if radius is None:
        return None
    error = program.constants @ (radius + EPS * (len(y) + 64) * np.abs(moved))
    return Checked(float(-program.b @ moved - error), SAFE, moved)


def checked_multipliers(program: ConeProgram, y: np.ndarray, x: np.ndarray | None, *, provable: bool) -> Checked | None:
    """A lower bound from y. Without a proof y must be feasible in its own right, and x prices what is left."""
    if provable and (found := proved_multipliers(program, y)) is not None:
        return found
    proposed = y
    y, b = _in_dual_cone(program, y), program.b
    residual = np.abs(program.A.T @ y - program.c)
    terms = program.terms.T @ np.maximum(np.abs(y), LEAST_SIZE / 10) + np.abs(program.c)
    if x is None or np.abs(np.append(x, y)).max(initial=0) > LARGEST_POINT or (residual > TOLERANCE * terms).any():
        return None
    if (repaired := repaired_multipliers(program, proposed)) is None:
        return None
    y = repaired
    residual = np.abs(program.A.T @ y - program.c)
    worth = residual @ np.maximum(np.abs(x), LEAST_SIZE)
    return Checked(float(-b @ y - CAUTION * worth - PADDING * np.abs(program.c) @ np.abs(x)), NOT_SAFE, y)


def solvers_word(program: ConeProgram, x: np.ndarray, point: Checked, gap: float) -> Checked:
    """The lower bound from a solver that has no multipliers, and says that nothing is better than x by over `gap`."""
    value = float(program.c @ x)
    doubt = gap + 2 * abs(point.value - value) + RAY_TOLERANCE * (np.abs(program.c) @ np.abs(x) + LEAST_SIZE)
    return Checked(float(value - doubt), NOT_SAFE, x)


def _cleaned(ray: np.ndarray) -> Iterator[np.ndarray]:
    if np.isfinite(ray).all() and ray.any():
        ray = ray / np.abs(ray).max()
        yield from (np.where(np.abs(ray) > noise, ray, 0) for noise in NOISE)


def refutes(program: ConeProgram, ray: np.ndarray, *, provable: bool) -> Checked | None:
    """A y in K* with A'y = 0 and b'y < 0 shows that nothing is feasible."""
    empty, verdict = program.without_cost(), None
    A, terms = sparse.csr_array(program.A.T), sparse.csr_array(program.terms.T)
    for y in _cleaned(ray):
        y = _solved(A, terms, empty.c, empty.c, y, np.abs(y))[0]
        gain, sizes = -program.b @ y, program.constants @ np.abs(y)
        found = checked_multipliers(empty, y, None, provable=provable)
        if found is not None and found.value > 1e-11 * sizes:
            return found
        inside = _nearly_inside(program, y * (program.kinds != ZERO), RAY_TOLERANCE * np.abs(y))
        if inside and gain > RAY_GAIN * sizes and (np.abs(A @ y) <= RAY_TOLERANCE * (terms @ np.abs(y))).all():
            verdict = Checked(np.inf, NOT_SAFE, y)
    return verdict


def recedes(program: ConeProgram, ray: np.ndarray, fixed: np.ndarray, *, provable: bool) -> Checked | None:
    """A d with Ad in K and c'd < 0 shows that a feasible program is unbounded."""
    directions, verdict = replace(program, b=0 * program.b, constants=0 * program.b), None
    for d in _cleaned(ray * ~fixed):
        moved, radius = _enclosed_point(directions, d, d == 0) if provable else (d, None)
        if radius is not None and program.c @ moved + np.abs(program.c) @ (radius + 1e-11 * np.abs(moved)) < 0:
            return Checked(-np.inf, SAFE, moved)
        if any(_nearly_recedes(program, levelled) for levelled in _levelled(directions, d)):
            verdict = Checked(-np.inf, NOT_SAFE, d)
    return verdict


def _levelled(directions: ConeProgram, d: np.ndarray) -> Iterator[np.ndarray]:
    """Yield d, and d projected onto its nearly active rows. Beside a 0 on a diagonal, a solver leaves much noise."""
    yield d
    for noise in (TOLERANCE, 1e-3):
        level = np.abs(directions.A @ d) <= noise * (directions.terms @ np.abs(d))
        zeros = directions.b[level]
        yield _solved(directions.A[level], directions.terms[level], zeros, zeros, d, np.abs(d))[0]


def _nearly_recedes(program: ConeProgram, d: np.ndarray) -> bool:
    falls = program.c @ d < -RAY_GAIN * np.abs(program.c) @ np.abs(d) and np.abs(d).max() > 0.5
    return bool(falls) and _nearly_inside(program, program.A @ d, RAY_TOLERANCE * (program.terms @ np.abs(d)))
