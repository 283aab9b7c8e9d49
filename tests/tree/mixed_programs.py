"""Small seeded programs that mix every feature, and their optima by enumeration."""

from itertools import combinations, product

import numpy as np

import copocone as cc


def mixed_program(seed):
    """Return the arguments of `burer` for a program with integers, rows and complementarity pairs."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 8))
    kinds = rng.choice(["real", "binary", "integer"], n, p=[0.4, 0.4, 0.2])
    kinds[np.flatnonzero(kinds == "real")[3:]] = "binary"
    unit = rng.choice([1, 10])
    lb = np.where(kinds == "binary", 0, rng.integers(-2, 1, n) / np.where(kinds == "real", unit, 1))
    ub = np.where(kinds == "binary", 1, lb + rng.integers(1, 4, n)).round(1)
    Q = rng.integers(-9, 10, (n, n)) / unit
    reference_point = np.where(kinds == "real", rng.uniform(lb, ub).round(1), rng.uniform(lb, ub).round())
    A_ub = rng.integers(-4, 5, (rng.integers(4), n))
    A_eq = rng.integers(-3, 4, (rng.integers(2), n))
    b_ub = (A_ub @ reference_point + rng.integers(-1, 4, len(A_ub))).round(1)
    b_eq = (A_eq @ reference_point).round(1)
    if (kinds == "binary").sum() > 2 and rng.random() < 0.3:
        A_eq = np.vstack([A_eq, kinds == "binary"])
        b_eq = np.append(b_eq, 1)
    return {
        "Q": (Q + Q.T) / 2,
        "c": rng.integers(-9, 10, n),
        "A_ub": A_ub,
        "b_ub": b_ub,
        "A_eq": A_eq,
        "b_eq": b_eq,
        "lb": lb,
        "ub": ub,
        "integer": np.flatnonzero(kinds != "real"),
        "complementarity": [rng.choice(n, 2, replace=False) for _ in range(rng.choice([0, 0, 1, 2]))],
        "sense": str(rng.choice(["min", "max"])),
    }


def dense_program(seed):
    """Mostly binaries, under so many dense rows that it takes several of them to show a box empty."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(8, 13))
    Q = rng.integers(-9, 10, (n, n))
    reference_point = rng.random(n)
    A_ub = rng.integers(-9, 10, (rng.integers(3, 9), n))
    A_eq = rng.integers(-9, 10, (rng.integers(3), n))
    rows = {
        "A_ub": A_ub,
        "b_ub": (A_ub @ reference_point).round() + 1,
        "A_eq": A_eq,
        "b_eq": (A_eq @ reference_point).round(),
    }
    box = {"lb": np.zeros(n), "ub": np.ones(n), "integer": np.arange(rng.integers(3), n)}
    return {"Q": (Q + Q.T) / 2, "c": rng.integers(-9, 10, n), **rows, **box, "complementarity": [], "sense": "min"}


def enumerated(p):
    """Return the best value of a stationary point, over every choice of the integers, zeros and active rows."""
    n = len(p["c"])
    sign = 1 if p["sense"] == "min" else -1
    real = np.setdiff1d(np.arange(n), p["integer"])
    grid = np.array(list(product(*(np.arange(p["lb"][j], p["ub"][j] + 1) for j in p["integer"]))))
    X = np.zeros((len(grid), n))
    X[:, p["integer"]] = grid
    eye = np.eye(n)[real]
    rows = np.vstack([p["A_ub"], p["A_eq"], eye, eye, eye])
    sides = np.concatenate([p["b_ub"], p["b_eq"], p["lb"][real], p["ub"][real], 0 * real])
    best = np.inf
    for active in (list(s) for k in range(len(real) + 1) for s in combinations(range(len(rows)), k)):
        G = rows[active][:, real]
        points = X.copy()
        K = np.block([[2 * p["Q"][np.ix_(real, real)], G.T], [G, np.zeros((len(G), len(G)))]])
        right = np.hstack([-(2 * X @ p["Q"] + p["c"])[:, real], sides[active] - X @ rows[active].T])
        points[:, real] = (right @ np.linalg.pinv(K))[:, : len(real)]
        violations = [points @ p["A_ub"].T - p["b_ub"], abs(points @ p["A_eq"].T - p["b_eq"]), p["lb"] - points]
        violations += [points - p["ub"], *(abs(points[:, [i]] * points[:, [j]]) for i, j in p["complementarity"])]
        values = sign * (((points @ p["Q"]) * points).sum(axis=1) + points @ p["c"])
        best = min(best, values[(np.hstack(violations) < 1e-9).all(axis=1)].min(initial=np.inf))
    return sign * best


