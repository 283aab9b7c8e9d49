"""The shapes and meanings of results, as data. `python results.py > results/COMMIT.json` records a release."""

import json
import warnings

import numpy as np

import copocone as cc

Q = np.array([[1.0, -3, 1], [-3, 2, 0], [1, 0, -1]])
CYCLE = np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0)
FIELDS = ("X", "factor", "relaxed", "y", "S", "x")
burer = cc.problems.burer

MODELS = {
    "plain": lambda: cc.Model(Q, [np.eye(3), np.ones((3, 3))], [1, 2], ["==", "<="]),
    "stqp": lambda: cc.problems.stqp(Q, [1, 0, 2], "max"),
    "stable set": lambda: cc.problems.stable_set(CYCLE),
    "l1 ball": lambda: cc.problems.l1_ball(Q),
    "max-cut": lambda: cc.problems.max_cut(CYCLE),
    "qap": lambda: cc.problems.qap(np.abs(Q), np.abs(Q[::-1])),
    "all quadratic": lambda: cc.problems.all_quadratic(Q, [np.eye(3)], [0.6], ["<="]),
    "box with an unused variable": lambda: cc.problems.box_qp(np.pad(Q, (0, 1))),
    "box that is loose": lambda: cc.problems.box_qp(np.eye(2), [1, -1], lb=-1e4, ub=1e4),
    "knapsack with a heavy item": lambda: burer(0 * Q, [-1, -2, -3], A_ub=[[1, 9, 1]], b_ub=[2], binary=range(3)),
    "big M": lambda: burer(Q, [1, 0, 2], A_ub=[[1, 0, -100]], b_ub=[0], ub=[2, 3, 1], binary=[2]),
    "bounds from rows": lambda: burer(Q, A_eq=[[1, 2, 3]], b_eq=[6], A_ub=[[1, -1, 0]], b_ub=[1]),
    "general integers": lambda: burer(Q, A_ub=[[2, 3, 1]], b_ub=[11], ub=6, integer=[0, 1]),
    "pairs": lambda: burer(Q, ub=2, complementarity=[(0, 1)], sense="max", constant=3),
    "free and convex": lambda: burer(np.eye(2), [1, -1], lb=None),
    "objective as a variable": lambda: burer(0 * Q, [0, 0, 1], A_eq=[[1, -2, 3]], b_eq=[1], lb=-2, ub=2),
}


def near(first, second):
    return bool(np.allclose(first, second, rtol=1e-3, atol=1e-3))


def meets(model, X):
    values = [float((A * X).sum()) for A in model.A]
    excesses = [(value - b) / max(1, abs(b)) for value, b in zip(values, model.b, strict=True)]
    sides = {"==": abs, "<=": lambda excess: excess, ">=": lambda excess: -excess}
    return all(sides[sense](excess) < 1e-3 for sense, excess in zip(model.senses, excesses, strict=True))


def meanings(model, bounds):
    """Facts that a program may rely on. One that needs a missing field is left out."""
    X, y, relaxed = bounds.X, bounds.y, getattr(bounds, "relaxed", None)
    facts = {"no notes": not bounds.notes}
    if X is not None:
        value = np.vdot(model.C, X)
        facts["X is feasible"] = meets(model, X)
        facts["X is factor times its transpose"] = near(bounds.factor @ bounds.factor.T, X)
        facts["<C, X> is a bound"] = any(near(end, v) for end in (bounds.lower, bounds.upper) for v in (value, -value))
    if y is not None:
        facts["S is the slack of y"] = near(model.C - sum(w * A for w, A in zip(y, model.A, strict=True)), bounds.S)
    if X is not None and y is not None:
        facts["b'y is at most <C, X>"] = bool(model.b @ y <= np.vdot(model.C, X) + 1e-4)
    if relaxed is not None:
        facts["relaxed is feasible"] = meets(model, relaxed)
    return facts


def result(name, method):
    model = MODELS[name]()
    bounds = getattr(model, method)()
    matrices = {field: getattr(bounds, field) for field in FIELDS if getattr(bounds, field, None) is not None}
    shapes = {field: list(np.shape(value)) for field, value in matrices.items()}
    relaxation = model.relax().variables["X"].shape
    return {
        "shapes": {"n": model.n, "m": model.m, "relax": list(relaxation), **shapes},
        "meanings": [fact for fact, holds in meanings(model, bounds).items() if holds],
        "bounds": [bounds.lower, bounds.upper],
        "solution": list(bounds.solution),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    calls = [(name, method) for name in MODELS for method in ("bound", "refine")]
    print(
        "{\n" + ",\n".join(f'"{method}: {name}": {json.dumps(result(name, method))}' for name, method in calls) + "\n}"
    )
