"""Small seeded programs whose variables may have no bounds, each with what enumeration or SCIP finds in a box."""

import math
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from problems.test_disjunctive_programs import N, instance
from tree.mixed_programs import by_scip, enumerated, mixed_program, quadratically_constrained_program

import copocone as cc

#: A missing bound is this far from 0 for the reference.
REACH = 7
#: The relative accuracy of each reference.
BY_ENUMERATION = 1e-8
BY_SCIP = 1e-4


@dataclass
class Case:
    """Within `reach` of `centre`, the optimum lies between `least` and `most`. They are infinite if it has none.

    They are those of a minimum: `sign` is -1 if the model is maximised. `unit` is the scale of the objective.
    """

    model: cc.Model
    least: float
    most: float
    tolerance: float
    reach: float = REACH
    sign: int = 1
    unit: float = 1.0
    centre: np.ndarray | float = 0.0


def _by_enumeration(program):
    sign = 1 if program["sense"] == "min" else -1
    boxed = {**program, "lb": np.maximum(program["lb"], -REACH), "ub": np.minimum(program["ub"], REACH)}
    value = sign * enumerated(boxed)
    return Case(cc.problems.burer(**program), value, value, BY_ENUMERATION, sign=sign)


def _open_ranges(rng, n, share):
    """Return bounds of which about this share is missing."""
    unit = rng.choice([1, 10])
    lb = np.where(rng.random(n) < share, -np.inf, rng.integers(-2 * unit, 1, n) / unit)
    ub = np.where(rng.random(n) < share, np.inf, rng.integers(0, 3 * unit, n) / unit)
    return lb, ub


def _with_rows(rng, Q, c, lb, ub, integer):
    """Return the program with a few rows, which may be empty, and pairs, which may hold one variable twice."""
    n = len(c)
    unit = rng.choice([1, 10])
    lb[integer] = np.floor(lb[integer])
    ub[integer] = np.ceil(ub[integer])
    point = rng.integers(-2, 3, n).clip(np.ceil(lb), np.floor(ub))
    A_ub, A_eq = (rng.integers(-4, 5, (m, n)) * (rng.random((m, n)) < 0.7) for m in (rng.integers(4), rng.integers(2)))
    rows = {
        "A_ub": A_ub / unit,
        "b_ub": (A_ub @ point + rng.integers(-1, 4, len(A_ub))) / unit,
        "A_eq": A_eq / unit,
        "b_eq": A_eq @ point / unit,
    }
    pairs = [rng.choice(n, 2, replace=False) for _ in range(rng.choice([0, 0, 1, 2]))]
    return {"Q": Q, "c": c, **rows, "lb": lb, "ub": ub, "integer": integer, "complementarity": pairs, "sense": "min"}


