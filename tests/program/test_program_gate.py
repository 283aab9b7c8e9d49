"""What a `Program` says is true, in any units, whichever solver has proposed it."""

import itertools
import math

import numpy as np
import picos
import pytest
from closed_form_programs import completely_positive_program, copositive_program
from hypothesis import given
from known import seeds

import copocone as cc


def program(sense, objective, matrix, **ends):
    t, u, problem = picos.RealVariable("t", **ends), picos.RealVariable("u"), picos.Problem()
    problem.set_objective(sense, objective(t))
    result = cc.Program(problem)
    result.add_copositive(picos.block(matrix(t, u)))
    return result


AWKWARD = [
    (lambda: program("max", lambda t: t, lambda t, u: [[0, -t], [-t, u]]), 0),
    (lambda: program("min", lambda t: t**2, lambda t, u: [[t, -3000], [-3000, t]]), 9e6),
    (lambda: program("min", lambda t: t, lambda t, u: [[1e8 * t, 0], [0, t - 1]]), 1),
    (lambda: program("min", lambda t: t, lambda t, u: [[t, -1e10], [-1e10, t]], lower=0), 1e10),
    (lambda: program("min", lambda t: 1e-9 * t + 1e-9, lambda t, u: [[1e6 * t, -2], [-2, 1e-6 * t]]), 3e-9),
]


@pytest.mark.parametrize(("build", "optimum"), AWKWARD)
def test_awkward_units_are_solved(build, optimum):
    bounds = build().bound(tol=1e-5)
    assert bounds.lower <= optimum <= bounds.upper and bounds.status == "optimal"


@pytest.mark.parametrize(("build", "optimum"), AWKWARD)
@pytest.mark.parametrize("options", [{"solver": "cvxopt"}, {"solver": "scs"}, {"inner": "K", "outer": "O", "r": 1}])
def test_awkward_units_get_nothing_false_by_any_route(build, optimum, options):
    bounds = build().bound(**options)
    assert bounds.lower <= optimum <= bounds.upper


@pytest.mark.parametrize("kind", [picos.BinaryVariable, picos.IntegerVariable])
@given(seeds)
def test_an_integer_program_allows_for_its_solvers_gap(kind, seed):
    pytest.importorskip("pyscipopt")
    rng = np.random.default_rng(seed)
    weights = rng.integers(10**5, 2 * 10**5, size=10)
    values, x, problem = weights + rng.integers(10, size=10), kind("x", 10), picos.Problem()
    problem.set_objective("max", picos.Constant(values).T * x)
    problem.add_list_of_constraints([picos.Constant(weights).T * x <= int(weights.sum() // 2), x <= 1])
    whole = cc.Program(problem)
    whole.add_copositive(picos.diag(x))
    points = np.array(list(itertools.product((0, 1), repeat=10)))
    bounds, optimum = whole.bound("I", "O"), (points @ values)[points @ weights <= weights.sum() // 2].max()
    assert bounds.lower <= optimum <= bounds.upper and bounds.status == "optimal" and not x.valued


def test_a_program_that_no_solver_takes_raises_our_error():
    x, problem = picos.BinaryVariable("x", 2), picos.Problem()
    problem.set_objective("min", picos.sum(x))
    whole = cc.Program(problem)
    whole.add_copositive(picos.block([[x[0], -0.5], [-0.5, x[1]]]))
    with pytest.raises(cc.SolverError, match="no installed solver"):
        whole.bound(outer=None)


def test_other_cones_go_through_picos():
    t, u, problem = picos.RealVariable("t"), picos.RealVariable("u"), picos.Problem()
    problem.set_objective("min", u)
    problem.add_constraint(picos.exp(t) <= 1e3)
    whole = cc.Program(problem)
    whole.add_copositive(picos.block([[t, -1], [-1, u]]))
    bounds = whole.bound("I", "O", r=1)
    assert -math.inf < bounds.lower <= 1 / math.log(1e3) <= bounds.upper and not bounds.safe and not t.valued


@pytest.mark.parametrize("build", [completely_positive_program, copositive_program])
@pytest.mark.parametrize("constant", [0, 1e3, 1e6])
@pytest.mark.parametrize("entry", [1.0005, 1.00001])
def test_a_large_constant_does_not_hide_a_ray(build, constant, entry):
    C = np.array([[constant, 0.5, 0.5], [0.5, 1, -entry], [0.5, -entry, 1]])
    assert build(C, [np.array([[1, -0.5, -0.5], [-0.5, 0, 0], [-0.5, 0, 0]])]).bound().lower == -math.inf


@pytest.mark.parametrize("build", [completely_positive_program, copositive_program])
@pytest.mark.parametrize("constant", [0, 1e3, 1e6])
def test_an_objective_that_falls_along_a_parabola_gets_no_lower_bound(build, constant):
    C = np.array([[constant, 0.5, 0], [0.5, 0, -0.05], [0, -0.05, 0]])
    assert build(C, [np.array([[0, -0.5, 0], [-0.5, 0, 0], [0, 0, 1]])]).bound().lower == -math.inf


def test_an_integer_may_stand_in_a_completely_positive_constraint():
    k, problem = picos.IntegerVariable("k", lower=0, upper=3), picos.Problem()
    problem.set_objective("min", k)
    whole = cc.Program(problem)
    whole.add_completely_positive(k - 1.5)
    bounds = whole.bound(inner="I")
    assert bounds.lower <= 2 <= bounds.upper < 2.001


def test_a_large_cost_on_an_integer_does_not_hide_a_ray():
    k, x, problem = picos.IntegerVariable("k", lower=1, upper=3), picos.RealVariable("x", 2), picos.Problem()
    problem.set_objective("min", 1e6 * k + x[0] - 1.00001 * x[1])
    problem.add_constraint(x[1] <= x[0])
    whole = cc.Program(problem)
    whole.add_copositive(picos.diag(x))
    assert whole.bound("I", "O").lower == -math.inf


def test_a_large_point_does_not_make_a_weakly_infeasible_program_feasible():
    C = np.array([[-1e6, -0.01, -0.01], [-0.01, 1, -1], [-0.01, -1, 1]])
    assert copositive_program(C, []).bound(time_limit=1).lower == -math.inf
