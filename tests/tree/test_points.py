"""The local search of a quadratic program, and the gate for its points and rays."""

import itertools
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from flint import fmpq, fmpq_mat
from scipy import sparse

import copocone as cc
from copocone.checks.qp.gate import checked_point
from copocone.checks.qp.rays import unboundedness
from copocone.errors import CertificateError
from copocone.exact.enclosure import Enclosure
from copocone.qp import search, sequential
from copocone.qp.integers import Integers
from copocone.run.family import Effort
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.quadratic_constraint import QuadraticConstraint
from copocone.standard.quadratic_program import QuadraticProgram

INF = math.inf


def program_of(c, *, Q=None, rows=(), quadratic=(), lb=-INF, ub=INF, integer=False, pairs=()):
    """Each of `rows` is (a, lower, upper), and each of `quadratic` is (P, q, lower, upper)."""
    n = len(c)
    A, lower, upper = (np.array([row[k] for row in rows], dtype=float) for k in range(3))
    return QuadraticProgram(
        np.zeros((n, n)) if Q is None else np.array(Q, dtype=float),
        np.array(c, dtype=float),
        0.0,
        False,
        sparse.csr_array(A.reshape(-1, n)),
        lower,
        upper,
        np.full(n, lb, dtype=float),
        np.full(n, ub, dtype=float),
        np.full(n, integer),
        np.array(pairs, dtype=int).reshape(-1, 2),
        [f"x{j}" for j in range(n)],
        tuple(
            QuadraticConstraint.of(np.array(P, dtype=float), np.array(q, dtype=float), *sides)
            for P, q, *sides in quadratic
        ),
    )


def product(n, i, j):
    P = np.zeros((n, n))
    P[i, j] += 0.5
    P[j, i] += 0.5
    return P


def best_of(program, share=0.2, relaxed=None):
    found = search.Search(program, None, Effort(np.random.default_rng(0), Clock(), relaxed, share))
    for x in found:
        if (point := checked_point(program, x)) is not None and point.safe:
            found.best = x
    return found.best


@pytest.mark.parametrize("seed", range(5))
def test_the_local_solver_finds_the_least_eigenvalue_on_a_sphere(seed):
    rng = np.random.default_rng(seed)
    Q = rng.normal(size=(12, 12))
    program = program_of(np.zeros(12), Q=Q + Q.T, quadratic=[(np.eye(12), np.zeros(12), 1, 1)], lb=-2, ub=2)
    x = sequential.local_minimum(program, rng.normal(size=12).clip(-2, 2), np.ones(12, dtype=bool), Clock())
    assert checked_point(program, x).value == pytest.approx(np.linalg.eigvalsh(Q + Q.T)[0], rel=1e-7)


def test_the_local_solver_obeys_the_clock():
    program = program_of([1, 1], quadratic=[(np.eye(2), [0, 0], 1, 1)])
    with pytest.raises(OutOfTime):
        sequential.local_minimum(program, np.ones(2), np.ones(2, dtype=bool), Clock.after(0))