def _convex_program(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    F = rng.integers(-2, 3, (n, n - rng.integers(2)))
    Q = (F @ F.T + np.diag(rng.random(n) < 0.7)) / rng.choice([1, 10])
    c = 2 * Q @ rng.integers(-25, 26, n) / 10
    integer = np.arange(rng.integers(max(n - 2, 1), min(n, 3) + 1))
    return _with_rows(rng, Q, c.round(3), *_open_ranges(rng, n, 0.7), integer)


def convex(seed):
    """A convex objective, at times a singular one, over free and one-sided variables, of which some are integers."""
    return _by_enumeration(_convex_program(seed))


def far_out(seed):
    """A convex program without its pairs, moved far from 0."""
    program = {**_convex_program(seed), "complementarity": []}
    case = _by_enumeration(program)
    Q = program["Q"]
    c = program["c"]
    centre = np.random.default_rng(seed).integers(-3000, 3000, len(c))
    moved = {
        "c": c - 2 * Q @ centre,
        "constant": centre @ Q @ centre - c @ centre,
        "b_ub": program["b_ub"] + program["A_ub"] @ centre,
        "b_eq": program["b_eq"] + program["A_eq"] @ centre,
        "lb": program["lb"] + centre,
        "ub": program["ub"] + centre,
    }
    program |= {name: value.round(3) for name, value in moved.items()}
    return replace(case, model=cc.problems.burer(**program), centre=centre)


def indefinite(seed):
    """A sparse indefinite objective with a few missing bounds. It may be unbounded."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    lb, ub = _open_ranges(rng, n, 0.3)
    M = np.triu(rng.integers(-4, 5, (n, n)) * (rng.random((n, n)) < 0.5))
    is_open = np.isinf(ub - lb)
    M[is_open, is_open] = rng.integers(0, 5, is_open.sum())
    integer = np.arange(rng.integers(max(n - 3, 0), min(n, 3) + 1))
    return _by_enumeration(_with_rows(rng, (M + M.T) / 2, rng.integers(-9, 10, n), lb, ub, integer))


def slack_pairs(seed):
    """A bounded program, and rows a'x + p - q = b with p, q >= 0 that leave its optimum as it is.

    The objective gains w (a'x + p - q - b), so p = q is a ray of no cost. The slacks may be integers, or a pair.
    """
    rng = np.random.default_rng(seed)
    program = mixed_program(seed)
    sign = 1 if program["sense"] == "min" else -1
    value = sign * enumerated(program)
    program["constant"] = 0
    for _ in range(rng.integers(1, 3)):
        n = len(program["c"])
        row = np.append(rng.integers(-3, 4, n), [1, -1])
        side = rng.integers(-3, 4)
        weight = rng.integers(-2, 3)
        if rng.random() < 0.3:
            row[np.setdiff1d(np.arange(n), program["integer"])] = 0
            program["integer"] = np.append(program["integer"], [n, n + 1])
        if rng.random() < 0.3:
            program["complementarity"].append([n, n + 1])
        program["Q"] = np.pad(program["Q"], (0, 2))
        program["c"] = np.pad(program["c"], (0, 2)) + weight * row
        program["constant"] -= weight * side
        program["A_ub"] = np.pad(program["A_ub"], ((0, 0), (0, 2)))
        program["A_eq"] = np.vstack([np.pad(program["A_eq"], ((0, 0), (0, 2))), row])
        program["b_eq"] = np.append(program["b_eq"], side)
        program["lb"] = np.append(program["lb"], [0, 0])
        program["ub"] = np.append(program["ub"], [np.inf, np.inf])
    return Case(cc.problems.burer(**program), value, value, BY_ENUMERATION, math.inf, sign)


def quadratic_rows(seed):
    """Quadratic rows of every sense, over free or one-sided variables. Most objectives are convex."""
    rng = np.random.default_rng(seed)
    program = quadratically_constrained_program(seed)
    n = len(program["c"])
    if rng.random() < 0.8:
        F = rng.integers(-1, 2, (n, n))
        program["Q"] = F @ F.T + np.diag(rng.random(n) < 0.7)
    lower = rng.choice([-2, -np.inf])
    least, most = by_scip({**program, "lb": max(lower, -REACH), "ub": REACH})
    return Case(cc.problems.burer(**{**program, "lb": lower, "ub": np.inf}), least, most, BY_SCIP)


def disjunctions(seed):
    """Indicator constraints, an SOS set and a semicontinuous variable, over integers that may have no bounds."""
    rng = np.random.default_rng(seed)
    bounded = instance(seed, integer=True)
    opened = [j for j in rng.permutation(N)[:2] if j != bounded.semi]
    bounded.Q[opened, opened] = rng.integers(2, 5, len(opened))
    bounded.ub[opened] = REACH
    bounded.lb[opened[:1]] = -REACH
    lb = np.where(bounded.lb == -REACH, -np.inf, bounded.lb)
    ub = np.where(bounded.ub == REACH, np.inf, bounded.ub)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "p.lp"
        path.write_text(replace(bounded, lb=lb, ub=ub).lp())
        model = cc.read(path)
    value = bounded.enumerated()
    return Case(model, value, value, BY_ENUMERATION)


def rescaled(seed):
    """A bounded program whose continuous variables, rows and objective are scaled by powers of ten."""
    rng = np.random.default_rng(seed)
    program = mixed_program(seed)
    sign = 1 if program["sense"] == "min" else -1
    value = sign * enumerated(program)
    span = rng.choice([4, 12, 40])
    # A bound from 1e20 on would be read as infinite.
    columns = rng.integers(-span, min(span, 15) + 1, len(program["c"]))
    columns[program["integer"]] = 0
    objective = rng.integers(-span, span + 1)

    def shifted(values, exponents):
        return np.vectorize(lambda value, k: float(f"{value:.6f}e{k}"), otypes=[float])(values, exponents)

    program["Q"] = shifted(program["Q"], objective - columns - columns[:, None])
    program["c"] = shifted(program["c"], objective - columns)
    program["lb"] = shifted(program["lb"], columns)
    program["ub"] = shifted(program["ub"], columns)
    # A large float stands for its binary value and not for the decimal, so the rows keep their entries small.
    for A, b in (("A_ub", "b_ub"), ("A_eq", "b_eq")):
        rows = min(columns.min(), 0) - rng.integers(span, size=len(program[b]))
        program[A] = shifted(program[A], rows[:, None] - columns)
        program[b] = shifted(program[b], rows)
    return Case(cc.problems.burer(**program), value, value, BY_ENUMERATION, math.inf, sign, 10.0**objective)


FAMILIES = (convex, far_out, indefinite, slack_pairs, quadratic_rows, disjunctions, rescaled)
