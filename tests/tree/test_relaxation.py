from itertools import product

import numpy as np
import pytest

import copocone as cc
from copocone.tree import cuts
from copocone.tree.problem_data import problem_data
from copocone.tree.relaxation import Relaxation
from copocone.tree.subproblem import Subproblem


def relaxation_of(model, warm=None, fixed=()):
    data = problem_data(model._family.program, 0.0)
    lb = data.program.lb.copy()
    ub = data.program.ub.copy()
    for j, value in fixed:
        lb[j] = ub[j] = value
    return Relaxation(Subproblem(data, lb, ub), warm, 0)


def estimate_after(relaxation, rounds):
    return max(relaxation.round(np.inf, lambda: False) for _ in range(rounds))


def test_the_root_of_a_partitioning_problem_converges():
    """In three colours, a path can give equal colours to the ends of just its edges of negative weight."""
    vertices = 40
    weights = np.random.default_rng(0).normal(size=vertices - 1)
    Q = np.kron(np.diag(weights, 1) + np.diag(weights, -1), np.eye(3)) / 2
    A = np.kron(np.eye(vertices), np.ones(3))
    model = cc.problems.burer(Q, A_eq=A, b_eq=np.ones(vertices), binary=range(3 * vertices))
    assert estimate_after(relaxation_of(model), 4) == pytest.approx(weights[weights < 0].sum(), rel=1e-2)


def test_a_childs_start_moves_the_variables_that_a_row_ties_to_the_fixed_one():
    model = cc.problems.burer(np.zeros((4, 4)), A_eq=[[1, 1, 0, 0], [0, 0, 1, 1]], b_eq=[1, 1], binary=range(4))
    parent = relaxation_of(model)
    estimate_after(parent, 2)
    child = relaxation_of(model, parent.warm, fixed=[(0, 1)])
    assert child.subproblem.moments(child.Y)[0, 1:] == pytest.approx([1, 0, 0.5, 0.5], abs=0.02)


def test_a_triangle_with_two_fixed_members_becomes_a_bound_or_nothing():
    pool = np.array([[1, 2 * a, 3 * b, 0, 0, 0, 0] for a, b in product((1, -1), repeat=2)], dtype=np.int32)
    # The parent's t_1 is fixed at -1, and its t_2 is the child's t_1.
    coordinates, is_bound = cuts.reduced_to_bounds(pool, np.array([1, -1, 2]))
    terms = cuts.terms_of(pool)
    t = np.array([1, -1, 0.0])
    slacks = np.bincount(terms.entry_rows, terms.values * t[terms.first] * t[terms.second]) - terms.lower
    assert list(slacks) == list(2 * is_bound)
    assert list(coordinates) == [1, 1]


def test_the_search_finds_a_pentagon_that_no_triangle_shows():
    Y = np.eye(70)
    members = [3, 20, 41, 64, 69]
    signs = np.array([1, -1, 1, 1, -1])
    Y[np.ix_(members, members)] = 1.25 * np.eye(5) - 0.25 * np.outer(signs, signs)
    found = cuts.separate(Y, 70, np.ones(70), cuts.NO_CUTS, np.random.default_rng(0))
    assert found.tolist() == [[4, -21, 42, 65, -70, 0, 0]]
