"""Verdicts, feasible points and the word "optimal" pass the gate like any bound."""

import math
from fractions import Fraction

import numpy as np
import pytest
from closed_form_programs import FAMILIES
from hypothesis import given, settings
from hypothesis import strategies as st
from known import HORN, PORTFOLIO, seeds
from wide_programs import DOORS, outcome

import copocone as cc

burer, Z2, Z3 = cc.problems.burer, np.zeros((2, 2)), np.zeros((3, 3))


def diagonal(C, rows, b, senses=None):
    return cc.Model(np.diag(C), [np.diag(row) for row in rows], b, senses)


def chain(n):
    return np.eye(n - 1, n, 1) - 10 * np.eye(n - 1, n)


@pytest.mark.parametrize("door", DOORS)
@settings(max_examples=40)
@given(seed=seeds)
def test_data_of_wide_range_gets_no_false_result(door, seed):
    assert outcome(door, seed)[0] != "false"


@pytest.mark.parametrize("family", FAMILIES)
def test_shifts_epigraphs_constants_and_free_variables_get_no_false_result(family):
    for seed in range(20):
        result, reason = outcome(family, seed)
        assert result != "false", (seed, reason)


@pytest.mark.parametrize(("door", "seed"), [("Program", 267), ("Program", 270), ("Program", 2107), ("burer", 7375)])
def test_the_hardest_of_a_long_run_get_no_false_result(door, seed):
    assert outcome(door, seed)[0] != "false"


@pytest.mark.parametrize("seed", [398, 463])
def test_where_a_big_m_defeats_the_relaxation_the_linear_rows_give_a_bound(seed):
    result, bounds = outcome("Program", seed)
    assert result == "finite" and bounds.safe


def test_an_exactly_redundant_row_costs_nothing():
    bounds = diagonal([1, 1], [[126, -127], [127, -128], [631, -636]], [0, 1, 1]).bound()
    assert bounds.safe and bounds.lower <= 253 <= bounds.upper < 253.001


@pytest.mark.parametrize("k", [3e3, 3e6, 9e7, 4e12])
def test_rows_of_determinant_one_are_independent(k):
    steep = [[k, -k - 1], [k - 1, -k]]
    for model, optimum in (
        (diagonal([-1, -1], [*steep, [1, 1]], [0, 0, 1], ["==", "==", "<="]), 0),
        (diagonal([-1, -1], steep, [0, 0]), 0),
        (diagonal([1, 1], steep, [0, -1]), 2 * k + 1),
        (burer(Z2, [-1, -1], A_eq=steep, b_eq=[0, 0]), 0),
        (burer(Z2, [1, 1], A_eq=steep, b_eq=[0, -1]), 2 * k + 1),
    ):
        bounds = model.bound()
        assert bounds.lower <= optimum <= bounds.upper


def test_rows_that_agree_up_to_rounding_get_bounds_that_are_not_safe():
    a, b = np.array([0.1, 0.7, math.pi]), math.e
    rows, sides = [a, 3 * a, a / 7], [b, 3 * b * (1 + 2**-52), b / 7]
    for model in (diagonal([1, 1, 1], rows, sides), burer(Z3, [1, 1, 1], A_eq=rows, b_eq=sides)):
        bounds = model.bound()
        assert (bounds.lower, bounds.upper) == pytest.approx((b / math.pi,) * 2, rel=1e-5)
        assert not bounds.safe and "rounding" in str(bounds)


def test_a_large_feasible_point_is_not_reported_infeasible():
    first = np.eye(12)[0]
    bounds = diagonal(first, [first, *chain(12)], first, ["=="] + [">="] * 11).bound()
    assert bounds.lower <= 1 <= bounds.upper


