"""Programs from the literature: both bounds, and the time of the P+N side against CVXPY with Clarabel and with SCS.

Usage: literature.py [name ...] [--time-limit SECONDS] [--cap SECONDS]

The programs are those of `literature.py` in the folder COPOCONE_CASES. The output is the manual's table.
"""

import argparse
import importlib.util
import math
import multiprocessing
import os
import resource
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import cvxpy as cp
import literature_in_cvxpy
from instances import DATA

CASES = Path(os.environ.get("COPOCONE_CASES", DATA.parent / "cases"))
# Each program's size, a small size to warm up on, and which bound P+N gives.
PROGRAMS = {
    "stable_dkp": (150, 30, "upper"),
    "fractional_chromatic": (7, 6, "lower"),
    "chromatic": (4, 3, "lower"),
    "qap": (12, 4, "lower"),
    "fractional_qp": (79, 8, "lower"),
    "lot_sizing_budget": (5, 2, "upper"),
    "lot_sizing_ball": (8, 2, "upper"),
    "persistency": (20, 3, "upper"),
    "ellipsoid": (15, 2, "lower"),
    "unit_commitment": (4, 1, "lower"),
    "multi_simplex": (20, 2, "lower"),
    "sparse_stqp": (25, 4, "lower"),
    "nearest_copositive": (100, 4, "upper"),
    "separation": (51, 5, "upper"),
    "cp_completion": (100, 4, "lower"),
    "planted": (100, 8, "lower"),
}
ACCURACY = 1e-4
# The P+N value of `separation` is 0, so an error is relative to at least this.
LEAST_VALUE = 1e-2
# Each solver is timed at the first of its tolerances that gives the accuracy.
TOLERANCES = {
    "ours": (1e-3, 3e-4, 1e-4, 3e-5, 1e-5),
    "CLARABEL": (1e-4, 1e-5, 1e-6, 1e-8),
    "SCS": (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-7, 1e-8),
}
# Where our reference has not converged, a peer that reports an optimum at this tolerance counts as accurate.
TRUSTED_TOLERANCE = 1e-6
# The search for that tolerance ends once it has taken this multiple of the cap on one solve.
SEARCH_CAPS = 2
MOST_BYTES = 8 * 2**30
# A program counts in the mean if the quicker peer needs more seconds than this.
LEAST_SECONDS = 0.2
HEADER = """\
| Program | Lower | Upper | P+N, s | Clarabel, s | SCS, s | Ratio |
| --- | --- | --- | --- | --- | --- | --- |"""


class Result(NamedTuple):
    """One solve. Its value is NaN if it has failed."""

    seconds: float
    value: float
    is_trusted: bool = False


def load_programs() -> ModuleType:
    specification = importlib.util.spec_from_file_location("literature_programs", CASES / "literature.py")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def by_copocone(papers: ModuleType, name: str, cap: float, tol: float) -> Result:
    size, _, side = PROGRAMS[name]
    program = getattr(papers, name)(size)
    start = time.perf_counter()
    bounds = program.bound(outer=None, tol=tol, time_limit=cap)
    return Result(time.perf_counter() - start, getattr(bounds, side))


def in_cvxpy(papers: ModuleType, name: str, size: int) -> cp.Problem:
    if hasattr(literature_in_cvxpy, name):
        return getattr(literature_in_cvxpy, name)(papers, size)
    return literature_in_cvxpy.of_model(getattr(papers, name)(size))


def by_cvxpy(papers: ModuleType, name: str, solver: str, cap: float, tol: float) -> Result:
    """Solve in a child process, which is killed at the cap."""
    problem = in_cvxpy(papers, name, PROGRAMS[name][0])
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=solve_and_send, args=(problem, solver, tol, sender))
    child.start()
    sender.close()
    try:
        result = receiver.recv() if receiver.poll(cap) else Result(cap, math.nan)
    except EOFError:
        result = Result(cap, math.nan)  # The child ran out of memory.
    finally:
        child.kill()
        child.join()
    return result._replace(value=math.exp(result.value)) if name == "ellipsoid" else result


