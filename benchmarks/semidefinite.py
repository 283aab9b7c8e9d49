"""The splitting engine against CVXPY with SCS or Clarabel, and against plain PICOS with CVXOPT.

Every party must come within 1e-4 of the true value, and gets the loosest of its tolerances that does.
Usage: semidefinite.py [peers] [interior_point] [large] [plot]
"""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np
import picos
from instances import graph_matrix, seconds_to_accuracy, timed
from scipy import sparse
from scipy.linalg import lapack

import copocone as cc

ACCURACY = 1e-4


def ours(Q: np.ndarray, r: int, tol: float) -> float:
    return cc.problems.stqp(Q).bound("K" if r else "P+N", None, r, tol=tol).lower


def with_cvxpy(Q: np.ndarray, r: int, tol: float, solver: str, side: str, mass: float, cap: float) -> float:
    """Either side of the relaxation with <E, X> = mass, written with whole matrices, which is how CVXPY is quick."""
    n = len(Q)
    if r == 0 and side == "primal":
        X = cp.Variable((n, n), PSD=True)
        problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(Q, X))), [cp.sum(X) == mass, cp.upper_tri(X) >= 0])
    else:
        cone = cc.cone("K", r).representation(n)
        costs, masses = cone.rows @ Q.ravel(), cone.rows.sum(axis=1)
        if side == "primal":
            w, gram = cp.Variable(len(costs), nonneg=True), sparse.csr_array(cone.gram.T)
            blocks = [cp.reshape(gram[k : k + n * n] @ w, (n, n), "C") >> 0 for k in range(0, gram.shape[0], n * n)]
            problem = cp.Problem(cp.Minimize(costs @ w), [masses @ w == mass, *blocks])
        else:
            y, P = cp.Variable(), [cp.Variable((n, n), PSD=True) for _ in cone.block_sizes]
            grams = cone.gram @ cp.hstack([cp.vec(block, "C") for block in P])
            problem = cp.Problem(cp.Maximize(mass * y), [costs - y * masses >= grams])
    if solver == "SCS":
        return problem.solve(solver=solver, eps_abs=tol, eps_rel=tol, time_limit_secs=cap) / mass
    return problem.solve(solver=solver, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol) / mass


def with_picos(Q: np.ndarray, r: int, tol: float) -> float:
    X, problem = picos.SymmetricVariable("X", len(Q), lower=0), picos.Problem()
    problem.set_objective("min", picos.Constant(Q) | X)
    problem.add_list_of_constraints([picos.sum(X) == 1, X >> 0])
    problem.solve(solver="cvxopt", **{"*_fsb_tol": tol, "*_ipm_opt_tol": tol})
    return problem.value


def best_of_scs(Q: np.ndarray, r: int, truth: float) -> tuple[float, str]:
    """The quickest of both sides and three scalings. A run that is slower than the best so far is cut off."""
    best = (30.0, "none")
    for side, power in product(("primal", "dual"), (1, 2, 0)):
        job = partial(with_cvxpy, Q, r, solver="SCS", side=side, mass=len(Q) ** power, cap=best[0])
        best = min(best, (seconds_to_accuracy(job, truth, ACCURACY, cap=best[0]), f"{side}, mass n^{power}"))
    return best


def lapack_share(Q: np.ndarray, r: int) -> float:
    """The share of our time that the calling thread spends in eigendecompositions."""
    spent = []

    def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments, **options)
            spent.append(time.perf_counter() - start)
            return result

        return call

    routines = {name: clocked(getattr(lapack, name)) for name in ("ssyevd", "dsyevd", "ssyevr", "dsyevr")}
    with (
        mock.patch.multiple(lapack, **routines),
        mock.patch("numpy.linalg.eigh", clocked(np.linalg.eigh)),
        mock.patch.dict("os.environ", COPOCONE_THREADS="1"),
    ):
        start = time.perf_counter()
        ours(Q, r, ACCURACY)
        return sum(spent) / (time.perf_counter() - start)


def peers() -> None:
    for name, n, r in (("P+N", 200, 0), ("K_1", 30, 1)):
        for seed in range(3):
            Q = graph_matrix(n, seed)
            truth = ours(Q, r, 1e-7)
            mine = seconds_to_accuracy(partial(ours, Q, r), truth, ACCURACY)
            scs, how = best_of_scs(Q, r, truth)
            print(f"{name} n={n} seed {seed}: ours {mine:.3f} s, SCS {scs:.2f} s ({how}): {scs / mine:.1f}x", end="")
            if not seed:
                plain = partial(with_cvxpy, Q, r, solver="SCS", side="primal", mass=1, cap=60)
                print(
                    f"; SCS on the plain primal {seconds_to_accuracy(plain, truth, ACCURACY, 1e-5, 60):.1f} s", end=""
                )
            print(f"; LAPACK {lapack_share(Q, r):.0%}", flush=True)


def interior_point() -> None:
    """At sizes where these peers finish. They are far slower than SCS already."""
    clarabel = partial(with_cvxpy, solver="CLARABEL", side="primal", mass=1, cap=0)
    for name, peer, n, r in (
        ("CVXOPT", with_picos, 60, 0),
        ("Clarabel", clarabel, 60, 0),
        ("Clarabel", clarabel, 20, 1),
    ):
        Q = graph_matrix(n, 0)
        truth = ours(Q, r, 1e-7)
        mine = seconds_to_accuracy(partial(ours, Q, r), truth, ACCURACY)
        seconds = seconds_to_accuracy(partial(peer, Q, r), truth, ACCURACY, loosest=1e-4)
        print(f"K_{r} n={n}: ours {mine:.3f} s, {name} {seconds:.2f} s: {seconds / mine:.0f}x", flush=True)


def measured(n: int, r: int) -> str:
    start = time.perf_counter()
    bounds = cc.problems.stqp(graph_matrix(n, 0)).bound("K", None, r, tol=ACCURACY, time_limit=300)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return f"K_{r} n={n}: {bounds!r}, {bounds.inner.status}, {time.perf_counter() - start:.1f} s, {peak:.0f} MB"


def large() -> None:
    for n, r in ((1000, 0), (60, 1), (15, 2), (2000, 0), (120, 1), (30, 2)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(measured, n, r).result(), flush=True)


def plot() -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6, 3.8), layout="constrained").subplots()
    ours(graph_matrix(10, 0), 0, ACCURACY)
    for name, r, orders in (
        ("P+N", 0, (50, 100, 200, 500, 1000, 2000)),
        ("$K_1$", 1, (15, 20, 30, 45, 60, 120)),
        ("$K_2$", 2, (10, 15, 20, 30)),
    ):
        axes.loglog(orders, [timed(ours, graph_matrix(n, 0), r, ACCURACY)[0] for n in orders], "o-", label=name)
    axes.set(xlabel="n", ylabel="seconds", title="Time to a safe bound at tol = 1e-4")
    axes.set_xticks([10, 20, 50, 100, 200, 500, 1000, 2000])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    axes.figure.savefig(Path(__file__).parents[1] / "docs/images/time_against_n.png", dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # A new process inherits the peak memory of its parent, so `large` goes first.
    for part in (large, peers, interior_point, plot):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
