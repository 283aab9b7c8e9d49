"""Proved optima: `refine` on the public sets, beside SCIP, with proofs, and on several cores.

python benchmarks/global_optima.py [sets] [scip] [quadratic] [proofs] [workers] [simplex] [--plot FILE]
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from instances import DATA, published, timed, uniform_matrix

import copocone as cc
from copocone.proofs.certificate import encoded
from copocone.runtime import threads

GAP, LIMIT = 1e-4, 60
BESIDE_SCIP = [
    *(f"boxqp/spar{name}.in" for name in ("020-100-1", "050-030-1", "050-050-1", "100-050-1")),
    *(f"maxcut/{name}" for name in ("g05_60.0", "g05_80.0", "pm1s_80.0", "pm1s_100.0")),
    *(f"qubo/{name}.sparse" for name in ("bqp50-1", "bqp100-1", "gka1c", "gka5b", "be100.1")),
    *(f"qaplib/{name}.dat" for name in ("nug7", "tai10a", "chr12a", "had12")),
    *(f"quadprog/qp{name}.mat" for name in ("20_10_1_2", "30_15_2_2", "40_20_3_4", "50_25_1_4")),
]


def knapsack(n, seed):
    rng = np.random.default_rng(seed)
    profits, weights = np.triu(rng.integers(1, 101, (n, n)) * (rng.random((n, n)) < 0.5)), rng.integers(1, 51, n)
    return cc.problems.burer(
        (profits + profits.T) / 2, A_ub=[weights], b_ub=[weights.sum() // 2], binary=range(n), sense="max"
    )


def densest_subgraph(n, seed):
    edges = (uniform_matrix(n, seed) < 0.5) * (1 - np.eye(n))
    return cc.problems.burer(edges / 2, A_eq=[np.ones(n)], b_eq=[n // 2], binary=range(n), sense="max")


def portfolio(n, seed):
    """At most five of n assets, with a covariance of five factors."""
    rng, ones = np.random.default_rng(seed), np.ones(n)
    factors, Q = rng.normal(size=(n, 5)), np.zeros((2 * n, 2 * n))
    Q[:n, :n] = factors @ factors.T / 5 + np.diag(rng.uniform(0.1, 1, n))
    A_ub = np.vstack([np.hstack([np.eye(n), -np.eye(n)]), np.append(0 * ones, ones)])
    rows = {"A_eq": [np.append(ones, 0 * ones)], "b_eq": [1], "A_ub": A_ub, "b_ub": np.append(0 * ones, 5)}
    return cc.problems.burer(Q, np.append(-0.3 * rng.random(n), 0 * ones), **rows, ub=1, binary=range(n, 2 * n))


def ball_with_cuts(n, seed):
    rng = np.random.default_rng(seed)
    rows = {"A_ub": rng.normal(size=(3, n)) / np.sqrt(n), "b_ub": np.full(3, 0.05)}
    ball = [(np.eye(n), None, "<=", 1)]
    return cc.problems.burer(uniform_matrix(n, seed) - 0.5, rng.normal(size=n) / 4, **rows, lb=None, quadratic=ball)


def two_ellipsoids(n, seed):
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(n, 2 * n))
    rows = [(np.eye(n), None, "<=", 1), (F @ F.T / (2 * n), rng.normal(size=n) / np.sqrt(n), "<=", 0.7)]
    return cc.problems.burer(uniform_matrix(n, seed) - 0.5, rng.normal(size=n) / 4, lb=None, quadratic=rows)


def ours(build, limit=LIMIT, **options):
    """Seconds, with the building of the model, and the bounds."""
    start = time.perf_counter()
    bounds = build().refine(GAP, limit, **options)
    return time.perf_counter() - start, bounds


def scip(model):
    """Seconds in SCIP's own solve, whether it has proved the optimum, and its bounds."""
    import pyscipopt

    program, peer = model._family.program, pyscipopt.Model()
    ends = [[None if np.isinf(end) else end for end in side] for side in (program.lb, program.ub)]
    x = [peer.addVar(lb=a, ub=b, vtype="I" if k else "C") for a, b, k in zip(*ends, program.integer, strict=True)]

    def function(P, q):
        products = (P[i, j] * (1 + (i < j)) * x[i] * x[j] for i, j in zip(*np.nonzero(np.triu(P)), strict=True))
        return pyscipopt.quicksum([*products, *(q[j] * x[j] for j in np.flatnonzero(q))])

    linear = zip(program.A.toarray(), program.row_lower, program.row_upper, strict=True)
    rows = [(np.zeros((0, 0)), *row) for row in linear] + [
        (r.P.toarray(), r.q.toarray().ravel(), r.lower, r.upper) for r in program.quadratic_rows
    ]
    for P, q, lower, upper in rows:
        if np.isfinite([lower, upper]).any():
            sides = (None if np.isinf(end) else end for end in (lower, upper))
            peer.addCons(pyscipopt.ExprCons(function(P, q), *sides))
    value = peer.addVar(lb=None)
    peer.addCons(program.sign * (function(program.Q, program.c) + program.constant) <= value)
    peer.setObjective(value)
    peer.hideOutput()
    peer.setParams({"limits/time": LIMIT, "limits/gap": GAP, "limits/memory": 4000})
    peer.optimize()
    bounds = sorted(program.sign * end for end in (peer.getDualbound(), peer.getPrimalbound()))
    return peer.getSolvingTime(), peer.getStatus() in ("optimal", "gaplimit"), bounds


