"""Small programs that tempt a tolerance, each with its optimum as a fraction.

They have quadratic constraints far from the origin, epigraph variables, large constants, and variables with no bounds.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import picos

import copocone as cc

burer = cc.problems.burer


@dataclass(frozen=True)
class Case:
    """`size` is that of the objective's terms without its constant, and `sign` is -1 for a maximum."""

    problem: cc.Model | cc.Program
    optimum: Fraction | float
    size: Fraction | int
    sign: int = 1


def floats(values):
    """Return the floats that stand for these decimals, which must be short enough to be recovered."""
    fractions = np.array(values, dtype=object)
    assert all(Fraction(f"{float(value):.15g}") == value for value in fractions.flat), values
    return fractions.astype(float)[()]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def power(rng, least, most):
    return Fraction(10) ** int(rng.integers(least, most + 1))


def large_constant(rng):
    return pick(rng, 0, 1, 1, -1) * power(rng, 2, 8)


def discs(rng):
    """Two discs whose centres are 2h apart, and an objective across the line that joins them."""
    centre = np.array([int(k) for k in rng.integers(-9, 10, 2)], dtype=object) * power(rng, 0, 4)
    cosine, sine = pick(rng, (1, 0), (0, 1), (Fraction(3, 5), Fraction(4, 5)), (Fraction(-4, 5), Fraction(3, 5)))
    h, depth, radius = pick(rng, (3, 4, 5), (12, 5, 13), (40, 9, 41), (1, 0, 1), (5, 0, 5), (2, 0, 2))
    gap = 0 if depth or rng.random() < 0.5 else power(rng, -4, -1)
    along, across = np.array([cosine, sine], dtype=object), np.array([-sine, cosine], dtype=object)
    middles = centre - h * along, centre + h * along
    rows = [(np.eye(2), floats(-2 * middle), "<=", floats(radius**2 - gap - middle @ middle)) for middle in middles]
    box = {"lb": floats(centre - 3 * radius), "ub": floats(centre + 3 * radius)} if rng.random() < 0.7 else {"lb": None}
    model = burer(np.zeros((2, 2)), floats(across), quadratic=rows, **box)
    return Case(model, math.inf if gap else across @ centre - depth, radius)


def epigraph(rng):
    """min t with kt >= q(x - a)^2 + d, or the maximum of -t. Two spare variables may be equal, and unbounded."""
    k = pick(rng, 3, 7, 11, 49, 1000003, Fraction(3, 10), Fraction(7, 1000))
    q, d = pick(rng, 1, 3, Fraction(1, 10)), pick(rng, 0, 0, 1, -5)
    a = int(rng.integers(1, 10)) * power(rng, 0, 5) + int(rng.integers(2))
    distance, spare, sign = pick(rng, -1, -1, 0, 2), pick(rng, 0, 2), pick(rng, 1, -1)
    n = 2 + spare
    sense = pick(rng, "<=", "<=", "==")
    row = np.diag(floats([q] + [0] * (n - 1))), floats([-2 * q * a, -k] + [0] * spare), sense, floats(-q * a * a - d)
    model = burer(
        np.zeros((n, n)),
        sign * np.eye(n)[1],
        lb=[float(a + distance), -math.inf] + [0] * spare,
        ub=[float(a + distance + 2)] + [math.inf] * (n - 1),
        quadratic=[row],
        sense="min" if sign > 0 else "max",
        **({"A_eq": [[0, 0, 1, -1]], "b_eq": [0]} if spare else {}),
    )
    return Case(model, sign * Fraction(q * max(distance, 0) ** 2 + d) / k, Fraction(4 * q + abs(d)) / k, sign)


def slight(rng):
    """A number that decides whether an objective is bounded."""
    return pick(rng, 1, 1, -1, -1, 0) * pick(rng, 1, 5) * power(rng, -6, -1)


