"""Seeded programs with both kinds of constraint, strictly feasible on both sides, whose optimum is planted.

At the optimum each block pairs a scaled Horn matrix, which is outside P+N, with a sum of squares of its zeros.
Run this file with a first seed and a count to see how many close.
"""

import sys
import time
from fractions import Fraction

import numpy as np
import picos

import copocone as cc


def complementary_pair(rng, n):
    """Return a copositive S and a completely positive X with <S, X> = 0."""
    copies = np.eye(5)[:, np.append(np.arange(5), rng.integers(0, 5, n - 5))]
    S = copies.T @ np.array(cc.gallery.horn(), dtype=float) @ copies
    S[5:, 5:] += np.diag(rng.uniform(0, 2, n - 5))
    zeros = np.array([np.roll([share, 1, 1 - share, 0, 0], k) for k, share in enumerate(rng.choice([0, 0, 0.1], 5))])
    zeros = np.pad(zeros, ((0, 0), (0, n - 5))) * rng.uniform(0.5, 1.5, (5, 1))
    units = np.diag(rng.uniform(0.5, 2, n))[rng.permutation(n)]
    zeros = zeros @ np.linalg.inv(units)
    return units @ S @ units.T, zeros.T @ zeros


def interior(rng, n):
    """Return a matrix strictly inside both cones."""
    factor = rng.uniform(0, 1, (n, 2 * n)) ** 2
    return factor @ factor.T / n + 0.2 * np.eye(n)


def planted_program(seed):
    """Return the program and its optimum."""
    rng = np.random.default_rng(seed)
    kinds = [True, False, *rng.choice([True, False], rng.integers(0, 2))]
    orders = rng.integers(5, 9, len(kinds))
    pairs = [
        complementary_pair(rng, n)[:: 1 if copositive else -1] for n, copositive in zip(orders, kinds, strict=True)
    ]
    matrices, multipliers = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in range(2))
    inside, dual_inside = (np.concatenate([interior(rng, n).ravel() for n in orders]) for _ in range(2))
    # These multiples make the steps to the two interior points orthogonal, so that both can be feasible.
    inside *= 2 * (matrices @ dual_inside) / (inside @ dual_inside)
    dual_inside *= 2 * (inside @ multipliers) / (inside @ dual_inside)
    across = (dual_inside - multipliers) / np.linalg.norm(dual_inside - multipliers)
    columns = [inside - matrices]
    for _ in range(rng.integers(3, 13)):
        blocks = [rng.normal(size=(n, n)) for n in orders]
        column = np.concatenate([(block + block.T).ravel() for block in blocks])
        columns.append(column - (column @ across) * across)
    A = np.column_stack(columns)
    optimum = rng.normal(size=len(columns))
    b = matrices - A @ optimum
    cost = multipliers @ A
    z = picos.RealVariable("z", len(columns))
    sign = rng.choice([1, -1])
    problem = picos.Problem()
    problem.set_objective("min" if sign > 0 else "max", picos.Constant(sign * cost) | z)
    program = cc.Program(problem)
    for n, copositive, stop in zip(orders, kinds, np.cumsum(orders**2), strict=True):
        rows = slice(stop - n * n, stop)
        M = (picos.Constant(A[rows]) * z + b[rows]).reshaped((int(n), int(n)))
        (program.add_copositive if copositive else program.add_completely_positive)((M + M.T) / 2)
    return program, sign * cost @ optimum


def holds(bounds, optimum):
    slack = 1e-9 * max(abs(optimum), 1)
    return bounds.lower - slack <= optimum <= bounds.upper + slack


def is_certified(bounds, program):
    try:
        certificate = bounds.certificate()
        cc.verify(certificate, against=program)
    except cc.CertificateError:
        return False
    claims = [float(Fraction(str(value))) for value in certificate.content["claim"].values()]
    return len(claims) == 2 and claims[1] - claims[0] <= 2e-4 * max(map(abs, claims))


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    totals = np.zeros(4, dtype=int)
    times = []
    for seed in range(first, first + count):
        program, optimum = planted_program(seed)
        start = time.process_time()
        bounds = program.refine(time_limit=10)
        times.append(time.process_time() - start)
        closes = bounds.status == "optimal"
        found = [holds(bounds, optimum), closes, closes and bounds.safe, closes and is_certified(bounds, program)]
        totals += found
        if not all(found[:3]):
            print(seed, optimum, repr(bounds), bounds.notes, f"{times[-1]:.1f} s", flush=True)
    print(f"hold, close, safe, certified: {totals}; median {np.median(times):.2f} s, most {max(times):.1f} s")