def beside_scip(cases, plot=None):
    """Each on one core. A run that proves nothing counts with the limit, and the mean is shifted by one second."""
    times = []
    for name, build in cases.items():
        with threads.limited(1):
            mine, bounds = ours(build)
        theirs, proved, (lower, upper) = scip(build())
        room = 1e-4 * max(abs(bounds.lower), 1)
        agree = "" if lower - room <= bounds.upper and bounds.lower <= upper + room else "  THE BOUNDS DISAGREE"
        said = f"{theirs:.2f} s" if proved else f"[{lower:.6g}, {upper:.6g}]"
        print(f"{name}: {mine:.2f} s, {bounds.nodes} nodes, {bounds!r}; SCIP {said}{agree}", flush=True)
        times.append([mine if bounds.status == "optimal" else np.inf, theirs if proved else np.inf])
    solved, means = np.isfinite(times).sum(axis=0), np.expm1(np.log1p(np.minimum(times, LIMIT)).mean(axis=0))
    print(f"of {len(times)}, we prove {solved[0]} and SCIP {solved[1]}; means {means[0]:.2f} s and {means[1]:.2f} s")
    if plot:
        from matplotlib.figure import Figure

        axes = Figure(figsize=(6, 3.2), layout="constrained").subplots()
        for label, seconds, count in zip(("copocone", "SCIP"), np.sort(times, axis=0).T, solved, strict=True):
            axes.step([0.01, *seconds[:count].clip(0.01), LIMIT], [*range(count + 1), count], where="post", label=label)
        axes.set(xscale="log", xlabel="seconds", ylabel=f"optima proved, of {len(times)}")
        axes.legend(frameon=False)
        axes.figure.savefig(plot, dpi=120)


def from_files(names):
    return {name: lambda name=name: cc.read(DATA / name) for name in names}


def seeded(family, sizes):
    return {f"{family.__name__}({n})": lambda n=n: family(n, n) for n in sizes}


def against_scip():
    cases = from_files(BESIDE_SCIP) | seeded(knapsack, (50, 75, 100)) | seeded(densest_subgraph, (40, 60, 80))
    plot = sys.argv[sys.argv.index("--plot") + 1] if "--plot" in sys.argv else None
    beside_scip(cases | seeded(portfolio, (20, 30, 40)), plot)


def quadratic_rows():
    beside_scip(from_files(name for name, _, _ in published("qcqp")))
    beside_scip(seeded(ball_with_cuts, (20, 50, 100)) | seeded(two_ellipsoids, (20, 50, 100)))


def sets():
    for folder in ("boxqp", "maxcut", "quadprog", "qubo", "qaplib"):
        seconds, closed, bare = [], 0, 0.0
        for name, _, value in published(folder):
            large = name.endswith(("esc16a.dat", "nug20.dat"))
            taken, bounds = ours(from_files([name])[name], LIMIT if large else 600)
            assert bounds.lower - 1e-5 * abs(value) - 1e-7 <= value <= bounds.upper + 1e-5 * abs(value) + 1e-7, name
            if taken > 5 or bounds.status != "optimal" or not bounds.safe:
                print(f"  {name}: {taken:.1f} s, {bounds.nodes} nodes, {bounds!r}", flush=True)
            if not large and not name.endswith("g05_100.0"):
                seconds, closed, start = [*seconds, taken], closed + (bounds.status == "optimal"), time.perf_counter()
                if folder in ("boxqp", "maxcut"):
                    cc.read(DATA / name).bound()
                    bare += time.perf_counter() - start
        quick = sum(taken <= 10 for taken in seconds)
        beside = f"; bound() takes {bare:.1f} s" if bare else ""
        print(f"{folder}: {closed} of {len(seconds)} in {sum(seconds):.1f} s, {quick} within 10 s{beside}", flush=True)


def proofs():
    for name, build in from_files(["boxqp/spar100-050-1.in", "maxcut/g05_80.0", "qaplib/nug12.dat"]).items():
        (seconds, bounds), start = ours(build), time.perf_counter()
        certificate, written = bounds.certificate(), time.perf_counter()
        statement, size = cc.verify(certificate), len(encoded(certificate)) / 1e6
        checking = time.perf_counter() - written
        print(f"{name}: {seconds:.1f} s, {size:.2f} MB in {written - start:.1f} s, checked in {checking:.1f} s")
        print(f"  {bounds.nodes} nodes. {statement}")


def workers():
    def run(label, cores, **options):
        with threads.limited(cores):
            seconds, bounds = ours(lambda: cc.read(DATA / "maxcut/g05_100.0"), 600, **options)
        print(f"g05_100.0 on {label}: {seconds:.1f} s, {bounds.nodes} nodes, {bounds!r}", flush=True)

    run("one core", 1)
    run("two threads", 2)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        run("two processes", 1, executor=pool)


def simplex():
    """A standard QP by its exact search, and by the tree."""
    for n in (20, 50, 100):
        Q = uniform_matrix(n, n)
        own = timed(lambda Q=Q: cc.problems.stqp(Q).refine(GAP, LIMIT))[0]
        tree = timed(lambda Q=Q, n=n: cc.problems.burer(Q, A_eq=[np.ones(n)], b_eq=[1]).refine(GAP, LIMIT))[0]
        print(f"order {n}: exact search {own:.3f} s, tree {tree:.3f} s")


PARTS = {
    "sets": sets,
    "scip": against_scip,
    "quadratic": quadratic_rows,
    "proofs": proofs,
    "workers": workers,
    "simplex": simplex,
}

if __name__ == "__main__":
    for warm_up in (knapsack, portfolio, two_ellipsoids):
        warm_up(30, 0).refine(time_limit=60)
    for part in [name for name in sys.argv if name in PARTS] or PARTS:
        PARTS[part]()