def quadratically_constrained_program(seed):
    """Up to six variables, with quadratic rows of every sense. Some have no bounds but a ball."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    reference_point = rng.integers(-1, 2, n)
    integer = np.flatnonzero(rng.random(n) < 0.15)

    def matrix():
        M = rng.integers(-4, 5, (n, n)) * (rng.random((n, n)) < 0.6)
        return (M + M.T) / 2

    rows = []
    for _ in range(rng.integers(1, 4)):
        P = matrix()
        q = rng.integers(-3, 4, n)
        sense = str(rng.choice(["<=", "<=", ">=", "=="]))
        slack = {"<=": 1, ">=": -1, "==": 0}[sense] * rng.integers(-2, 4)
        rows.append((P, q, sense, float(reference_point @ P @ reference_point + q @ reference_point + slack)))
    box = {"lb": -2, "ub": 2}
    if rng.random() < 0.3:
        F = rng.integers(-1, 2, (n, n))
        box = {"lb": None}
        P = F @ F.T + np.eye(n)
        rows.append((P, None, "<=", float(reference_point @ P @ reference_point + 2)))
    A = rng.integers(-3, 4, (rng.integers(3), n))
    linear = {"A_ub": A, "b_ub": A @ reference_point + 1}
    return {"Q": matrix(), "c": rng.integers(-5, 6, n), **linear, **box, "integer": integer, "quadratic": rows}


def by_scip(p):
    """Return SCIP's dual and primal bounds."""
    import pyscipopt

    scip = pyscipopt.Model()
    n = len(p["c"])
    x = np.array([scip.addVar(lb=p["lb"], ub=p.get("ub"), vtype="I" if j in p["integer"] else "C") for j in range(n)])
    for P, q, sense, d in [
        *p["quadratic"],
        *((0 * p["Q"], a, "<=", b) for a, b in zip(p["A_ub"], p["b_ub"], strict=True)),
    ]:
        side = x @ P @ x + (0 if q is None else q @ x)
        scip.addCons(side <= d if sense == "<=" else side >= d if sense == ">=" else side == d)
    value = scip.addVar(lb=None)
    scip.addCons(x @ p["Q"] @ x + p["c"] @ x <= value)
    scip.setObjective(value)
    scip.hideOutput()
    scip.setParams({"numerics/feastol": 1e-7, "limits/gap": 1e-5, "limits/time": 1})
    scip.optimize()
    return (np.inf, np.inf) if scip.getStatus() == "infeasible" else (scip.getDualbound(), scip.getPrimalbound())


def hard_knapsack():
    """A problem that takes a few branchings."""
    rng = np.random.default_rng(4)
    weights = rng.integers(20, 60, 34)
    Q = np.triu(rng.integers(0, 9, (34, 34)))
    return cc.problems.burer(Q + Q.T, A_ub=[weights], b_ub=[weights.sum() // 2], binary=range(34), sense="max")


def stopped_at(nodes, stop):
    """A `progress` that calls `stop` once, when this many nodes are done."""
    pending = [stop]

    def progress(step):
        if pending and step.nodes >= nodes:
            return pending.pop()()
        return None

    return progress
