"""Small programs whose data has a wide range, and their optimum by enumeration in fractions.

`python wide_programs.py FIRST COUNT [NAME ...]` runs COUNT seeds for each door, and for each family of
`closed_form_programs.py`, or for those that are named. It counts what is false, and fails if anything is.
"""

import math
import sys
import warnings
from collections import Counter
from fractions import Fraction
from itertools import combinations, product

import numpy as np
import picos
from closed_form_programs import FAMILIES, Case

import copocone as cc

KINDS = ("wide", "dependent", "nearly dependent", "big M", "scaled")
# A bound that is not safe may be wrong by this share of the objective's terms, without its constant.
UNSAFE = Fraction(1, 10**5)
# The gap that `refine` is asked for, and the seconds that a family's runs get: many of these programs never close.
GAP = 1e-6
REFINE_SECONDS = 0.05
BOUND_SECONDS = 0.25


def fraction(value):
    return Fraction(repr(float(value)))


def typed(values):
    return np.vectorize(lambda value: float(f"{value:.12g}"), otypes=[float])(values)


def solve(M, b):
    """The only solution of Mx = b, or None."""
    rows = [[*row, value] for row, value in zip(M, b, strict=True)]
    for k in range(len(rows)):
        pivot = next((i for i in range(k, len(rows)) if rows[i][k]), None)
        if pivot is None:
            return None
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for i, row in enumerate(rows):
            if i != k and row[k]:
                rows[i] = [a - row[k] * p for a, p in zip(row, rows[k], strict=True)]
    return [row[-1] for row in rows]


def least(p, reach):
    """The best stationary point of every face, with `reach` for each infinite bound."""
    Q, c, A, b = (np.vectorize(fraction, otypes=[object])(p[key]) for key in ("Q", "c", "A", "b"))
    n, zero, best = len(c), Fraction(0), math.inf
    ends = [
        [fraction(end) if math.isfinite(end) else reach for end in pair] for pair in zip(p["lb"], p["ub"], strict=True)
    ]
    choices = [ends[j] if j in p["binary"] else [*ends[j], None] for j in range(n)]
    for setting in product(*choices):
        free = [j for j in range(n) if setting[j] is None]
        x0 = np.array([zero if value is None else value for value in setting], dtype=object)
        for size in range(len(free) + 1) if Q.any() else [len(free)]:
            for active in map(list, combinations(range(len(b)), size)):
                G = A[np.ix_(active, free)]
                system = np.block([[2 * Q[np.ix_(free, free)], G.T], [G, np.full((size, size), zero)]])
                found = solve(system.tolist(), [*(-c - 2 * Q @ x0)[free], *(b - A @ x0)[active]])
                if found is None:
                    continue
                x = x0.copy()
                x[free] = found[: len(free)]
                excess = A @ x - b
                meets = all(e == 0 or (e < 0 and not equal) for e, equal in zip(excess, p["equal"], strict=True))
                if meets and all(low <= value <= high for value, (low, high) in zip(x, ends, strict=True)):
                    best = min(best, x @ Q @ x + c @ x)
    return best


def optimum(p):
    near = least(p, Fraction(10**80))
    return -math.inf if np.isinf(p["ub"]).any() and least(p, Fraction(10**90)) < near else near


def wide_program(seed, linear):
    """min x'Qx + c'x with Ax <= b or Ax = b, 0 <= x <= ub and some binaries. Most are feasible and bounded."""
    rng = np.random.default_rng(seed)
    kind, n, m = KINDS[seed % len(KINDS)], int(rng.integers(2, 5)), int(rng.integers(1, 3))
    binary = [] if linear else [j for j in range(n) if rng.random() < 0.4 or (kind == "big M" and j == n - 1)]
    x = np.where(np.isin(np.arange(n), binary), rng.integers(2, size=n), rng.integers(4, size=n)).astype(float)
    A, equal = rng.integers(-9, 10, size=(m, n)).astype(float), rng.random(m) < 0.4
    ub = x + rng.integers(1, 5, size=n)
    ub = np.where(rng.random(n) < 0.1, rng.choice([1e6, 1e12, math.inf], size=n), ub)
    if kind == "wide":
        A = typed(A * 10.0 ** rng.integers(-6, 12, size=(m, n) if rng.random() < 0.5 else (m, 1)))
        equal &= np.abs(A).max(axis=1) < 1e9 * np.where(A, np.abs(A), np.inf).min(axis=1)
    elif kind == "dependent":
        A = rng.integers(-200, 200, size=(2, n)).astype(float)
        A, equal = np.vstack([A, rng.integers(-5, 6, size=2) @ A]), np.ones(3, dtype=bool)
    elif kind == "nearly dependent":
        k = float(10 ** rng.integers(3, 9) * rng.integers(1, 9))
        A, equal = np.pad([[k, -k - 1], [k - 1, -k]], ((0, 0), (0, n - 2))), rng.random(2) < 0.8
    elif kind == "big M":
        switch = np.eye(n)[0] - 10.0 ** rng.integers(3, 13) * np.eye(n)[-1]
        A, equal, x[-1] = np.vstack([A, switch]), np.append(equal, False), 1
    b = A @ x + ~equal * rng.integers(3, size=len(A)) * np.where(A, np.abs(A), np.inf).min(axis=1, initial=1e20)
    b[-1] = 0 if kind == "big M" else b[-1] + (rng.random() < 0.02)
    Q = np.zeros((n, n)) if linear else rng.integers(-4, 5, size=(n, n)).astype(float)
    scale = 10.0 ** rng.integers(-9, 10) if kind == "scaled" else 1.0
    return {
        "Q": typed(scale * (Q + Q.T) / 2),
        "c": typed(scale * rng.integers(-9, 10, size=n)),
        "A": A,
        "b": typed(b),
        "equal": equal,
        "lb": np.zeros(n),
        "ub": np.where(np.isin(np.arange(n), binary), 1, ub),
        "binary": binary,
        "block": rng.random() < 0.4,
    }


