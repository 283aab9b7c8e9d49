import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from small_models import LOWER, SEEDS, UPPER, small

import copocone as cc

cp = pytest.importorskip("cvxpy")
pytest.importorskip("copocone.interfaces.cvxpy")


def stated(p):
    x = cp.Variable(4, name="x", integer=True, bounds=[np.array(LOWER), np.array(UPPER)])
    c = cp.Parameter(4, value=p.c)
    objective = (cp.Maximize if p.maximise else cp.Minimize)(cp.quad_form(x, p.Q) + c @ x + p.constant)
    return cp.Problem(objective, [p.a @ x >= p.low, p.a @ x <= p.high, p.e @ x == p.f, x @ (p.P @ x) <= p.d]), x


@pytest.mark.parametrize("seed", SEEDS)
def test_a_problem_has_the_optimum_of_enumeration(seed):
    p = small(seed)
    problem, x = stated(p)
    bounds = cc.from_model(problem).refine()
    p.check(bounds, bounds.x)
    assert x.value is None and problem.status is None

    value = problem.solve(method="copocone", mip_rel_gap=1e-6, TimeLimit=60)
    p.check(problem.solver_stats.extra_stats, x.value)
    assert value == problem.value == pytest.approx(p.optimum)
    assert problem.status == (cp.INFEASIBLE if math.isinf(p.optimum) else cp.OPTIMAL)


