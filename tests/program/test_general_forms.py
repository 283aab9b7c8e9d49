import itertools

import numpy as np
import picos
import pytest
from applications import appointment_data, appointments, newsvendor
from hypothesis import given, settings
from known import HORN, PENTAGON, burer_by_hand, random_symmetric, seeds, simplex_minimum
from scipy import linalg, optimize

import copocone as cc

Constant = picos.Constant


@pytest.mark.parametrize(("n", "value"), [(4, 1.88172), (12, 9.96305)])
def test_appointments_get_a_schedule_that_is_feasible_as_stated(n, value):
    bounds = appointments(n).bound(outer=None)
    assert bounds.upper == pytest.approx(value, rel=1e-5)
    moments, constant, slots, free = appointment_data(n)
    G, s, u = (bounds.solution[name] for name in "Gsu")
    S = np.pad(G, (0, 2 * n)) + constant + (slots @ s + free @ u).reshape(constant.shape)
    points = np.random.default_rng(0).exponential(size=(200, 3 * n + 1))
    assert np.vdot(moments, G) <= bounds.upper and s.sum() <= n + 1e-7 and s.min() >= -1e-8
    assert cc.local.local_minima(S, points)[1][0] >= -1e-6
    assert bounds.duals[0][: n + 1, : n + 1] == pytest.approx(moments, abs=1e-5)
    assert np.array_equal(bounds.relaxed, bounds.duals[0])


@pytest.mark.parametrize(("samples", "value"), [(2, 1.080664), (50, 3.306208)])
def test_the_newsvendor_closes_from_both_sides(samples, value):
    bounds = newsvendor(samples).bound(tol=1e-5)
    assert (bounds.lower, bounds.upper) == pytest.approx((value, value), rel=1e-4)
    assert len(bounds.duals) == samples


def several_blocks(seed):
    """A problem with every kind of ordinary constraint, and expressions for both kinds of member."""
    rng = np.random.default_rng(seed)
    z, X, problem = picos.RealVariable("z", 3), picos.SymmetricVariable("X", 3), picos.Problem()
    problem.set_objective(
        str(rng.choice(["min", "max"])),
        Constant(rng.normal(size=3)).T * z + (Constant(random_symmetric(rng, 3)) | X) + 1,
    )
    problem.add_list_of_constraints([abs(z) <= 2, picos.trace(X) == 1 + z[0] / 4, z[1] >= -1.5])
    if seed % 2:
        problem.add_constraint(picos.block([[2, z[0]], [z[0], 1 + z[2]]]) >> 0)
    blocks = [
        Constant(np.eye(n) + 0.2) + picos.sum([z[k] * Constant(random_symmetric(rng, n)) for k in range(3)])
        for n in (2, 5, 4)
    ]
    return problem, blocks, X


def through_picos(problem, blocks, X, primal, dual):
    problem = problem.clone()
    for constraint in [*(c for S in blocks for c in primal.constraints(S)), *dual.dual_constraints(X)]:
        problem.add_constraint(constraint)
    return problem.solve(solver="cvxopt").value


@pytest.mark.parametrize(("inner", "r"), [("P+N", 0), ("I", 2), ("K", 1)])
@settings(max_examples=6)
@given(seed=seeds)
def test_several_blocks_agree_with_the_same_relaxation_in_picos(inner, r, seed):
    problem, blocks, X = several_blocks(seed)
    program, cones = cc.Program(problem), (cc.cone(inner, r), cc.cone("O", 2))
    for S in blocks:
        program.add_copositive(S)
    program.add_completely_positive(X)
    bounds, adaptive = program.bound(*cones), program.bound(cones[0])
    expected = sorted(through_picos(problem, blocks, X, *pair) for pair in (cones, cones[::-1]))
    assert [bounds.lower, bounds.upper] == pytest.approx(expected, abs=1e-5) and bounds.safe
    assert max(bounds.lower, adaptive.lower) <= min(bounds.upper, adaptive.upper) and adaptive.gap < 1


