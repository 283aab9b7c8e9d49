"""`Program` against CVXPY with Clarabel and with SCS, model building included; and the fallback for a small `Model`.

Usage: programs.py [applications] [growth] [disguise] [fallback]
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import picos
from instances import dense_program, graph_matrix, seconds_to_accuracy, timed

import copocone as cc

sys.path.append(str(Path(__file__).parents[1] / "tests" / "program"))
import applications as papers

ACCURACY = 1e-4
# A peer that needs more than this for one solve is not given a tighter tolerance.
CAP = 40


def in_p_plus_n(S: cp.Expression) -> list[cp.Constraint]:
    N = cp.Variable(S.shape, symmetric=True)
    return [N >= 0, S - N >> 0]


def appointments(n: int) -> cp.Problem:
    moments, constant, slots, free = papers.appointment_data(n)
    G, s, u = cp.Variable((n + 1, n + 1), symmetric=True), cp.Variable(n, nonneg=True), cp.Variable(2 * n)
    corner = np.eye(3 * n + 1, n + 1)
    S = corner @ G @ corner.T + constant + cp.reshape(slots @ s + free @ u, constant.shape, order="C")
    return cp.Problem(cp.Minimize(cp.trace(moments @ G)), [cp.sum(s) <= n, *in_p_plus_n(S)])


def newsvendor(samples: int) -> cp.Problem:
    constant, orders, own, distances = papers.newsvendor_data(samples)
    x, price, u = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True), cp.Variable((samples, 7))
    shared, constraints = orders @ x + constant.ravel(), [cp.sum(x) <= 4]
    for i, distance in enumerate(distances):
        constraints += in_p_plus_n(cp.reshape(shared + own @ u[i] + price * distance.ravel(), (10, 10), order="C"))
    return cp.Problem(cp.Minimize(0.09 * price + cp.sum(u[:, 0]) / samples), constraints)


def by_cvxpy(name: str, size: int, solver: str, tol: float) -> float:
    names = ("eps_abs", "eps_rel") if solver == "SCS" else ("tol_feas", "tol_gap_abs", "tol_gap_rel")
    limit = {"time_limit_secs": CAP} if solver == "SCS" else {}
    try:
        return globals()[name](size).solve(solver, **dict.fromkeys(names, tol), **limit)
    except cp.SolverError:
        return np.inf


def ours(name: str, size: int, tol: float) -> float:
    return getattr(papers, name)(size).bound(outer=None, tol=tol).upper


def applications() -> None:
    for name, size in (("appointments", 20), ("newsvendor", 200)):
        truth = ours(name, size, 1e-6)
        mine = seconds_to_accuracy(partial(ours, name, size), truth, ACCURACY)
        building = timed(getattr(papers, name), size)[0]
        print(f"{name}({size}) = {truth:.6f}: ours {mine:.2f} s, of which {building:.2f} s to build")
        for solver in ("CLARABEL", "SCS"):
            theirs = seconds_to_accuracy(partial(by_cvxpy, name, size, solver), truth, ACCURACY, 1e-4, CAP / 2)
            print(f"  {solver}: {theirs:.2f} s, ratio {theirs / mine:.1f}", flush=True)


def growth() -> None:
    for samples in (50, 100, 200, 500):
        print(f"newsvendor({samples}): {timed(ours, 'newsvendor', samples, 1e-4)[0]:.2f} s", flush=True)


def as_program(Q: np.ndarray, side: str) -> cc.Bounds:
    problem, n = picos.Problem(), len(Q)
    program = cc.Program(problem)
    if side == "copositive":
        t = picos.RealVariable("t")
        problem.set_objective("max", t)
        program.add_copositive(picos.Constant(Q) - t * picos.Constant(np.ones((n, n))))
    else:
        X = picos.SymmetricVariable("X", n)
        problem.set_objective("min", picos.Constant(Q) | X)
        problem.add_constraint(picos.sum(X) == 1)
        program.add_completely_positive(X)
    return program.bound()


def detected() -> None:
    Q = graph_matrix(200, 0)
    seconds, bounds = timed(lambda: cc.Model(Q, [np.ones_like(Q)], [1]).bound())
    print(f"a standard QP of order 200 as a Model: {seconds:.2f} s, {bounds!r}")
    for side in ("copositive", "completely positive"):
        longer, bounds = timed(as_program, Q, side)
        print(f"  as a {side} Program: {longer:.2f} s, ratio {longer / seconds:.2f}, {bounds!r}")


def fallback() -> None:
    rng = np.random.default_rng(0)
    Q, weights = rng.integers(-20, 21, (12, 12)), rng.integers(1, 10, 12)
    models = {
        "dense, n = 10": (cc.Model(*dense_program(10, 8, 0)), "P+N", 0),
        "dense, n = 30": (cc.Model(*dense_program(30, 20, 0)), "P+N", 0),
        "K_1, n = 8": (cc.problems.stqp(graph_matrix(8, 1)), "K", 1),
        "knapsack, 12 items": (cc.problems.burer(Q + Q.T, A_ub=[weights], b_ub=[30], binary=range(12)), "P+N", 0),
        "box, n = 12": (cc.problems.box_qp(Q + Q.T, weights), "P+N", 0),
        "assignment of 5": (cc.problems.qap(abs(Q[:5, :5]), abs(Q[5:10, 5:10])), "P+N", 0),
    }
    for name, (model, cone, r) in models.items():
        runs = {solver: timed(model.bound, cone, None, r, solver=solver) for solver in ("cvxopt", "clarabel")}
        print(
            f"{name}: "
            + "; ".join(f"{solver} {s:.2f} s, {b.lower:.9g}, {b.inner.status}" for solver, (s, b) in runs.items())
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (applications, growth, detected, fallback):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
