"""The splitting on cone programs, against closed forms, dense linear algebra and Clarabel."""

from dataclasses import replace

import numpy as np
import picos
import pytest
from scipy import sparse

from copocone.checks.general import cone_points
from copocone.contract.blocks import triangle
from copocone.engines import through_clarabel
from copocone.engines.splitting.cone_iteration import ConeSplitting, Goal
from copocone.engines.splitting.least_squares import NormalEquations
from copocone.errors import SolverError
from copocone.modelling.from_picos import Reading
from copocone.run.general.cone_engines import ConeEngines
from copocone.run.options import Options
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ZERO, ConeProgram

TOL = 1e-6
ITERATIONS = 20_000


def goal(primal, tol=TOL):
    return Goal(primal, lambda value: tol * max(abs(value), 1))


def solve(program, primal, iterations=ITERATIONS, is_last=False):
    return ConeSplitting(goal(primal), TOL).answer(program, Clock(), iterations, is_last=is_last)


def random_program(seed):
    """A program with every kind of cone, and with an interior point on each side."""
    rng = np.random.default_rng(seed)
    segments = [(ZERO, 3), (SEMIDEFINITE, 15), (LINEAR, 8), (LORENTZ, 4), (SEMIDEFINITE, 6), (SEMIDEFINITE, 15)]
    A = sparse.csr_array(rng.normal(size=(51, 20)) * (rng.random((51, 20)) < 0.4))
    centre = ConeProgram.of(np.zeros(20), A, np.zeros(51), segments).centre
    return ConeProgram.of(A.T @ centre, A, centre - A @ rng.normal(size=20), segments)


def least_eigenvalue_program(n):
    """min -t with M - tI PSD, and its optimum."""
    M = np.random.default_rng(n).normal(size=(n, n))
    M += M.T
    A = sparse.csr_array(-triangle(n).pack(np.eye(n))[:, None])
    program = ConeProgram.of(np.array([-1.0]), A, triangle(n).pack(M), [(SEMIDEFINITE, A.shape[0])])
    return program, -np.linalg.eigvalsh(M)[0]


def checked_bound(program, answer, primal):
    """The gate's bound, for an answer that must be strictly feasible on its side."""
    if primal:
        vector = program.A @ answer.x + program.b
        residuals = vector[program.kinds == ZERO]
        found = cone_points.checked_point(program, answer.x, None, np.zeros(len(program.c), bool), provable=True)
    else:
        vector = answer.y
        residuals = program.A.T @ answer.y - program.c
        found = cone_points.checked_multipliers(program, answer.y, answer.x, provable=True)
    assert np.abs(residuals).max(initial=0) < 1e-12
    assert cone_points.depths(program, vector, 0 * vector).min() > 0
    return found.value


@pytest.mark.parametrize("primal", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_an_optimal_answer_passes_the_gate_and_agrees_with_clarabel(seed, primal):
    program = random_program(seed)
    optimum = program.c @ through_clarabel.answer(program, Clock(), TOL).x
    answer = solve(program, primal)
    assert answer.status == "optimal"
    assert checked_bound(program, answer, primal) == pytest.approx(optimum, rel=2 * TOL, abs=2 * TOL)


@pytest.mark.parametrize("primal", [True, False])
def test_each_side_bounds_the_least_eigenvalue(primal):
    program, optimum = least_eigenvalue_program(40)
    error = checked_bound(program, solve(program, primal), primal) - optimum
    assert 0 <= (error if primal else -error) <= 2 * TOL * abs(optimum)


def test_a_program_that_has_gained_a_row_starts_from_the_last_answer():
    program = random_program(0)
    splitting = ConeSplitting(goal(True), TOL)
    x = splitting.answer(program, Clock(), ITERATIONS, is_last=False).x
    A = sparse.vstack([program.A, sparse.eye_array(1, 20)], format="csr")
    grown = ConeProgram.of(program.c, A, np.append(program.b, 0.1 - x[0]), [*program.segments, (LINEAR, 1)])
    warm = splitting.answer(grown, Clock(), ITERATIONS, is_last=False)
    assert warm.iterations < solve(grown, True).iterations
    assert program.c @ warm.x == pytest.approx(program.c @ x, rel=2 * TOL)


def test_a_last_engine_that_runs_out_of_iterations_gives_a_feasible_point_and_says_so():
    program = random_program(1)
    optimum = program.c @ through_clarabel.answer(program, Clock(), TOL).x
    answer = ConeSplitting(goal(True, 1e-18), 1e-18).answer(program, Clock(), 400, is_last=True)
    assert answer.status == "not_converged"
    assert program.c @ answer.x == pytest.approx(optimum, rel=1e-2)
    assert cone_points.depths(program, program.A @ answer.x + program.b, 0 * program.b).min() > -1e-12


@pytest.mark.parametrize("is_last", [False, True])
@pytest.mark.parametrize("primal", [True, False])
def test_the_splitting_never_calls_an_unbounded_or_infeasible_program_optimal(primal, is_last):
    program = least_eigenvalue_program(6)[0]
    unbounded = replace(program, c=-program.c)
    A = sparse.vstack([program.A, sparse.eye_array(1)], format="csr")
    infeasible = ConeProgram.of(program.c, A, np.append(program.b, -1), [*program.segments, (LINEAR, 1)])
    for bad in (unbounded, infeasible):
        with pytest.raises(SolverError):
            solve(bad, primal, 1000, is_last)


def test_the_splitting_stops_at_the_deadline():
    with pytest.raises(OutOfTime):
        ConeSplitting(goal(True), TOL).answer(random_program(0), Clock.after(0), ITERATIONS, is_last=True)


@pytest.mark.parametrize("shape", ["arrow", "cliques", "dense"])
def test_the_normal_equations_agree_with_a_dense_solve(shape):
    rng = np.random.default_rng(0)
    parts = {
        "arrow": [sparse.eye_array(400), sparse.random_array((300, 400), density=0.004, rng=rng), np.ones((2, 400))],
        "cliques": [sparse.block_diag([rng.normal(size=(10, 28)) for _ in range(40)]), sparse.eye_array(1120, k=20)],
        "dense": [rng.normal(size=(150, 120))],
    }[shape]
    A = sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
    right = rng.normal(size=A.shape[1])
    expected = np.linalg.solve((A.T @ A).toarray() + 1e-3 * np.eye(A.shape[1]), right)
    assert NormalEquations(A, 1e-3, Clock()).solve(right) == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


def engines():
    problem = picos.Problem()
    problem.set_objective("min", picos.RealVariable("t"))
    return ConeEngines(Reading(problem, []), Options(), goal(True))


@pytest.mark.parametrize(("n", "solver"), [(5, "clarabel"), (45, "splitting"), (90, "splitting")])
def test_the_engine_is_chosen_by_its_cost(n, solver):
    program, optimum = least_eigenvalue_program(n)
    answer = next(engines().answers(program, Clock()))
    assert answer.solver == solver
    assert program.c @ answer.x == pytest.approx(optimum, rel=2 * TOL)


def test_a_verdict_comes_from_the_next_engine():
    program = least_eigenvalue_program(36)[0]
    answer = next(engines().answers(replace(program, c=-program.c), Clock()))
    assert (answer.solver, answer.status) == ("clarabel", "unbounded")
