"""A plain model that is a quadratic program goes to the tree. Its optimum is known by enumeration."""

from itertools import product

import numpy as np
import picos
import pytest
from standard.planted_faces import hidden, planted

import copocone as cc


def knapsack(seed, *, slacks=True):
    """Burer's model of a binary quadratic program with one equation, and its optimum."""
    rng = np.random.default_rng(seed)
    n = 6
    Q = rng.integers(-9, 10, (n, n))
    Q = Q + Q.T
    a = rng.integers(1, 5, n)
    side = a[:3].sum()
    I = np.eye(1 + n + n * slacks)
    one, x = I[0], I[1 : n + 1]
    rows = [(np.outer(one, one), 1), *((np.outer(u, u - one), 0) for u in x)]
    for u, b in [(a @ x, side), *((u, 1) for u in (x + I[n + 1 :] if slacks else ()))]:
        rows += [(np.outer(u, one), b), (np.outer(u, u), b * b)]
    points = np.array([point for point in product((0, 1), repeat=n) if a @ point == side])
    A = np.array([(M + M.T) / 2 for M, _ in rows])
    return x.T @ Q @ x, A, np.array([b for _, b in rows]), min(point @ Q @ point for point in points)


def check_proved(model, optimum):
    bounds = model.refine()
    assert bounds.status == "optimal" and bounds.safe
    assert bounds.lower - 1e-9 <= optimum <= bounds.upper + 1e-9
    assert np.vdot(model.C, bounds.X) == pytest.approx(bounds.upper)
    certificate = bounds.certificate()
    assert "minimum" in cc.verify(certificate, against=model) and {"lower", "upper"} == set(
        certificate.content["claim"]
    )
    return bounds


def test_planted_programs_are_proved_and_most_by_the_tree():
    results = [check_proved(cc.Model(C, A, b), optimum) for C, A, b, optimum in map(planted, range(12))]
    assert sum(bounds.inner.cone == "tree" for bounds in results) >= 8


@pytest.mark.parametrize("seed", range(4))
def test_binary_variables_are_proved_in_any_order_and_units(seed):
    C, A, b, optimum = knapsack(seed)
    bounds = check_proved(cc.Model(*hidden(np.random.default_rng(seed), C, A, b)), optimum)
    assert bounds.inner.cone == "tree"


@pytest.mark.parametrize("seed", range(4))
def test_without_the_key_assumption_the_binary_optimum_is_no_lower_bound(seed):
    C, A, b, _ = knapsack(seed, slacks=False)
    model = cc.Model(C, list(A), b)
    bounds = model.refine(time_limit=2)
    assert "tree" not in {step.name for step in bounds.history}
    assert bounds.lower <= model.bound(inner=None, outer="adaptive").upper + 1e-6


def test_rounded_data_gives_a_bound_that_is_not_safe():
    C, A, b, optimum = knapsack(0)
    rng = np.random.default_rng(0)
    bounds = cc.Model(*hidden(rng, C, A, b, units=rng.uniform(0.5, 2, 9))).refine()
    assert bounds.status == "optimal" and not bounds.safe and bounds.lower <= optimum <= bounds.upper


def test_the_answer_comes_back_as_the_variables_of_a_program():
    C, A, b, optimum = knapsack(1)
    X = picos.SymmetricVariable("X", len(C))
    problem = picos.Problem()
    problem.set_objective("max", 7 - (picos.Constant(C) | X))
    problem.add_list_of_constraints([(picos.Constant(M) | X) == side for M, side in zip(A, b.tolist(), strict=True)])
    program = cc.Program(problem)
    program.add_completely_positive(X)
    bounds = program.refine()
    assert bounds.inner.cone == "tree" and bounds.safe and bounds.lower <= 7 - optimum <= bounds.upper
    assert np.vdot(C, bounds.solution["X"]) == pytest.approx(optimum)
    assert f"exactly {7 - optimum}" in cc.verify(bounds.certificate(), against=program)