@pytest.mark.parametrize("solver", ["splitting", "rowgen", "scs", "clarabel", "cvxopt"])
def test_every_engine_takes_several_blocks(solver):
    rng, y, problem = np.random.default_rng(0), picos.RealVariable("y", 3), picos.Problem()
    problem.set_objective("max", picos.sum(y))
    program, Qs = cc.Program(problem), [random_symmetric(rng, 4) for _ in range(3)] + [np.full((20, 20), 9.0)]
    for k, Q in enumerate(Qs):
        program.add_copositive(Constant(Q) - y[k % 3] * picos.J(len(Q), len(Q)))
    bounds = program.bound("I" if solver == "rowgen" else "P+N", solver=solver)
    optimum = sum(map(simplex_minimum, Qs[:3]))
    assert bounds.inner.engine == solver and bounds.lower <= optimum <= bounds.upper == pytest.approx(optimum, abs=1e-5)
    assert bounds.lower == pytest.approx(sum(Q.min() for Q in Qs[:3]) if solver == "rowgen" else optimum, abs=1e-5)


@pytest.mark.parametrize("side", ["primal", "dual"])
def test_a_model_in_disguise_has_a_certificate(side):
    X, t, problem, Q = (
        picos.SymmetricVariable("X", 5),
        picos.RealVariable("t"),
        picos.Problem(),
        Constant(PENTAGON / 10),
    )
    program = cc.Program(problem)
    if side == "primal":
        problem.set_objective("max", 3 - (Q | X))
        problem.add_constraint(picos.sum(X) == 10)
        program.add_completely_positive(X)
    else:
        problem.set_objective("min", 3 - 10 * t)
        program.add_copositive(Q - t * picos.J(5, 5))
    bounds = program.bound("K", r=1)
    assert (bounds.status, bounds.safe) == ("optimal", True) and bounds.lower <= 2.5 <= bounds.upper
    assert "at least 2.5 and at most 2.5000" in cc.verify(bounds.certificate())
    assert bounds.relaxed.sum() == pytest.approx(10, rel=1e-4) and bounds.duals[0].shape == (5, 5)


def over(domain, M, completely_positive):
    """min x'Mx with x[0]^2 = 1, from either side."""
    n, problem = len(M), picos.Problem()
    t, X, program = picos.RealVariable("t"), picos.SymmetricVariable("X", len(M)), cc.Program(problem)
    if completely_positive:
        problem.set_objective("min", Constant(M) | X)
        problem.add_constraint(X[0, 0] == 1)
        program.add_completely_positive(X, over=domain)
    else:
        problem.set_objective("max", t)
        program.add_copositive(Constant(M) - t * Constant(np.diag(np.eye(n)[0])), over=domain)
    return program


def trust_region(M):
    """The dual in one variable, which is concave."""
    Q, g = M[1:, 1:], M[0, 1:]
    values, vectors = np.linalg.eigh(Q)
    start = max(0, -values[0]) + 1e-12
    found = optimize.minimize_scalar(
        lambda k: ((g @ vectors) ** 2 / (values + k)).sum() + k, bounds=(start, start + 50), options={"xatol": 1e-12}
    )
    return M[0, 0] - found.fun


@pytest.mark.parametrize("first", range(0, 100, 50))
def test_over_a_ball_the_bound_is_the_trust_region_optimum(first):
    for seed in range(first, first + 50):
        M = random_symmetric(np.random.default_rng(seed), 2 + seed % 6)
        bounds = over(cc.Domain(lorentz=[np.eye(len(M))]), M, seed % 3 == 0).bound()
        assert (bounds.lower, bounds.upper) == pytest.approx((trust_region(M),) * 2, rel=1e-5, abs=1e-5), seed


@pytest.mark.parametrize("first", range(0, 100, 50))
def test_over_a_polyhedral_cone_the_bounds_agree_with_enumeration(first):
    for seed in range(first, first + 50):
        rng = np.random.default_rng(seed)
        k, n = 2 + seed % 3, 3 + seed % 3 + seed % 2
        rays, M = (
            np.column_stack([np.ones(k), rng.integers(-9, 10, (k, n - 1)) + np.eye(k, n - 1) / 2]),
            random_symmetric(rng, n),
        )
        domain = cc.Domain(G=np.linalg.pinv(rays).T, H=linalg.null_space(rays).T)
        bounds, optimum = over(domain, M, seed % 3 == 0).bound(), simplex_minimum(rays @ M @ rays.T)
        assert (bounds.lower, bounds.upper) == pytest.approx((optimum, optimum), rel=1e-5, abs=1e-5), seed


