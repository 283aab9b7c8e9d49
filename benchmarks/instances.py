"""Seeded random instances, public ones, and timing."""

import csv
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

DATA = Path(os.environ.get("COPOCONE_DATA", Path(__file__).parents[2] / "shared" / "data"))


def published(folder: str) -> list[tuple[str, str, float]]:
    """The public files of one folder that have a published optimum, with its sense and value."""
    rows = csv.DictReader((DATA / "optima.csv").read_text().splitlines())
    known = [row for row in rows if row["file"].startswith(folder) and row["value"] and row["problem"] != "stqp"]
    return [(row["file"], row["sense"], float(row["value"])) for row in known]


def uniform_matrix(n: int, seed: int) -> np.ndarray:
    """Symmetric, with entries uniform in [0, 1]."""
    entries = np.random.default_rng(seed).random((n, n))
    return np.triu(entries) + np.triu(entries, 1).T


def graph_matrix(n: int, seed: int) -> np.ndarray:
    """I + A for a random graph of density 1/2."""
    return np.maximum(uniform_matrix(n, seed) < 0.5, np.eye(n))


def dense_program(n: int, m: int, seed: int) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """<E, X> = 1 and m - 1 dense constraints, which a mixture of points with three nonzeros meets."""
    rng = np.random.default_rng(seed)
    points = np.zeros((4 * n, n))
    np.add.at(points, (np.arange(4 * n)[:, None], rng.integers(n, size=(4 * n, 3))), 1 / 3)
    X = points.T @ points / len(points)
    A = [np.ones((n, n))] + [uniform_matrix(n, seed + k) - 0.5 for k in range(1, m)]
    return uniform_matrix(n, seed + m), A, np.array([np.vdot(M, X) for M in A])


def timed(job: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The seconds that a job takes, the best of three if it is short, and its result."""
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 3:
        start = time.perf_counter()
        result = job(*arguments, **options)
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def seconds_to_accuracy(
    solve: Callable[[float], float], truth: float, accuracy: float, loosest: float = 1e-3, cap: float = np.inf
) -> float:
    """The time of `solve(tol)` at the loosest tolerance that comes within `accuracy` of the truth, relatively."""
    for tol in loosest / 10 ** (np.arange(11) / 2):
        start = time.perf_counter()
        error = abs(solve(tol) - truth)
        seconds = time.perf_counter() - start
        if error <= accuracy * abs(truth):
            return seconds if seconds > 3 else min(seconds, timed(solve, tol)[0])
        if seconds > cap:
            break
    return np.inf
