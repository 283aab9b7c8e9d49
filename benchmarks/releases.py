"""This checkout against an earlier one: the first run, and the dense tree. Each time is that of a new process.

Usage: releases.py OTHER_CHECKOUT [first] [tree]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from instances import DATA

HERE = Path(__file__).resolve().parents[1]
DENSE = ("g05_100.0", "nug15.dat", "be150.8.1*")
# The file is solved twice, and the second time counts, so that loading the code is left out.
SOLVE = """
import sys, time, copocone as cc
cc.read(sys.argv[1], *sys.argv[2:]).refine(time_limit=1)
start = time.perf_counter()
bounds = cc.read(sys.argv[1], *sys.argv[2:]).refine()
print(time.perf_counter() - start, bounds.nodes, bounds.status)
"""


def run(checkout, arguments, **variables):
    environment = {**os.environ, "PYTHONPATH": f"{checkout}{os.pathsep}{checkout / 'plugins'}", **variables}
    # An installed package has its bytecode.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    done = subprocess.run([sys.executable, *arguments], cwd=checkout, env=environment, capture_output=True, text=True)
    done.check_returncode()
    return done.stdout


def first(checkouts):
    """The tutorial's first command, with an empty cache and then with a warm one."""
    for checkout in checkouts:
        with tempfile.TemporaryDirectory() as folder:
            outputs = ["--solution", f"{folder}/p.sol", "--certificate", f"{folder}/p.json"]
            seconds = []
            for _ in range(4):
                start = time.perf_counter()
                command = ["-m", "copocone", "bound", "examples/projects.lp", "--gap", "1e-4", *outputs]
                run(checkout, command, NUMBA_CACHE_DIR=folder)
                seconds.append(time.perf_counter() - start)
        print(f"{checkout.name}: {seconds[0]:.1f} s with an empty cache, {min(seconds[1:]):.2f} s with a warm one")


def tree(checkouts):
    totals = dict.fromkeys(checkouts, 0.0)
    for pattern, problem in zip(DENSE, ("max-cut", "qap", "qubo"), strict=True):
        path = next(DATA.glob(f"**/{pattern}"))
        for checkout in checkouts:
            seconds, nodes, status = run(checkout, ["-c", SOLVE, path, problem], COPOCONE_THREADS="1").split()
            totals[checkout] += float(seconds)
            print(f"{path.name}, {checkout.name}: {status} in {float(seconds):.1f} s and {nodes} nodes", flush=True)
    print(f"together {totals[checkouts[1]] / totals[checkouts[0]]:.2f} times as fast")


if __name__ == "__main__":
    for part in sys.argv[2:] or ("first", "tree"):
        {"first": first, "tree": tree}[part]((HERE, Path(sys.argv[1]).resolve()))