def test_any_inner_cone_works_over_a_domain():
    flip = np.diag([1, -1, 1, -1, 1])
    t, problem = picos.RealVariable("t"), picos.Problem()
    problem.set_objective("max", t)
    program = cc.Program(problem)
    program.add_copositive(
        Constant(flip @ HORN @ flip) - t * Constant(flip @ np.ones((5, 5)) @ flip), over=cc.Domain(flip)
    )
    assert program.bound().lower == pytest.approx(-0.105573, abs=1e-5)
    assert (program.bound("K", r=1).lower, program.bound("I").upper) == pytest.approx((0, 0), abs=1e-5)


def test_a_ball_with_a_cut_is_solved_by_their_product():
    M = random_symmetric(np.random.default_rng(5), 3)
    angles, heights = np.linspace(0, 2 * np.pi, 4000), np.linspace(0, 1, 400)
    x = np.array(
        [[1, h * np.cos(a), h * np.sin(a)] for h in heights for a in angles[::10]]
        + [[1, np.cos(a), np.sin(a)] for a in angles]
    )
    for G in ([[0.3, 1, 0]], [[0.3, -1, 0]]):
        inside, bounds = x[x @ G[0] >= 0], over(cc.Domain(G, lorentz=[np.eye(3)]), M, False).bound()
        assert bounds.gap < 1e-5 and bounds.lower == pytest.approx(((inside @ M) * inside).sum(axis=1).min(), abs=1e-2)


@pytest.mark.parametrize("domain", [cc.Domain(H=np.eye(2)), cc.Domain(G=np.vstack([np.eye(2), -np.eye(2)]))])
def test_a_domain_that_is_only_the_origin_works(domain):
    assert over(domain, -np.eye(2), False).bound().status == "unbounded"
    assert over(domain, -np.eye(2), True).bound().status == "infeasible"


def test_a_domain_of_the_wrong_width_names_both_sizes():
    with pytest.raises(cc.InputError, match="G has 3 columns, but the expression is 2 x 2"):
        over(cc.Domain(np.eye(3)), np.eye(2), False)
    with pytest.raises(cc.InputError, match=r"lorentz\[0\] has 2 columns, but G has 3"):
        cc.Domain(np.eye(3), lorentz=[np.eye(2)])


@given(seeds)
@settings(max_examples=8)
def test_a_burer_model_by_hand_gets_a_feasible_point(seed):
    rng = np.random.default_rng(seed)
    Q, weights, order = np.round(9 * random_symmetric(rng, 6)), rng.integers(1, 9, 6), rng.permutation(14)
    A = np.block([[weights, np.zeros(6), 1], [np.eye(6), np.eye(6), np.zeros((6, 1))]])
    C, matrices, b = burer_by_hand(np.pad(Q, (0, 7)), np.zeros(13), A, [13, *[1] * 6], range(6))
    bounds = cc.Model(
        C[order][:, order], [3 * M[order][:, order] for M in matrices[::-1]], 3 * np.array(b[::-1])
    ).bound()
    optimum = min(x @ Q @ x for x in map(np.array, itertools.product((0, 1), repeat=6)) if weights @ x <= 13)
    assert bounds.safe and bounds.lower <= optimum == bounds.upper and not bounds.notes
    assert f" {optimum:.0f}." in cc.verify(bounds.certificate())
    assert np.vdot(C[order][:, order], bounds.relaxed) == pytest.approx(bounds.lower, rel=1e-3, abs=1e-2)


@pytest.mark.parametrize(("name", "r", "value"), [("P+N", 0, 5**-0.5), ("K", 1, 0.5), ("I", 1, 1 / 3), ("O", 0, 0.5)])
def test_cvxpy_expressions_get_cvxpy_constraints(name, r, value):
    cp, cone = pytest.importorskip("cvxpy"), cc.cone(name, r)
    y = cp.Variable()
    assert cp.Problem(cp.Maximize(y), cone.constraints(PENTAGON - y)).solve("CLARABEL") == pytest.approx(
        value, abs=1e-6
    )
    for X in (cp.Variable((5, 5)), cp.Variable((5, 5), symmetric=True)):
        problem = cp.Problem(cp.Minimize(cp.trace(PENTAGON @ X)), [cp.sum(X) == 1, *cone.dual_constraints(X)])
        assert problem.solve("CLARABEL") == pytest.approx(value, abs=1e-6)
