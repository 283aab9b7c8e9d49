import math

import numpy as np
import picos
import pytest
from small_models import LOWER, SEEDS, UPPER, small

import copocone as cc


def stated(sense, objective, *constraints, **options):
    problem = picos.Problem(**options)
    problem.set_objective(sense, objective)
    problem.add_list_of_constraints(list(constraints))
    return problem


def closes(problem, optimum):
    bounds = cc.from_model(problem).refine(gap=1e-6)
    assert bounds.status == "optimal" and bounds.lower - 1e-12 <= optimum <= bounds.upper + 1e-12
    return bounds.solution["x"]


def test_the_seeds_hold_feasible_and_infeasible_programs():
    assert 0 < sum(math.isinf(small(seed).optimum) for seed in SEEDS) < len(SEEDS) / 2


@pytest.mark.parametrize("seed", SEEDS)
def test_a_problem_has_the_optimum_of_enumeration(seed):
    p = small(seed)
    x = picos.BinaryVariable("b") // picos.IntegerVariable("y", 3, lower=LOWER[1:], upper=UPPER[1:])
    a, c, e, P, Q = map(picos.Constant, (p.a, p.c, p.e, p.P, p.Q))
    rows = (a | x) >= p.low, (a | x) <= p.high, (e | x) == p.f, x.T * P * x <= p.d
    problem = stated("max" if p.maximise else "min", x.T * Q * x + (c | x) + p.constant, *rows, assume_conic=False)
    bounds = cc.from_model(problem).refine()
    p.check(bounds, bounds.x)
    assert bounds.x is None or list(bounds.solution["x"]) == ["b", "y[0]", "y[1]", "y[2]"]
    assert not any(variable.valued for variable in problem.variables.values())


def test_an_unbounded_problem_and_one_with_no_objective():
    x = picos.RealVariable("x", 2, lower=0)
    assert cc.from_model(stated("max", x[0] * x[1])).refine().status == "unbounded"
    assert closes(stated("find", None, x == [1, 2]), 0) == {"x[0]": 1, "x[1]": 2}


def test_a_matrix_variable_is_named_by_row_and_column():
    X = picos.RealVariable("X", (2, 3))
    M = np.arange(6.0).reshape(2, 3)
    assert closes(stated("min", X[0, 1] * X[1, 2], X == M), 5) == {f"X[{i},{j}]": v for (i, j), v in np.ndenumerate(M)}


def test_a_symmetric_variable_has_no_trace_of_its_square_root():
    X = picos.SymmetricVariable("X", 2)
    problem = stated("max", 3 * X[0, 1] * X[1, 0] + X[0, 0] * X[1, 0], X <= 2, X >= -1, X[1, 1] == 1)
    model = cc.from_model(problem)
    twin = cc.problems.burer([[0, 0.5, 0], [0.5, 3, 0], [0, 0, 0]])
    assert (model._family.given.Q == twin._family.given.Q).all()
    assert closes(problem, 16) == {"X[0,0]": 2, "X[1,0]": 2, "X[1,1]": 1}


def test_a_scaled_square_has_no_trace_of_its_square_root():
    x = picos.IntegerVariable("x", lower=0, upper=5)
    assert closes(stated("max", x, 2 * x**2 <= 18), 3) == {"x": 3}


def test_norms_cones_and_sets():
    x = picos.RealVariable("x", 2, lower=-3, upper=3)
    closes(stated("max", x[0] * x[1], abs(x) <= 2), 2)
    closes(stated("max", abs(x - 1) ** 2, x << picos.Simplex(1)), 2)
    closes(stated("min", x[0] * x[1], abs(x[0] - 1) <= 1), -6)
    closes(stated("min", x[0] + x[1], (x // 2) << picos.rsoc()), 4)


def test_a_product_is_read_as_written_with_a_warning_where_picos_reads_a_cone():
    x = picos.RealVariable("x", 2, lower=-2, upper=2)
    with pytest.warns(UserWarning, match=r"would also assume x\[0\] >= 0"):
        closes(stated("min", x[0] + x[1], x[0] * x[1] >= 1), -4)


def test_what_is_not_quadratic_is_refused_by_name():
    x = picos.RealVariable("x", 2)
    X = picos.SymmetricVariable("X", 2)
    with pytest.raises(cc.InputError, match=r"the objective: the term exp\(x\[0\]\) is not quadratic"):
        cc.from_model(stated("min", picos.exp(x[0])))
    with pytest.raises(cc.InputError, match=r"constraint 1, X ≽ 0: it is a LMIConstraint"):
        cc.from_model(stated("min", x[0], x >= 0, X >> 0))
    with pytest.raises(cc.InputError, match="the variable z is complex"):
        cc.from_model(stated("min", picos.ComplexVariable("z").real))


@pytest.mark.parametrize("method", ["bound", "refine"])
def test_a_nonconvex_program_that_no_solver_takes_points_to_from_model(method, monkeypatch):
    monkeypatch.setattr(picos.solvers.SCIPSolver, "available", classmethod(lambda cls, verbose=False: False))
    x = picos.RealVariable("x", 2, lower=-1, upper=1)
    problems = {"the objective": stated("min", x[0] * x[1]), "the constraint": stated("min", x[0], abs(x) ** 2 >= 1)}
    for part, problem in problems.items():
        with pytest.raises(cc.InputError, match=f"{part} .*from_model"):
            getattr(cc.Program(problem), method)()