@pytest.mark.parametrize(
    "model",
    [
        diagonal([1, 0], [[1, 0], [1, 0], [0, 1]], [1, 1.001, 1e12]),
        diagonal([1, 1, 1], [[1, -1, 0], [-1, 1, 0]], [1, 1], ">="),
        cc.Model(np.eye(2), [[[1, -1], [-1, 1]]], [-1]),
        burer(Z3, A_eq=[[2, 4, 6]], b_eq=[7], integer=range(3), ub=1000),
        burer(Z3, A_eq=[[3, 5, 7]], b_eq=[4], binary=range(3)),
        burer(Z2, A_ub=[[1, -1], [-1, 1]], b_ub=[-1, -1], lb=-math.inf),
        burer(Z2, A_eq=[[1, 1]], b_eq=[3], ub=2, complementarity=[(0, 1)]),
    ],
)
def test_infeasibility_comes_with_an_exact_proof(model):
    bounds = model.bound()
    assert (bounds.status, bounds.safe) == ("infeasible", True)
    assert cc.verify(bounds.certificate()).startswith("No point")


def test_a_zero_on_the_diagonal_refutes_without_a_ray():
    assert cc.Model(np.eye(2), [np.diag([1, 0]), [[0, 1], [1, 0]]], [0, 1]).bound().status == "infeasible"


@pytest.mark.parametrize(
    ("arguments", "optimum"),
    [
        ({"c": [-1, -1], "A_ub": [[1e12, 1e-3]], "b_ub": [1e12], "binary": [0, 1]}, -1),
        ({"c": [0, -1], "A_ub": [[1, 1e9]], "b_ub": [1e9], "lb": [1e-6, 0], "ub": 1, "binary": [1]}, 0),
        ({"c": [-1, 0], "A_ub": [[1, -1e8]], "b_ub": [0], "ub": [math.inf, 1]}, -1e8),
        ({"c": [1, 1], "A_eq": [[1, -1e9]], "b_eq": [0], "lb": [1, 0], "binary": [1]}, 1e9 + 1),
        ({"Q": np.eye(2), "A_eq": [[1e-155, 3e-155]], "b_eq": [3e-155], "ub": 5}, Fraction(9, 10)),
    ],
)
def test_a_small_term_counts_beside_a_large_one(arguments, optimum):
    bounds = burer(**{"Q": Z2, **arguments}).bound()
    assert bounds.safe and bounds.lower <= optimum <= bounds.upper == pytest.approx(float(optimum), rel=1e-9, abs=1e-9)


def test_a_ray_is_proved_in_fractions():
    bounds = burer([[1, -3], [-3, 9]], [-1, 0], A_eq=[[0.1, -0.3]], b_eq=[0.7]).bound()
    assert (bounds.status, bounds.safe) == ("unbounded", True)


def knapsack(scale):
    rng = np.random.default_rng(3)
    Q, weights = rng.integers(-20, 21, (8, 8)), rng.integers(1, 10, 8)
    return burer(scale * (Q + Q.T), A_ub=[weights], b_ub=[20], binary=range(8))


SCALED = [
    knapsack,
    lambda scale: cc.problems.stqp(scale * PORTFOLIO),
    lambda scale: cc.problems.stqp(scale * HORN),
    lambda scale: cc.problems.box_qp(scale * np.array([[1, 3], [3, 2]]), scale * np.array([1, 2])),
    lambda scale: cc.problems.max_cut(scale * (1 - np.eye(5))),
]


@given(st.sampled_from(SCALED), st.sampled_from([1e-9, 1e9]))
def test_the_status_does_not_depend_on_the_objectives_units(build, scale):
    for run in (lambda model: model.bound(), lambda model: model.refine()):
        plain, scaled = run(build(1)), run(build(scale))
        assert scaled.status == plain.status
        assert scaled.relative_gap == pytest.approx(plain.relative_gap, rel=1e-3, abs=1e-4)


def test_the_relative_gap_of_a_small_optimum_is_relative():
    bounds = cc.problems.stqp(1e-9 * (np.eye(5) + (HORN < 0))).bound()
    assert bounds.status == "bounded" and bounds.gap < 1e-9
    assert (
        bounds.relative_gap == (bounds.upper - bounds.lower) / bounds.upper == pytest.approx(1 - 2 / 5**0.5, rel=1e-4)
    )