def constant(rng):
    """x^2 + y^2 - 2(1 + e)xy + x + y over x + y >= 1, or x - exy or x - ey over y^2 <= x, plus a large constant."""
    e, offset = slight(rng), large_constant(rng)
    if rng.random() < 0.6:
        Q = floats([[1, -1 - e], [-1 - e, 1]])
        model = burer(Q, [1, 1], A_ub=[[-1, -1]], b_ub=[-1], constant=float(offset))
        return Case(model, -math.inf if e > 0 else offset + 1 - e / 2, 2)
    parabola = {"quadratic": [(np.diag([0, 1]), [-1, 0], "<=", 0)], "constant": float(offset)}
    if rng.random() < 0.5:
        return Case(burer(floats([[0, -e], [-e, 0]]), [1, 0], **parabola), -math.inf if e > 0 else offset, 1)
    return Case(burer(np.zeros((2, 2)), floats([1, -e]), **parabola), offset - max(e, 0) ** 2 / Fraction(4), 1)


def free(rng):
    """(x - ky)^2 + (x - ky) + ey^2 + gy plus a constant, where neither variable has a bound."""
    e, offset, k, g = slight(rng), large_constant(rng), pick(rng, 1, -2, 3), pick(rng, 0, 1, Fraction(1, 1000))
    model = burer(floats([[1, -k], [-k, k * k + e]]), floats([1, g - k]), lb=None, constant=float(offset))
    if e < 0 or (g and not e):
        return Case(model, -math.inf, 1)
    fall = Fraction(1, 4) + (g * g / (4 * e) if g else 0)
    return Case(model, offset - fall, 4 * fall)


def lifted(rng):
    """Return C, matrices A, the least <C, X> with X_00 = 1 and each <A, X> <= 0, and the size of its terms.

    The corner of C is a large constant. The rest is a form that is barely copositive or barely not, or else the
    objective x - 2exy over y^2 <= x.
    """
    e, offset, half = slight(rng), large_constant(rng), Fraction(1, 2)
    if rng.random() < 0.3:
        C = floats([[offset, half, 0], [half, 0, -e], [0, -e, 0]])
        return C, [np.array([[0, -0.5, 0], [-0.5, 0, 0], [0, 0, 1]])], -math.inf if e > 0 else offset, 1
    g = pick(rng, -half, -half, 0, Fraction(1, 100))
    C = floats([[offset, -g, -g], [-g, 1, -1 - e], [-g, -1 - e, 1]])
    if e > 0 or (g > 0 and not e):
        return C, [], -math.inf, 1
    fall = -2 * g * g / e if g > 0 else 0
    return C, [], offset - fall, 1 + 2 * fall


CORNER = np.diag([1.0, 0, 0])


def completely_positive_program(C, rows):
    X, problem = picos.SymmetricVariable("X", 3), picos.Problem()
    problem.set_objective("min", picos.Constant(C) | X)
    problem.add_list_of_constraints([X[0, 0] == 1, *((picos.Constant(A) | X) <= 0 for A in rows)])
    program = cc.Program(problem)
    program.add_completely_positive(X)
    return program


def copositive_program(C, rows):
    t, problem = picos.RealVariable("t"), picos.Problem()
    problem.set_objective("max", t)
    S = picos.Constant(C) - t * picos.Constant(CORNER)
    for k, A in enumerate(rows):
        S += picos.RealVariable(f"multiplier{k}", lower=0) * picos.Constant(A)
    program = cc.Program(problem)
    program.add_copositive(S)
    return program


def corner(rng):
    """A large constant as the cost of a fixed entry: in a Model, or in a Program on either side."""
    C, rows, optimum, size = lifted(rng)
    side = rng.integers(3)
    if side == 0:
        model = cc.Model(C, [CORNER, *rows], [1] + [0] * len(rows), ["=="] + ["<="] * len(rows))
        return Case(model, optimum, size)
    if side == 1:
        return Case(completely_positive_program(C, rows), optimum, size)
    return Case(copositive_program(C, rows), optimum, size, -1)


FAMILIES = {build.__name__: build for build in (discs, epigraph, constant, free, corner)}
