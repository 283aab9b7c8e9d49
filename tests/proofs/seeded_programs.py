"""Seeded programs with a known optimum, for the certificates of general programs."""

import numpy as np
import picos

import copocone as cc


def symmetric(rng, n):
    M = np.triu(rng.integers(-5, 6, (n, n)))
    return 1.0 * (M + np.triu(M, 1).T)


def affine(constant, matrices, z):
    return sum((z[j] * picos.Constant(M) for j, M in enumerate(matrices)), picos.Constant(constant))


def complementary_pair(rng, n):
    """Return a completely positive X and an S in P+N with <S, X> = 0, in integers."""
    v = rng.integers(1, 4, n) * (np.arange(n) < 3)
    R = rng.integers(-2, 3, (n, n))
    R = R * (v @ v) - np.outer(R @ v, v)
    return 1.0 * np.outer(v, v), R.T @ R / 64 + np.abs(symmetric(rng, n)) * (np.outer(v, v) == 0)


def planted(seed, scaled=False):
    """Return a program with a constraint of each kind, and its optimum, which is at z = 0.

    Each constraint has a slack and a multiplier there that are complementary. The first variable moves every slack
    into its cone, and a ball bounds the variables, so both sides are strictly feasible.
    """
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 9))
    units = 10.0 ** rng.integers(-3, 4, count) if scaled else np.ones(count)
    variable = picos.RealVariable("z", count)
    z = picos.Constant(np.diag(units)) * variable
    cost = np.zeros(count)
    matrices = {}
    for cone in ("copositive", "completely positive", "semidefinite"):
        n = 3 if cone == "semidefinite" else int(rng.integers(5, 9))
        X, S = complementary_pair(rng, n)
        slack, multiplier = (X, S) if cone == "completely positive" else (S, X)
        terms = [4 * (np.eye(n) + 1), *(symmetric(rng, n) for _ in range(count - 1))]
        cost += np.tensordot(terms, multiplier)
        D = np.diag(2.0 ** rng.integers(-6, 7, n)) if scaled else np.eye(n)
        matrices[cone] = affine(D @ slack @ D, [D @ M @ D for M in terms], z)
    problem = picos.Problem()
    problem.add_constraint(abs(z) <= 3)
    problem.add_constraint(matrices["semidefinite"] >> 0)
    problem.add_constraint(z[1] + z[2] == 0)
    problem.add_constraint(z[1] <= 0.5)
    sign = -1 if seed % 2 else 1
    optimum = 100.5 * sign
    problem.set_objective("max" if seed % 2 else "min", sign * (picos.Constant(cost) | z) + optimum)
    program = cc.Program(problem)
    program.add_copositive(matrices["copositive"])
    program.add_completely_positive(matrices["completely positive"])
    return program, optimum


def on_a_face(seed, n=5):
    """Return Burer's form of a quadratic over a simplex that a plane cuts, with a second-order cone, and Q and a."""
    rng = np.random.default_rng(seed)
    Q = symmetric(rng, n)
    a = np.append([-2, 3], rng.integers(-3, 4, n - 2))
    Y = picos.SymmetricVariable("Y", n + 1)
    problem = picos.Problem()
    problem.set_objective("min", picos.Constant(Q) | Y[1:, 1:])
    problem.add_constraint(Y[0, 0] == 1)
    for row, side in ((np.ones(n), 1), (a, 0)):
        problem.add_constraint(picos.Constant(1.0 * row) | Y[1:, 0] == side)
        problem.add_constraint(picos.Constant(1.0 * np.outer(row, row)) | Y[1:, 1:] == side)
    problem.add_constraint(abs(Y[1:, 0]) <= 2)
    program = cc.Program(problem)
    program.add_completely_positive(Y)
    return program, Q, a