def test_huge_bounds_do_not_hide_a_moderate_optimum():
    """min x + 4y with xy >= 9 is 12."""
    program = program_of([1, 4], quadratic=[(product(2, 0, 1), [0, 0], 9, INF)], lb=0, ub=1e10)
    assert checked_point(program, best_of(program)).value == pytest.approx(12, rel=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_exchanges_find_the_best_partition_under_a_capacity(seed):
    rng = np.random.default_rng(seed)
    Q = rng.integers(-9, 10, (21, 21))
    weights = rng.integers(0, 4, 21)
    rows = [*((row, 1, 1) for row in np.kron(np.eye(7), np.ones(3))), (weights, -INF, 12)]
    program = program_of(np.zeros(21), Q=Q + Q.T, rows=rows, lb=0, ub=1, integer=True)
    points = map(np.concatenate, itertools.product(np.eye(3), repeat=7))
    assert program.cost(best_of(program)) == min(program.cost(x) for x in points if weights @ x <= 12)


def test_rounding_keeps_a_row_that_chooses_one_and_its_implications():
    rows = [([1, 1, 1, 0], 1, 1), ([0, 0, 1, -1], -INF, 0)]
    program = program_of(np.zeros(4), rows=rows, lb=0, ub=1, integer=True)
    x = Integers(program).rounded(np.array([0.3, 0.25, 0.45, 0.46]), np.random.default_rng(0))
    assert x.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("has_moments", [False, True])
def test_a_node_costs_one_local_solve(monkeypatch, has_moments):
    calls = []
    solve = sequential.local_minimum
    monkeypatch.setattr(sequential, "local_minimum", lambda *given: calls.append(given) or solve(*given))
    program = program_of([1, 1], quadratic=[(np.eye(2), [0, 0], 2, 2)], lb=-2, ub=2)
    v = np.array([1, -0.5, -0.2])
    x = best_of(program, 0.02, np.outer(v, v) if has_moments else v[None])
    assert len(calls) == 1 and x == pytest.approx([-1, -1], abs=1e-4)


def test_a_first_point_meets_a_quadratic_row_that_rounding_misses():
    """Only (1, 2) and (2, 1) have xy >= 2 and x + y <= 3, and the relaxation's minimum rounds to (1, 1)."""
    quadratic = [(product(2, 0, 1), [0, 0], 2, INF)]
    program = program_of([1, 1], rows=[([1, 1], -INF, 3)], quadratic=quadratic, lb=0, ub=3, integer=True)
    assert sorted(search.first_point(program).vector) == [1, 2]


def test_dependent_equations_with_an_irrational_solution_have_a_certificate():
    square = np.diag([1.0, 0, 0])
    quadratic = [(square, None, "==", 2), (2 * square, [0, 1, 1], "==", 5), (square, [0, 1, 1], "==", 3)]
    quadratic.append((np.diag([0, 1.0, 0]), None, "==", 0.5))
    bounds = cc.problems.burer(np.zeros((3, 3)), [1, 0, 1], ub=2, quadratic=quadratic).refine(1e-6)
    assert bounds.safe and bounds.upper == pytest.approx(1 + math.sqrt(0.5))
    assert cc.verify(bounds.certificate())


def test_a_value_whose_terms_cancel_is_exact():
    program = program_of([0, 1], rows=[([0.499999999, 1], 20, 20)], lb=[40, 0], ub=[40, 1])
    assert checked_point(program, np.array([40, 20 - 40 * 0.499999999])).value == pytest.approx(4e-8, rel=1e-15, abs=0)


def test_a_vertex_with_more_tight_rows_than_variables_is_proved():
    """Three rows meet at (sqrt 2, sqrt 2), and only points strictly inside the first two are rational."""
    squares = [np.diag([1, 0]), np.diag([0, 1]), np.eye(2)]
    program = program_of([-1, -1], quadratic=[(P, [0, 0], -INF, 2 * P.trace()) for P in squares])
    found = checked_point(program, np.full(2, math.sqrt(2)))
    assert found.safe and 0 < found.value + math.sqrt(8) < 1e-10
    assert pickle.loads(pickle.dumps(found.proof)).point == found.proof.point


@pytest.mark.parametrize(
    ("P", "q", "side", "holds"),
    [([[3]], [0], 6, True), ([[3]], [0], 6 + 2**-50, False), ([[0]], [4], 17 / 3, False), ([[2]], [0], 4, True)],
)
def test_an_enclosure_accepts_a_dependent_row_only_if_it_holds_exactly(P, q, side, holds):
    program = program_of([0], quadratic=[([[1]], [0], 2, 2), (P, q, side, side)])
    enclosure = Enclosure([fmpq(3, 2)], {0: fmpq(1, 5)}, {0: fmpq(2)}, fmpq_mat([[fmpq(1, 3)]]))
    if holds:
        enclosure.check(program.constraints, program.exact_quadratic_rows)
    else:
        with pytest.raises(CertificateError, match="breaks row 1"):
            enclosure.check(program.constraints, program.exact_quadratic_rows)


def test_a_row_with_a_dependent_gradient_alone_is_not_accepted():
    """At x = 3/2, the row 12x = 17 has the tangent of x^2 = 2, four times over. But 17/12 is not sqrt 2."""
    program = program_of([0], quadratic=[([[1]], [0], 2, 2), ([[0]], [12], 17, 17)])
    enclosure = Enclosure([fmpq(3, 2)], {0: fmpq(1, 5)}, {0: fmpq(2)}, fmpq_mat([[fmpq(1, 3)]]))
    with pytest.raises(CertificateError, match="breaks row 1"):
        enclosure.check(program.constraints, program.exact_quadratic_rows)


def test_many_separate_circles_are_proved_block_by_block():
    n = 300
    circles = [(np.diag(np.arange(n) // 2 == k), np.zeros(n), 3, 3) for k in range(n // 2)]
    program = program_of(np.ones(n), quadratic=circles + circles[:5], lb=-2, ub=2)
    found = checked_point(program, np.full(n, -math.sqrt(1.5)))
    assert found.safe and found.value == pytest.approx(-n * math.sqrt(1.5))


@pytest.mark.parametrize(
    "arguments",
    [
        {"Q": [[0]], "c": [1], "quadratic": [([[1]], None, ">=", 1)]},
        {"Q": np.zeros((2, 2)), "c": [0, -1], "quadratic": [(np.diag([1, 0]), [0, -1], "<=", 0)]},
        {"Q": np.zeros((2, 2)), "c": [-1, -1], "quadratic": [(product(2, 0, 1), None, ">=", 1)]},
        {"Q": np.diag([0, -1]), "c": [1, 1], "quadratic": [(np.diag([1, 0]), None, "==", 2)]},
        {"Q": np.diag([1, -2]), "c": [0, 1], "quadratic": [([[1, -1], [-1, 1]], None, "<=", 1)]},
    ],
)
def test_a_ray_under_quadratic_rows_shows_unboundedness(arguments):
    bounds = cc.problems.burer(lb=None, **arguments).refine(time_limit=20)
    assert bounds.status == "unbounded" and bounds.safe


def test_a_ray_may_move_integer_variables():
    program = program_of([-1, 0], rows=[([2, -3], 1, 1)], lb=0, integer=True)
    assert unboundedness(program, np.array([2.0, 1.0]), np.array([1, 2 / 3])).safe
    assert unboundedness(program, np.array([0.5, 0.0]), np.array([1, 2 / 3])) is None
    assert unboundedness(replace(program, pairs=np.array([[0, 1]])), np.array([2.0, 1.0]), np.array([3.0, 2])) is None


@pytest.mark.parametrize("seed", range(30))
def test_a_bounded_program_is_never_called_unbounded(seed):
    """Each row keeps the objective above a constant, however slightly it bends."""
    rng = np.random.default_rng(seed)
    bend = 10.0 ** -rng.integers(0, 14)
    root = rng.integers(-2, 3, (2, 3))
    c = root.T @ rng.integers(1, 3, 2)
    # Along the null space of `root` the row and the objective are both constant.
    program = program_of(c, quadratic=[(2.0 ** round(math.log2(bend)) * root.T @ root, np.zeros(3), -INF, 1)])
    for d in [-c, np.cross(*root), np.cross(*root) - bend * c, *rng.integers(-2, 3, (5, 3))]:
        assert unboundedness(program, np.zeros(3), 1.0 * d) is None
    assert all(isinstance(x, np.ndarray) for x in search.Search(program, None, Effort(rng, Clock(), share=0.04)))


@pytest.mark.parametrize("seed", range(10))
def test_a_ray_is_accepted_only_if_far_points_are_feasible_and_ever_better(seed):
    rng = np.random.default_rng(seed)
    for _ in range(20):
        Q, P = (M + M.T for M in rng.integers(-1, 2, (2, 2, 2)))
        c, q = rng.integers(-2, 3, (2, 2))
        sides = [(-INF, 1), (-1, INF), (0, 0)][rng.integers(3)]
        d = rng.integers(-1, 2, 2)
        far = 10**4 * np.array([d, *itertools.product(range(-4, 5), repeat=2)])
        rows = ((far @ P + q) * far).sum(axis=1)
        is_ray = (sides[0] <= rows) & (rows <= sides[1]) & (((far @ Q + c) * far).sum(axis=1) < 0)
        verdict = unboundedness(program_of(c, Q=Q, quadratic=[(P, q, *sides)]), np.zeros(2), 1.0 * d)
        # The gate may turn d into a ray next to it.
        assert not is_ray[0] if verdict is None else is_ray.any()
