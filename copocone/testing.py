"""The conformance kit for cones: `check_cone`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from copocone.contract import registry
from copocone.contract.approximation import ConeApproximation, Search
from copocone.contract.blocks import Layout, checked_representation, checked_rows
from copocone.contract.sizes import at_level
from copocone.engines.through_picos import attempts
from copocone.errors import InputError, SolverError
from copocone.modelling.conic import Conic
from copocone.modelling.relaxation import Dual, Primal
from copocone.runtime.clock import Clock
from copocone.standard.form import over_simplex

__all__ = ["check_cone"]

# Depths come from an interior-point method, on matrices whose largest entry is 1.
DEPTH_TOLERANCE = 2e-6
# Every depth is at least the first and at most the second, which keeps each program bounded.
DEPTH_RANGE = (-50.0, 50.0)


def check_cone(cone: Any, *, orders: Iterable[int] = (1, 2, 3, 5), seed: int = 0) -> None:
    """Check that a cone keeps the contract of `ConeApproximation`.

    At each order this checks its side, that the next level is nested with it, that its primal and dual agree, and that
    `size` and `separate` agree with `representation`.

    Parameters
    ----------
    cone : str, type or ConeApproximation
        The cone's name, its class or an instance.
    orders : iterable of int
        The orders of the matrices to try.
    seed : int
        The seed of the random matrices.

    Raises
    ------
    AssertionError
        If the cone breaks the contract. The message gives the counterexample.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.testing.check_cone("P+N", orders=[2])
    """
    chosen = registry.resolve(cone, 0, "cone")
    _require(isinstance(getattr(chosen, "name", None), str), f"{type(chosen).__name__} has no name")
    _require(getattr(chosen, "side", None) in registry.SIDES, f"the side of {chosen} is not 'inner' or 'outer'")
    rng = np.random.default_rng(seed)
    for n in orders:
        try:
            _check_size(chosen, n)
            _check_separation(chosen, n, rng)
            _check_depths(chosen, n, rng)
        except InputError as error:
            raise AssertionError(str(error)) from error


def _require(condition: Any, message: str, matrix: np.ndarray | None = None) -> None:
    if not condition:
        shown = "" if matrix is None else f"\nS =\n{np.array2string(matrix, precision=6, suppress_small=True)}"
        raise AssertionError(message + shown)


def _check_size(cone: ConeApproximation, n: int) -> None:
    predicted = cone.size(n)
    actual = checked_representation(cone, n).size
    if predicted is not None:
        same = (predicted.rows, predicted.nonzeros) == (actual.rows, actual.nonzeros)
        blocks = {order: number for order, number in predicted.blocks.items() if number}
        _require(same and blocks == actual.blocks, f"{cone}.size({n}) is {predicted}, but it builds {actual}")


def _check_depths(cone: ConeApproximation, n: int, rng: np.random.Generator) -> None:
    """The depth of S is the largest t with S - tE in the cone. For the copositive cone it is min x'Sx."""
    inner = cone.side == "inner"
    layout = Layout.of(cone, n)
    following = Layout.of(at_level(cone, cone.r + 1), n) if cone.has_levels and n <= 4 else None
    for S in _matrices(n, rng):
        least = _minimum(S)
        depth = _depth(layout, S, Dual)
        if inner:
            claim = f"the inner cone {cone} holds S, which is not copositive"
            _require(depth <= least + DEPTH_TOLERANCE, claim, S - (depth + least) / 2)
        else:
            claim = f"the outer cone {cone} does not hold S, which is copositive"
            _require(depth >= least - DEPTH_TOLERANCE, claim, S - least)
        other = _depth(layout, S, Primal)
        _require(abs(other - depth) <= 10 * DEPTH_TOLERANCE, f"{cone} gives {depth:g} but its dual gives {other:g}", S)
        if following is not None:
            gain = (_depth(following, S, Dual) - depth) * (1 if inner else -1)
            _require(gain >= -10 * DEPTH_TOLERANCE, f"{cone} and its next level are not nested", S - depth)


