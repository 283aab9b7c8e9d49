"""`refine` on the programs of the literature, and against cutting planes with a mixed-integer test of copositivity.

Usage: closing.py [name ...] [--time-limit SECONDS]    the result of refine for each program
       closing.py --peer                              the comparison with cutting planes

The peer is what researchers write by hand: a linear master in HiGHS, which stays warm, and the mixed-integer form of
the standard QP (Gondzio and Yildirim, 2021), which gives the most violated point. It stops as soon as its master is
within the gap of the optimum, which it is told. So it is spared the proof of its other side.
"""

import argparse
import itertools
import math
import time
import warnings

import highspy
import numpy as np
from literature import PROGRAMS, load_programs
from scipy import optimize, sparse

from copocone.modelling.from_picos import Reading

GAP = 1e-4
# Sizes at which the peer has a chance. Each of these has a linear master.
COMPARED = (("separation", 9), ("stable_dkp", 60), ("chromatic", 4))
# The first masters are unbounded without a box.
BOX = 1e3


def least_point(S: np.ndarray, seconds: float) -> np.ndarray | None:
    """Return a minimiser of x'Sx over the simplex, from its optimality conditions Sx = value + s with x's = 0."""
    n = len(S)
    S = S / np.abs(S).max()
    I, ones = np.eye(n), np.ones((n, 1))
    big = np.diag(S.max(axis=1) - S.min())
    # The variables are x, the binary support and the value.
    rows = [
        optimize.LinearConstraint(np.hstack([S, big, -ones]), ub=big.diagonal()),
        optimize.LinearConstraint(np.hstack([S, 0 * I, -ones]), lb=0),
        optimize.LinearConstraint(np.hstack([I, -I, 0 * ones]), ub=0),
        optimize.LinearConstraint(np.repeat([1, 0, 0], [n, n, 1]), 1, 1),
    ]
    bounds = optimize.Bounds(np.append(np.zeros(2 * n), S.min()), np.append(np.ones(2 * n), S.diagonal().min()))
    found = optimize.milp(
        np.eye(2 * n + 1)[-1],
        constraints=rows,
        bounds=bounds,
        integrality=np.repeat([0, 1, 0], [n, n, 1]),
        options={"time_limit": max(seconds, 0.01), "mip_rel_gap": 0.1},
    )
    return None if found.x is None else np.maximum(found.x[:n], 0)


def cutting_planes(program, optimum: float, time_limit: float) -> tuple[float, int]:
    """Return the seconds until the master is within the gap, or infinity, and the rounds."""
    reading = Reading(program._problem, program._added)
    form = reading.form
    start = time.perf_counter()
    master = highspy.Highs()
    master.silent()
    count = len(form.c)
    master.addVars(count, np.full(count, -BOX), np.full(count, BOX))
    master.changeColsCost(count, np.arange(count), form.c)

    def add(A, b, is_equation=False):
        A = sparse.csr_array(A)
        master.addRows(len(b), -b, np.where(is_equation, -b, np.inf), A.nnz, A.indptr[:-1], A.indices, A.data)

    def cut(block, points):
        squares = sparse.csr_array([np.outer(x, x).ravel() for x in points])
        add(squares @ form.A[block.rows], squares @ form.b[block.rows])

    add(form.A[form.ordinary], form.b[form.ordinary], form.kinds == 0)
    for block in form.constraints:
        cut(block, [u + v for u, v in itertools.combinations_with_replacement(np.eye(block.n), 2)])
    for rounds in itertools.count():
        master.run()
        z = np.array(master.getSolution().col_value)
        if abs(reading.sign * (form.c @ z + form.constant) - optimum) <= GAP * abs(optimum):
            return time.perf_counter() - start, rounds
        for block in form.constraints:
            if (left := time_limit - (time.perf_counter() - start)) <= 0:
                return math.inf, rounds
            S = (form.A[block.rows] @ z + form.b[block.rows]).reshape(block.n, block.n)
            if (x := least_point(S, left)) is not None:
                cut(block, [x])
    raise AssertionError


def refined(program, time_limit: float):
    start = time.perf_counter()
    bounds = program.refine(GAP, time_limit)
    return bounds, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROGRAMS))
    parser.add_argument("--time-limit", type=float, default=60.0)
    parser.add_argument("--peer", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    papers = load_programs()
    for program in (papers.separation(5), papers.qap(5), papers.multi_simplex(4), papers.stable_dkp(30)):
        program.refine(time_limit=60)
    if options.peer:
        print("| Program | `refine`, s | Cutting planes, s | Rounds | Ratio |\n| --- | --- | --- | --- | --- |")
        for name, size in COMPARED:
            bounds, ours = refined(getattr(papers, name)(size), options.time_limit)
            if bounds.status != "optimal":
                # The peer must be told the optimum, so it has nothing to run against.
                print(f"| `{name}({size})` | > {ours:.2f} | – | – | – |", flush=True)
                continue
            optimum = bounds.upper if name == "chromatic" else bounds.lower
            theirs, rounds = cutting_planes(getattr(papers, name)(size), optimum, options.time_limit)
            mark = "> " if math.isinf(theirs) else ""
            theirs = min(theirs, options.time_limit)
            cells = f"{ours:.2f} | {mark}{theirs:.1f} | {rounds} | {mark}{theirs / ours:.1f}"
            print(f"| `{name}({size})` | {cells} |", flush=True)
        return
    print("| Program | Lower | Upper | Status | Safe | Seconds |\n| --- | --- | --- | --- | --- | --- |")
    for name in options.names:
        size = PROGRAMS[name][0]
        bounds, seconds = refined(getattr(papers, name)(size), options.time_limit)
        cells = f"{bounds.lower:.7g} | {bounds.upper:.7g} | {bounds.status} | {'yes' if bounds.safe else 'no'}"
        print(f"| `{name}({size})` | {cells} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