M = np.arange(6.0).reshape(2, 3) - 2
S = np.array([[1.0, -2, 0], [-2, 0, 3], [0, 3, -1]])
EXPRESSIONS = [
    lambda x, X: X @ x,
    lambda x, X: X.T @ X,
    lambda x, X: x @ X.T,
    lambda x, X: M @ x + X @ M[0] - M[:, 0] @ X @ S[0],
    lambda x, X: sparse.csr_array(M.T) @ X @ sparse.csc_array(S),
    lambda x, X: cp.multiply(X, X[::-1]) / (M + 5),
    lambda x, X: cp.multiply(sparse.csr_array(M), X) + x[0] * x[1] - x,
    lambda x, X: cp.quad_form(x + 1, S) + cp.quad_form(X[:1].T, sparse.csr_array(S)),
    lambda x, X: cp.sum_squares(X - M) - cp.quad_over_lin(x, 4),
    lambda x, X: cp.sum_squares(np.ones((40, 3)).cumsum(axis=0) @ (S @ x + X[0] + X[1] + 1)),
    lambda x, X: cp.sum_squares(X, axis=0),
    lambda x, X: cp.square(X) - cp.power(X, 1) + cp.abs(X) ** 2,
    lambda x, X: cp.norm(x - 1) ** 2 + cp.norm(X, "fro") ** 2 + cp.norm(X, 2, axis=1) ** 2,
    lambda x, X: cp.sum(X, axis=0) + cp.sum(X, axis=1, keepdims=True) + cp.mean(X),
    lambda x, X: cp.trace(X @ M.T) + cp.trace(X[:, :2]) + cp.vdot(X, X),
    lambda x, X: cp.cumsum(X, axis=1) + cp.cumsum(X, axis=0) + cp.diff(X, axis=0),
    lambda x, X: cp.reshape(X, (3, 2), order="F") + 2 * cp.reshape(X, (3, 2), order="C"),
    lambda x, X: cp.hstack([x, X[[1, 0], [0, 2]], X[M > 0], cp.diag(X[:, 1:]), cp.vec(X, order="F")]),
    lambda x, X: cp.vstack([X, x]) + cp.diag(x) + cp.diag(x[:2], k=1) + cp.outer(x, x),
    lambda x, X: cp.vec(cp.upper_tri(cp.bmat([[X], [M[:1]]])), order="F"),
    lambda x, X: cp.kron(M, X) + cp.kron(X, M),
    lambda x, X: cp.convolve(np.array([1.0, -2]), x),
    lambda x, X: cp.sum(cp.stack([X, 2 * X]) @ S, axis=(0, 2)),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("k", range(len(EXPRESSIONS)))
def test_an_expression_has_the_value_that_cvxpy_gives_it(k):
    rng = np.random.default_rng(k)
    point = rng.integers(-9, 10, 3) / 2, rng.integers(-9, 10, (2, 3)) / 2
    x, X = (cp.Variable(values.shape, bounds=[values, values]) for values in point)
    expression = EXPRESSIONS[k](x, X)
    objective = cp.sum(cp.multiply(rng.normal(size=expression.shape), expression))
    bounds = cc.from_model(cp.Problem(cp.Minimize(objective))).refine()
    x.value, X.value = point
    assert bounds.upper == pytest.approx(objective.value, rel=1e-9)


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_the_attributes_of_variables():
    top = cp.Parameter(value=2.5)
    variables = {
        cp.Variable(nonneg=True): 0,
        cp.Variable(2, nonpos=True): [-3, -3],
        cp.Variable(2, boolean=True): [0, 0],
        cp.Variable(2, boolean=[(1,)]): [-3, 0],
        cp.Variable(2, integer=[(0,)], bounds=[-top, None]): [-2, -2.5],
        cp.Variable((2, 2), diag=True): [[-3, 0], [0, -3]],
        cp.Variable((2, 2), sparsity=([0], [1])): [[0, -3], [0, 0]],
        cp.Variable((2, 2), symmetric=True, bounds=[np.array([[0, 1], [2, 3]]), 9]): [[0, 2], [2, 3]],
    }
    problem = cp.Problem(cp.Minimize(sum(map(cp.sum, variables))), [v >= -3 for v in variables])
    problem.solve(method="copocone")
    for variable, expected in variables.items():
        assert variable.value.shape == variable.shape and np.allclose(variable.value, expected)


def test_each_solve_takes_the_parameters_current_values():
    x = cp.Variable(bounds=[-1, 2])
    weight = cp.Parameter(name="weight")
    problem = cp.Problem(cp.Minimize(weight * x**2))
    with pytest.raises(cc.InputError, match="the parameter weight has no value"):
        problem.solve(method="copocone")
    for weight.value, optimum in ((-1, -4), (-3, -12)):
        assert problem.solve(method="copocone") == pytest.approx(optimum)


def test_cones_infinite_sides_and_equal_names():
    x = cp.Variable(2, name="x")
    y = cp.Variable(name="x[0]", bounds=[0, 2])
    problem = cp.Problem(cp.Maximize(x[0] * x[1]), [cp.SOC(y, x), x <= np.array([np.inf, 1]), x >= 0])
    bounds = cc.from_model(problem).refine(gap=1e-6)
    assert bounds.lower <= math.sqrt(3) <= bounds.upper < 1.733
    assert list(bounds.solution["x"]) == ["x[0]", "x[1]", "x[0]'"]


def test_a_coefficient_of_one_third_loses_no_point():
    x = cp.Variable(integer=True, bounds=[0, 9])
    assert cp.Problem(cp.Minimize(x), [x / 3 >= 1]).solve(method="copocone") == 3


@pytest.mark.parametrize("seed", range(4))
def test_a_singular_sum_of_squares_is_not_rounded_into_an_unbounded_one(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(4)
    model = cc.from_model(cp.Problem(cp.Minimize(cp.sum_squares(rng.normal(size=(2, 4)) @ x - rng.normal(size=2)) + 1)))
    bounds = model.bound()
    assert bounds.status != "unbounded" and 1 <= bounds.upper < 1.001
    assert bounds.lower <= 1 + (0 if bounds.safe else 1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_certificate_is_about_the_exact_objective(sign):
    x = cp.Variable(2, integer=True, bounds=[0, 3])
    model = cc.from_model(
        cp.Problem((cp.Minimize if sign > 0 else cp.Maximize)(sign * (x[0] * x[1] / 7 - cp.sum(x) / 3)))
    )
    certificate = model.refine().certificate()
    assert cc.verify(certificate, against=model)
    assert certificate.content["problem"]["c"] == ["-1/3" if sign > 0 else "1/3"] * 2


@pytest.mark.parametrize("centre", [1e4, 1e6, 1e8])
def test_a_small_ball_far_from_zero_keeps_its_radius(centre):
    x = cp.Variable(bounds=[centre - 5, centre + 5])
    for sign in (1, -1):
        model = cc.from_model(cp.Problem(cp.Minimize(sign * x), [cp.square(x - centre - 0.1234567) <= 1]))
        bounds = model.refine(gap=1e-3 / centre, time_limit=2)
        optimum = sign * (Fraction(centre) + Fraction("0.1234567")) - 1
        assert bounds.lower <= optimum and (optimum <= bounds.upper or not bounds.safe)


def test_a_certificate_is_about_the_exact_quadratic_constraints():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(3, 4))
    x = cp.Variable(4, boolean=True)
    model = cc.from_model(cp.Problem(cp.Maximize(np.arange(4) @ x), [cp.sum_squares(A @ x - 0.1) <= 3]))
    best = max(np.arange(4) @ v for v in itertools.product((0, 1), repeat=4) if ((A @ v - 0.1) ** 2).sum() <= 3)
    assert f"exactly {best}" in cc.verify(model.refine().certificate(), against=model)


def test_an_unbounded_problem_clears_the_values():
    x = cp.Variable(2, nonneg=True, value=[1, 1])
    problem = cp.Problem(cp.Maximize(x[0] * x[1]))
    assert problem.solve(method="copocone") == math.inf
    assert problem.status == cp.UNBOUNDED and x.value is None


@pytest.mark.filterwarnings("ignore:copocone stopped")
def test_a_warm_start_is_the_first_point_and_an_infeasible_one_names_its_row():
    Q = np.random.default_rng(0).normal(size=(20, 20))
    x = cp.Variable(20, boolean=True, value=np.arange(20) % 2)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q + Q.T)), [x[0] <= 1, cp.sum(x) == 10])
    value = problem.objective.value
    assert problem.solve(method="copocone", warm_start=True, time_limit=0) == pytest.approx(value)
    x.value = np.ones(20)
    with pytest.warns(UserWarning, match="the row 'constraint 1'"):
        problem.solve(method="copocone", warm_start=True, time_limit=0)