def _depth(layout: Layout, S: np.ndarray, side: type[Primal] | type[Dual]) -> float:
    conic = Conic.of(over_simplex(S), layout)
    if not len(conic.c):
        return DEPTH_RANGE[1]
    built = side.of(conic)
    for status, solution in attempts(built.problem, "cvxopt", Clock(), duals=True):
        if status == "optimal":
            w, y, _ = built.read(solution)
            return float(np.clip(y[0] if side is Dual else conic.c @ w, *DEPTH_RANGE))
        if status != "not_converged":
            return DEPTH_RANGE[(status == "unbounded") == (side is Dual)]
    raise SolverError("cvxopt did not converge on one of the test programs")


def _matrices(n: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Matrices on which cones differ: a shift by a multiple of E takes each to the copositive boundary."""
    identity = np.eye(n)
    v = rng.normal(size=n)
    noise = rng.normal(size=(3, n, n))
    found = [identity, -identity, np.outer(v, v), np.abs(noise[0] + noise[0].T) * (1 - identity)]
    found += [noise[1] + noise[1].T, noise[2] @ noise[2].T - 1, np.diag(rng.uniform(0.05, 1, n))]
    for i, j in {(0, 0), (n - 1, n - 1), (0, n - 1), (max(n - 2, 0), n - 1)}:
        found.append(np.zeros((n, n)))
        found[-1][i, j] = found[-1][j, i] = -1
    if n >= 5:
        horn = np.zeros((n, n))
        horn[:5, :5] = 1 - 2 * (np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0))
        # Horn's matrix is not in P+N, and with one variable scaled down it is not in K_1.
        scales = np.where(np.arange(n) == 1, 0.2, 1)
        found += [horn, horn * np.outer(scales, scales)]
    return (S / np.abs(S).max() for S in found if S.any())


def _minimum(S: np.ndarray) -> float:
    """min x'Sx over the simplex, from the stationary point of every face."""
    least = S.diagonal().min()
    for size in range(2, len(S) + 1):
        for face in combinations(range(len(S)), size):
            block = S[np.ix_(face, face)]
            system = np.block([[block, np.ones((size, 1))], [np.ones((1, size)), np.zeros((1, 1))]])
            x = np.maximum(np.linalg.lstsq(system, np.eye(size + 1)[-1])[0][:-1], 0)
            least = min(least, x @ block @ x / x.sum() ** 2) if x.any() else least
    return float(least)


def _check_separation(cone: ConeApproximation, n: int, rng: np.random.Generator) -> None:
    if (initial := cone.initial_rows(n)) is None:
        return
    layout = Layout.of(cone, n)
    _require(not layout.groups, f"{cone} has initial_rows, but only a polyhedral cone can be separated")
    known = _directions(layout.rows, n)

    def check_rows(rows: Any, source: str, S: np.ndarray | None) -> sparse.csr_array:
        rows = checked_rows(cone, rows, n)
        for row in _directions(rows, n):
            if cone.adaptive:
                matrix = row.reshape(n, n)
                valid = row.min() >= 0 and np.linalg.eigvalsh(matrix)[0] >= -1e-12
                _require(valid, f"{cone}.{source} returns a row that is not completely positive: {row}", S)
            else:
                valid = np.abs(known - row).max(axis=1).min() <= 1e-12
                _require(valid, f"{cone}.{source} returns a row that is not in its representation: {row}", S)
        return rows

    check_rows(initial, "initial_rows", None)
    for matrix in _matrices(n, rng):
        masses = known.sum(axis=1)
        boundary = ((known @ matrix.ravel())[masses > 0] / masses[masses > 0]).min(initial=1.0)
        for S in (matrix, matrix - boundary - 1e-9, matrix - boundary + 1e-9):
            rows = check_rows(cone.separate(S.copy(), Search(limit=5, threads=2, rng=rng)), "separate", S)
            _require(
                (rows @ S.ravel() < 1e-12 * abs(rows).sum(axis=1)).all(),
                f"{cone}.separate returns a row that S meets",
                S,
            )
            violated = (known @ S.ravel()).min() < -1e-12
            _require(rows.shape[0] or not violated, f"{cone}.separate misses a row that S violates", S)


def _directions(rows: sparse.csr_array, n: int) -> np.ndarray:
    """The symmetric part of each row, at unit size."""
    matrices = rows.toarray().reshape(-1, n, n)
    flat = (matrices + matrices.mT).reshape(-1, n * n)
    return flat / np.maximum(np.abs(flat).sum(axis=1, keepdims=True), 1e-300)