def solve_and_send(problem: cp.Problem, solver: str, tol: float, sender: Connection) -> None:
    limit, hard_limit = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY or limit > MOST_BYTES:
        resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, hard_limit))
    names = ("eps_abs", "eps_rel") if solver == "SCS" else ("tol_feas", "tol_gap_abs", "tol_gap_rel")
    start = time.perf_counter()
    try:
        value = float(problem.solve(solver, **dict.fromkeys(names, tol)))
    except cp.SolverError:
        value = math.nan
    is_solved = problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    is_trusted = problem.status == cp.OPTIMAL and tol <= TRUSTED_TOLERANCE
    sender.send(Result(time.perf_counter() - start, value if is_solved else math.nan, is_trusted))


def seconds_to_accuracy(
    solve: Callable[[float], Result], solver: str, is_accurate: Callable[[Result], bool], cap: float
) -> float:
    """Return the seconds of the first solve that is accurate, or infinity if the solves take too long."""
    total = 0.0
    for tol in TOLERANCES[solver]:
        result = solve(tol)
        if is_accurate(result):
            return result.seconds
        total += result.seconds
        if result.seconds >= cap or total >= SEARCH_CAPS * cap:
            break
    return math.inf


def compare(papers: ModuleType, name: str, time_limit: float, cap: float) -> float | None:
    """Print the program's row. Returns the ratio of the quicker peer's time to ours, if it counts in the mean."""
    size, _, side = PROGRAMS[name]
    bounds = getattr(papers, name)(size).bound(time_limit=time_limit)
    reference = getattr(bounds, side)
    error = ACCURACY * max(abs(reference), LEAST_VALUE) if math.isfinite(reference) else 0.0
    is_solved = bounds.inner is not None and bounds.inner.status == "optimal" and math.isfinite(reference)
    has_converged = is_solved or bounds.upper - bounds.lower <= error / 10

    def is_accurate(result: Result) -> bool:
        return abs(result.value - reference) <= error or (result.is_trusted and not has_converged)

    ours = math.inf
    if math.isfinite(reference):
        ours = seconds_to_accuracy(partial(by_copocone, papers, name, cap), "ours", is_accurate, cap)
    peers = [
        seconds_to_accuracy(partial(by_cvxpy, papers, name, solver, cap), solver, is_accurate, cap)
        for solver in ("CLARABEL", "SCS")
    ]
    ratio = min(*peers, cap) / min(ours, cap)
    if math.isfinite(ours):
        verdict = f"{ratio:.1f}" if math.isfinite(min(peers)) else f"> {ratio:.1f}"
    else:
        verdict = f"< {ratio:.1f}" if math.isfinite(min(peers)) else "–"
    times = [f"{seconds:.2f}" if math.isfinite(seconds) else "–" for seconds in (ours, *peers)]
    label = f"`{name}({size})`" if has_converged else f"`{name}({size})` †"
    print("|", " | ".join([label, f"{bounds.lower:.7g}", f"{bounds.upper:.7g}", *times, verdict]), "|", flush=True)
    return ratio if min(peers) > LEAST_SECONDS else None


def warm_up(papers: ModuleType, names: list[str]) -> None:
    """Load the compiled loops, and the modules that each solver imports on first use."""
    for name in names:
        getattr(papers, name)(PROGRAMS[name][1]).bound(tol=1e-3, time_limit=0.5)
    for solver in ("CLARABEL", "SCS"):
        in_cvxpy(papers, "stable_dkp", 5).solve(solver)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROGRAMS))
    parser.add_argument("--time-limit", type=float, default=5.0, help="seconds for both bounds")
    parser.add_argument("--cap", type=float, default=3.0, help="seconds for one timed solve")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    papers = load_programs()
    warm_up(papers, options.names)
    print(HEADER)
    results = [compare(papers, name, options.time_limit, options.cap) for name in options.names]
    if ratios := [ratio for ratio in results if ratio is not None]:
        print(f"\nOn the {len(ratios)} programs that take the quicker peer over {LEAST_SECONDS} s,", end=" ")
        print(f"the geometric mean of the ratios is {statistics.geometric_mean(ratios):.1f},", end=" ")
        print(f"and the least is {min(ratios):.1f}.")


if __name__ == "__main__":
    main()
