import math

import numpy as np
import pytest
from known import burer_by_hand
from random_programs import brute_force, is_feasible, random_program

import copocone as cc
from copocone.checks.faces import face_of

burer = cc.problems.burer


def check(seed, **options):
    program = random_program(seed)
    optimum, bounds = brute_force(program), burer(**program).bound(**options)
    if optimum is None:
        assert bounds.status == "infeasible", seed
        return
    x = bounds.x
    assert bounds.safe and bounds.gap < math.inf and bounds.lower - 1e-10 <= optimum <= bounds.upper + 1e-10, seed
    assert is_feasible(program, x), seed
    found = bounds.upper if program["sense"] == "min" else bounds.lower
    assert x @ program["Q"] @ x + program["c"] @ x == pytest.approx(found, abs=1e-8), seed


@pytest.mark.parametrize("first", range(0, 200, 25))
def test_random_programs_bracket_their_brute_forced_optimum(first):
    for seed in range(first, first + 25):
        check(seed)


def test_random_programs_bracket_it_through_cvxopt():
    for seed in range(200, 220):
        check(seed, solver="cvxopt")


def test_random_programs_bracket_it_with_k1():
    for seed in range(40, 46):
        check(seed, inner="K", r=1)


@pytest.mark.parametrize("seed", range(10))
def test_polyhedral_cones_and_early_stops_give_valid_bounds(seed):
    program = random_program(seed)
    optimum, model = brute_force(program), burer(**program)
    for options in ({"inner": "I", "outer": "O", "r": 1}, {"max_iterations": 1}, {"max_iterations": 10}):
        bounds = model.bound(**options)
        assert bounds.lower - 1e-10 <= optimum <= bounds.upper + 1e-10


@pytest.mark.parametrize("seed", range(6))
def test_the_lift_is_an_ordinary_model(seed):
    program = random_program(seed)
    model, sign = burer(**program), 1 if program["sense"] == "min" else -1
    bounds = model.bound()
    inner, outer = (bounds.lower, bounds.upper)[::sign]
    assert [A.multiply(bounds.X).sum() for A in model.A] == pytest.approx(model.b, abs=1e-9)
    assert sign * np.vdot(model.C, bounds.X) == pytest.approx(outer, abs=1e-8)
    for side in ("primal", "dual"):
        problem = model.relax(side=side)
        problem.solve(solver="cvxopt")
        assert problem.value == pytest.approx(inner, abs=1e-4)


def test_the_face_is_found_in_a_user_built_model_in_any_order_and_scale():
    rng = np.random.default_rng(0)
    A = np.array([[0.3, 1.7, 2, 1, 0], [1, -1, 0, 0, 1]])
    C, matrices, b = burer_by_hand(-np.eye(5), np.ones(5), A, [2.9, 0.5], [])
    order, scales = rng.permutation(5), rng.normal(size=5)
    model = cc.Model(C, [matrices[k] * scales[k] for k in order], [b[k] * scales[k] for k in order])
    basis = face_of(model._form).basis
    assert basis.shape == (6, 4)
    np.testing.assert_allclose(np.column_stack([[-2.9, -0.5], A]) @ basis, 0, atol=1e-12)
    bounds, family = model.bound(outer=None), burer(-np.eye(5), np.ones(5), A_eq=A, b_eq=[2.9, 0.5]).bound()
    assert bounds.safe and bounds.lower == pytest.approx(family.lower, rel=1e-4)


@pytest.mark.parametrize(
    "arguments",
    [
        {"A_eq": [[1, 1]], "b_eq": [-1]},
        {"A_eq": [[2, 2]], "b_eq": [1], "binary": [0, 1]},
        {"lb": 2, "ub": 1},
        {"lb": 1, "ub": 2, "complementarity": [(0, 1)]},
        {"lb": 0.2, "ub": 0.8, "binary": [0]},
        {"A_ub": [[0, 0]], "b_ub": [-1]},
    ],
)
@pytest.mark.parametrize(("sense", "value"), [("min", math.inf), ("max", -math.inf)])
def test_an_infeasible_program_is_reported_as_that(arguments, sense, value):
    bounds = burer(np.eye(2), sense=sense, **arguments).bound()
    assert (bounds.status, bounds.lower, bounds.upper, bounds.x) == ("infeasible", value, value, None)


@pytest.mark.parametrize(
    "arguments",
    [
        {"Q": -np.eye(2)},
        {"Q": np.diag([1, 0]), "c": [0, -1]},
        {"Q": np.diag([1, -1]), "c": [0, 50]},
        {"Q": [[0, 1], [1, 0]], "lb": -math.inf, "binary": [0]},
        {"Q": [[1, -1], [-1, 1]], "c": [-1, 0], "A_ub": [[1, -1]], "b_ub": [1]},
    ],
)
def test_an_unbounded_program_is_reported_as_that(arguments):
    assert burer(**arguments).bound().status == "unbounded"


def test_an_unbounded_feasible_set_gets_bounds_that_are_not_safe():
    bounds = burer([[1, -1], [-1, 1]], [-4, 4]).bound()
    assert not bounds.safe and bounds.lower <= -4 <= bounds.upper and bounds.gap < 1e-5


def test_bounds_that_only_the_rows_give_are_derived():
    diamond = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    bounds = burer(-np.eye(2), A_ub=diamond, b_ub=[1] * 4, lb=-math.inf).bound()
    assert bounds.safe and bounds.upper == pytest.approx(-1)
    assert burer(-np.eye(2), A_ub=[[2, 3]], b_ub=[11], integer=[0, 1]).bound().x.tolist() == [5, 0]


def test_a_row_is_kept_when_a_bound_is_derived_from_it():
    assert burer([[-1]], A_ub=[[1]], b_ub=[3]).bound().lower == pytest.approx(-9, rel=1e-5)


def test_decimal_data_is_read_as_exact_decimals():
    bounds = burer(np.eye(3), A_eq=[[0.1, 0.2, 0.7]], b_eq=[0.3], binary=range(3), names="abc").bound()
    assert (bounds.status, bounds.solution) == ("optimal", {"x": {"a": 1, "b": 1, "c": 0}})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A_eq": [[1, 1, 1]], "b_eq": [1]}, "A_eq is 1 x 3"),
        ({"A_ub": [[1, 1]]}, "A_ub and b_ub"),
        ({"A_ub": [[1, 1]], "b_ub": [1, 2]}, "b_ub is a vector of length 2"),
        ({"lb": [0, math.nan]}, r"lb\[1\] is NaN"),
        ({"binary": [2]}, "binary holds 2"),
        ({"complementarity": [(0, 1, 1)]}, "pairs"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(cc.InputError, match=message):
        burer(np.eye(2), **arguments)