def test_a_time_limit_is_a_user_limit():
    Q = np.random.default_rng(0).normal(size=(40, 40))
    x = cp.Variable(40, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q + Q.T)), [cp.sum(x) == 20])
    with pytest.warns(UserWarning, match="stopped before"):
        problem.solve(method="copocone", time_limit=0)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.extra_stats.status == "time_limit"


x = cp.Variable(2, name="x")


@pytest.mark.parametrize(
    ("objective", "constraints", "message"),
    [
        (cp.exp(x[0]), [], r"the objective: the term exp\(x\[0\]\), of the atom exp, is not quadratic"),
        (x[0], [x >= 0, x[0] * x[0] * x[1] <= 1], "constraint 1, .* is not quadratic"),
        (x[0], [x[0] ** 3 <= 1], "constraint 0, .*Power"),
        (x[0] / x[1], [], "DivExpression"),
        (cp.norm1(x), [], "norm1"),
        (x[0], [cp.diag(x) >> 0], "PSD constraint"),
        (cp.trace(cp.Variable((2, 2), PSD=True, name="X")), [], "the variable X: it is declared PSD"),
        (x[0], [x >= math.inf], "constraint 0, .*holds inf"),
    ],
)
def test_what_is_not_quadratic_is_refused_by_name(objective, constraints, message):
    with pytest.raises(cc.InputError, match=message):
        cc.from_model(cp.Problem(cp.Minimize(objective), constraints))


def test_an_unknown_or_repeated_option_is_refused():
    problem = cp.Problem(cp.Minimize(x[0]))
    with pytest.raises(cc.InputError, match="no option 'time_limt'"):
        problem.solve(method="copocone", time_limt=1)
    with pytest.raises(cc.InputError, match="both set gap"):
        problem.solve(method="copocone", gap=0.1, MIPGap=0.2)
