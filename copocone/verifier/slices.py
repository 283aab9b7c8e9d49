"""Copositivity on a face, by a quadratic program over a slice of that face.

The face holds the x >= 0 with Bx = 0 and x_i x_j = 0 for each of its zeros. If l'x > 0 at each of them but 0, then
x'Sx >= 0 on the face once it holds on the slice l'x = 1. The proof states a program that has every point of the slice,
and cases that bound its objective.
"""

from __future__ import annotations

import numpy as np
from flint import fmpq

from copocone.exact.box import Constraints, Vector
from copocone.exact.faces import ExactFace, echelon, product
from copocone.verifier.fields import Field, require
from copocone.verifier.stated_program import StatedProgram
from copocone.verifier.work import LONG_BITS, check_bits, check_steps, longest


def check_by_slice(S: np.ndarray, face: ExactFace, proof: Field) -> None:
    """Raise CertificateError unless the proof shows that x'Sx >= 0 on the face.

    The program's variables are x / units. Its objective must be at most scale * x'Sx + level on the slice, and the
    cases must show that it is at least the level. With no level, they must show that the slice is empty.
    """
    proof.only("method", "units", "positive", "scale", "level", "program", "cases")
    program = StatedProgram(proof["program"])
    proof["program"]["kind"].choice("qp")
    units = proof["units"].vector(len(S))
    require(len(program.c) == len(S), f"{proof.place}.program must have {len(S)} variables")
    is_plain = not (program.maximise or program.c.any() or program.quadratic_rows)
    require(is_plain, f"{proof.place}.program must be to minimise, with no linear term and no quadratic row")
    normaliser = checked_slice(face, program.constraints, units, proof["positive"].vector(len(face.normals)))
    if not proof["level"]:
        require(not proof["scale"], f"{proof.place}.scale needs a level")
        program.check_all_empty(proof["cases"])
        return
    scale, level = proof["scale"].number(), proof["level"].number()
    require(scale > 0, f"{proof.place}.scale must be positive")
    bits = longest([scale, level, program.constant]) + longest(units) + longest(normaliser)
    check_bits(S.size * bits, "the objective of a slice")
    excess = scale * S * np.outer(units, units) + (level - program.constant) * np.outer(normaliser, normaliser)
    for i, row in program.Q.items():
        for j, a in row.items():
            excess[i, j] -= a
    require((excess >= 0)[~face.zeros].all(), f"{proof.place}.program has too large an objective")
    require(program.bound_by_cases(proof["cases"]) >= level, f"{proof.place}.cases do not reach the level")


def checked_slice(face: ExactFace, constraints: Constraints, units: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Return l, after checking that each point of the face has a multiple that meets the constraints, in these units.

    The last row is l'x = 1, up to a factor. Adding the combination `positive` of the normals must make l positive.
    """
    n = len(units)
    require((units > 0).all(), "the units of a slice must be positive")
    require(constraints.rows, "a slice needs a row")
    combinations = len(constraints.rows) + len(constraints.integer) + 1
    weight = 1 + longest([*units, *positive]) // LONG_BITS
    check_steps(combinations * (len(face.normals) + 1) * n * weight, "the constraints of a slice")
    normals = face.normals * units
    rows = np.array([_dense(row, n) for row in constraints.rows])
    *homogeneous, (side, same) = constraints.row_ranges
    require(side is not None and side == same and side > 0, "the last row of a slice must equal a positive number")
    require(all(sides == (0, 0) for sides in homogeneous), "each other row of a slice must equal 0")
    require(_spans(normals, rows[:-1]), "a row of a slice does not follow from the normals of the face")
    normaliser = rows[-1] / side
    require((normaliser + product(positive[None], normals)[0] > 0).all(), "the slice misses a part of the face")
    require(all(face.zeros[pair] for pair in constraints.pairs), "a pair of a slice is not a zero of the face")

    integer = set(constraints.integer)
    for j, bounds in enumerate(constraints.ranges):
        require(bounds == ((0, 1) if j in integer else (0, None)), f"variable {j} of a slice has the wrong range")
    for j in integer:
        # Where x_j > 0, the variables that are paired with it are 0. There the normals must give l'x = x_j.
        others = ~face.zeros[j]
        difference = normaliser - _dense({j: fmpq(1)}, n)
        require(_spans(normals[:, others], difference[None, others]), f"variable {j} of a slice need not be 0 or 1")
    return normaliser


def _dense(row: Vector, n: int) -> np.ndarray:
    return np.array([row.get(j, fmpq(0)) for j in range(n)], dtype=object)


def _spans(basis: np.ndarray, rows: np.ndarray) -> bool:
    """Whether each of the rows is a combination of those of the basis."""
    reduced, pivots = echelon(basis)
    return bool((product(rows[:, pivots], reduced) == rows).all())