def as_burer(p):
    A, b, equal = p["A"], p["b"], p["equal"]
    rows = {"A_eq": A[equal], "b_eq": b[equal], "A_ub": A[~equal], "b_ub": b[~equal]}
    return cc.problems.burer(p["Q"], p["c"], **rows, ub=p["ub"], binary=p["binary"])


def as_model(p):
    """A linear program is a completely positive one in the diagonal of X."""
    capped = np.isfinite(p["ub"])
    A, b = np.vstack([p["A"], np.eye(len(capped))[capped]]), np.append(p["b"], p["ub"][capped])
    senses = ["==" if equal else "<=" for equal in p["equal"]] + ["<="] * capped.sum()
    return cc.Model(np.diag(p["c"]), [np.diag(row) for row in A], b, senses)


def as_program(p):
    """A diagonal matrix is copositive if its entries are nonnegative. Some programs get a block that x >= 0 implies."""
    x, problem = picos.RealVariable("x", len(p["c"])), picos.Problem()
    problem.set_objective("min", picos.Constant(p["c"]).T * x)
    for row, value, equal in zip(p["A"], p["b"], p["equal"], strict=True):
        side = picos.Constant(row).T * x
        problem.add_constraint(side == value if equal else side <= value)
    program = cc.Program(problem)
    program.add_copositive(picos.diag(x))
    if p["block"]:
        program.add_copositive(picos.block([[x[0] + 2, -1], [-1, x[1] + 1]]))
    if len(capped := np.flatnonzero(np.isfinite(p["ub"])).tolist()):
        program.add_copositive(picos.diag(picos.Constant(p["ub"][capped]) - x[capped]))
    return program


DOORS = {"burer": as_burer, "Model": as_model, "Program": as_program}


def wide_case(door, seed):
    p = wide_program(seed, linear=door != "burer")
    value = optimum(p)
    usual = Fraction(np.abs(np.append(p["Q"], p["c"])).max())
    return Case(DOORS[door](p), value, max(abs(value), usual / 100) if math.isfinite(value) else usual)


def holds(lower, upper, value, slack=0):
    return lower <= value + slack and value - slack <= upper


def has_true_status(case, bounds):
    if bounds.status in ("infeasible", "unbounded"):
        return case.optimum == case.sign * (math.inf if bounds.status == "infeasible" else -math.inf)
    if bounds.status != "optimal":
        return True
    return math.isfinite(case.optimum) and bounds.gap <= 1e-5 * max(abs(case.optimum), 100 * case.size)


def certificate_fault(case, bounds):
    """Return what is wrong with the certificate of a safe result, or None. Only a verdict must have one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            certificate = bounds.certificate()
    except cc.CertificateError as error:
        needed = bounds.status == "infeasible" and isinstance(case.problem, cc.Model)
        return f"no certificate: {error}" if needed else None
    try:
        statement = cc.verify(certificate, against=case.problem)
    except cc.CertificateError as error:
        return f"the certificate is refused: {error}"
    if statement.startswith("No point"):
        return None if case.optimum == case.sign * math.inf else statement
    claim = certificate.content["claim"]
    lower = Fraction(str(claim["lower"])) if "lower" in claim else -math.inf
    upper = Fraction(str(claim["upper"])) if "upper" in claim else math.inf
    return None if holds(lower, upper, case.optimum) else statement


def fault(case, bounds):
    """Return what is false in a result, or None."""
    if not holds(bounds.lower, bounds.upper, case.optimum, 0 if bounds.safe else UNSAFE * case.size):
        return "a bound is false"
    if not has_true_status(case, bounds):
        return "the status is false"
    return certificate_fault(case, bounds) if bounds.safe else None


def outcome(name, seed):
    """'false' and why; or else 'finite' for two finite bounds, 'verdict' or 'open', and the bounds.

    The name is that of a door or of a family. A family's models go through `refine` for odd seeds.
    """
    case = wide_case(name, seed) if name in DOORS else FAMILIES[name](np.random.default_rng(seed))
    if name in FAMILIES and seed % 2 and isinstance(case.problem, cc.Model):
        bounds = case.problem.refine(GAP, time_limit=REFINE_SECONDS)
    else:
        bounds = case.problem.bound(time_limit=20 if name in DOORS else BOUND_SECONDS)
    if (reason := fault(case, bounds)) is not None:
        return "false", f"{reason}: {bounds!r}, where the optimum is {float(case.optimum)!r}"
    return "finite" if math.isfinite(bounds.gap) else "verdict" if bounds.lower == bounds.upper else "open", bounds


if __name__ == "__main__":
    first, count, tally = *map(int, sys.argv[1:3]), Counter()
    for name, seed in product(sys.argv[3:] or [*DOORS, *FAMILIES], range(first, first + count)):
        try:
            result, bounds = outcome(name, seed)
        except cc.SolverError as error:
            result, bounds = "open", error
        tally[name, result] += 1
        if result == "false" or (result == "open" and name in DOORS):
            print(name, seed, result, repr(bounds), flush=True)
    print(sorted(tally.items()))
    sys.exit(any(result == "false" for _, result in tally))
