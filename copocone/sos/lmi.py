"""Linear matrix inequalities: candidate solutions, which nobody trusts, and the means to check them."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import picos
from scipy import sparse

from copocone import limits
from copocone.engines.through_picos import attempts
from copocone.errors import InputError, SolverError
from copocone.modelling.membership import constant, fresh_variable
from copocone.runtime import arguments, threads
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.form import EPS

log = logging.getLogger(__name__)

# A solver that stalls has usually come close, so few of its other settings are worth their time.
MOST_ATTEMPTS = 3
# Scale factors stay within this power of two, so that the product of two is still a float.
LARGEST_EXPONENT = 500


@dataclass(frozen=True, eq=False)
class Affine:
    """matrix @ v + offset: a vector, or a square matrix row by row."""

    matrix: Any
    offset: Any = 0.0

    def vector(self, v: Any) -> Any:
        offset = np.broadcast_to(np.ravel(self.offset), self.matrix.shape[0])
        return constant(sparse.coo_array(self.matrix)) * v + constant(offset)

    def square(self, v: Any) -> Any:
        return self.vector(v).reshaped((math.isqrt(self.matrix.shape[0]),) * 2)


def solutions(problem: picos.Problem, clock: Clock) -> Iterator[picos.Solution]:
    """What the solver offers, until it claims to have converged. A failure or the deadline just ends the offers."""
    tries = attempts(problem, "cvxopt", clock, duals=True)
    try:
        for _ in range(MOST_ATTEMPTS):
            with threads.blas(1):
                status, solution = next(tries, ("", None))
            if solution is None:
                return
            yield solution
            if status != "not_converged":
                return
    except (SolverError, OutOfTime) as error:
        log.info("no more solutions: %r", error)


def entries(value: Any) -> np.ndarray | None:
    """A solver's vector or matrix, flat; None if it is missing or too large to compute with."""
    array = np.array(value, dtype=float).ravel()
    return array if (np.abs(array) < 1e50).all() else None


def minimise(
    cost: np.ndarray, blocks: Sequence[Affine], clock: Clock, signs: Affine | None = None, unit: Any = None
) -> Iterator[tuple[np.ndarray, list[np.ndarray], np.ndarray]]:
    """Candidates for min cost'v with each block PSD, signs >= 0 and unit'v = 1: v, and both kinds of multiplier."""
    v = fresh_variable("v", len(cost))
    problem = picos.Problem()
    problem.set_objective("min", constant(cost).T * v)
    cones = [block.square(v) >> 0 for block in blocks]
    linear = [signs.vector(v) >= 0] if signs is not None and signs.matrix.shape[0] else []
    for constraint in [*cones, *linear, *([] if unit is None else [constant(unit).T * v == 1])]:
        problem.add_constraint(constraint)
    for solution in solutions(problem, clock):
        values = [solution.primals.get(v), *(solution.duals.get(constraint) for constraint in [*cones, *linear])]
        found = [array for array in map(entries, values) if array is not None]
        if len(found) == len(values):
            squares = [array.reshape(-1, math.isqrt(len(array))) for array in found[1 : 1 + len(cones)]]
            yield found[0], [(S + S.T) / 2 for S in squares], found[-1] if linear else np.zeros(0)


def check_fits(what: str, variables: int, block_entries: int, advice: str = "") -> None:
    """Refuse a program that CVXOPT could not hold: it keeps the scaled constraints dense, and their normal matrix."""
    size = f"{limits.count(variables)} variables and {limits.count(block_entries)} matrix entries"
    limits.MEMORY.check(32 * variables * (block_entries + variables), f"{what} has {size}: it needs about", advice)


def checked_order(order: Any) -> int:
    if arguments.whole_number(order, "order", least=1) > 2:
        raise InputError(f"order is {order!r}, but must be 1 (the standard relaxation) or 2 (the quartic one)")
    return int(order)


def scale_of(values: Any) -> float:
    """A power of two near the largest entry, so that dividing by it rounds nothing."""
    exponent = math.frexp(float(np.abs(values).max(initial=0)))[1]
    return math.ldexp(1.0, max(-LARGEST_EXPONENT, min(LARGEST_EXPONENT, exponent)))


def least_eigenvalue(S: np.ndarray, size: float = 0.0, terms: int = 0) -> float:
    """A lower bound on the least eigenvalue of the exact matrix that S was computed for.

    Each entry of S came from at most `terms` operations, on terms whose absolute values add up to a matrix of
    Frobenius norm at most `size`.
    """
    error = 4 * EPS * ((len(S) + 2) * float(np.linalg.norm(S)) + (terms + 2) * size)
    return float(np.linalg.eigvalsh((S + S.T) / 2)[0] - error - np.finfo(float).tiny)


def semidefinite(S: np.ndarray) -> np.ndarray:
    """S with its diagonal raised just enough that it is PSD as it stands, in floats."""
    return S + 2 * max(0.0, -least_eigenvalue(S)) * np.eye(len(S)) if S.any() else S
