"""Symmetry reduction on the famous programs, each from its plain matrix with the rows shuffled.

Usage: symmetry.py [table] [reach] [certificate] [assignment] [overhead]

Each case of `table` and `reach` runs in a new process, so its time includes loading the solvers.
"""

import json
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import copocone as cc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from symmetric_programs import code, crossing, paley, shuffled

DATA = Path(os.environ.get("COPOCONE_DATA", Path(__file__).parents[2] / "shared/data"))
TIME_LIMIT = 120
TABLE = (
    (crossing, (6,), "K", 1),
    (crossing, (7,), "P+N", 0),
    (crossing, (7,), "K", 1),
    (crossing, (8,), "P+N", 0),
    (code, (8, 3), "K", 1),
    (code, (10, 4), "K", 1),
    (paley, (101,), "K", 1),
    (paley, (401,), "K", 1),
)
REACH = (
    (code, (7, 3), "K", 2),
    (paley, (61,), "K", 2),
    (code, (10, 4), "Q", 2),
    (paley, (401,), "Q", 2),
    (crossing, (6,), "Q", 2),
)


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def case(make, arguments, cone, r):
    Q = shuffled(make(*arguments))
    bounds, seconds = timed(lambda: cc.problems.stqp(Q).bound(cone, None, r, time_limit=TIME_LIMIT))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    name = f"{make.__name__}({', '.join(map(str, arguments))})"
    return f"{name} n={len(Q)} {bounds.lower:.7g} safe={bounds.safe} {seconds:.1f} s {megabytes:.0f} MB; {bounds.inner}"


def each_in_a_process(cases):
    for arguments in cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(case, *arguments).result(), flush=True)


def certificate():
    bounds = cc.problems.stqp(shuffled(crossing(7))).bound("K", None, 1)
    proof, making = timed(bounds.certificate)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "crossing.json"
        proof.save(path)
        statement, verifying = timed(lambda: cc.verify(path))
        inner = len(json.dumps(json.loads(path.read_text())["inner"], separators=(",", ":")))
        print(f"{statement}\n{path.stat().st_size / 1e6:.1f} MB, of which the proof is {inner / 1e6:.1f}")
    print(f"made in {making:.1f} s, verified in {verifying:.1f} s")


def assignment():
    model = cc.read(next(DATA.glob("**/esc16a.dat")))
    model.bound(outer=None)
    for symmetry in (True, False):
        bounds, seconds = timed(lambda symmetry=symmetry: model.bound(outer=None, symmetry=symmetry))
        print(f"esc16a {bounds.lower:.7g} in {seconds:.2f} s; {bounds.inner}")


def overhead():
    """The cost of looking for symmetry where there is none."""
    rng = np.random.default_rng(0)
    for n, cone, r in ((30, "P+N", 0), (200, "P+N", 0), (30, "K", 1)):
        upper = np.triu(rng.random((n, n)) < 0.5, 1)
        model = cc.problems.stqp(np.eye(n) + upper + upper.T)
        times = {True: [], False: []}
        for symmetry in (True, False) * 10:
            times[symmetry].append(timed(lambda: model.bound(cone, None, r, tol=1e-4, symmetry=symmetry))[1])  # noqa: B023
        print(f"{cone} r={r} n={n}: {min(times[True]):.4f} s, {min(times[True]) / min(times[False]):.3f} times")


PARTS = {
    "table": lambda: each_in_a_process(TABLE),
    "reach": lambda: each_in_a_process(REACH),
    "certificate": certificate,
    "assignment": assignment,
    "overhead": overhead,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
