"""Programs whose size or whose mixed variables need steps of their own."""

import networkx as nx
import numpy as np
import picos
import pytest
from picos import Constant
from scipy import sparse

import copocone as cc
from copocone.engines.splitting import least_squares
from copocone.engines.splitting.fill import quick_ordering
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.complementary import Subspace
from copocone.standard.unmixing import unburied


def test_no_copositive_matrix_cuts_off_a_diagonally_dominant_one():
    n = 70
    S = picos.SymmetricVariable("S", n)
    problem = picos.Problem()
    problem.set_objective("min", Constant(np.eye(n) + 0.4 * nx.to_numpy_array(nx.cycle_graph(n))) | S)
    problem.add_constraint(Constant(np.eye(n) + 1) | S <= 1)
    program = cc.Program(problem)
    program.add_copositive(S)
    bounds = program.bound(time_limit=60)
    assert -1e-6 <= bounds.lower <= 0 <= bounds.upper <= 1e-5


def test_a_projection_by_lsqr_is_that_by_a_basis():
    rng = np.random.default_rng(0)
    matrices = sparse.eye_array(250, 400, format="csr") + 0.1 * sparse.eye_array(250, 400, k=7, format="csr")
    space = Subspace(20, matrices, sparse.csr_array((250, 0)), rng.normal(size=(250, 2)))
    X = rng.normal(size=(20, 20))
    found = space.projection(X)
    assert "basis" not in vars(space)
    assert np.allclose(found, space.point(space.basis @ (space.basis.T @ (matrices @ X.ravel())))[0])


def test_an_arrow_is_ordered_without_fill():
    arrow = np.eye(50)
    arrow[0] = arrow[:, 0] = 1
    ordering, work = quick_ordering(sparse.csr_array(arrow))
    assert 0 in ordering[-2:]
    assert work == 49


def test_a_system_in_a_quick_ordering_is_solved_or_not_begun(monkeypatch):
    monkeypatch.setattr(least_squares, "MOST_ORDERING_WORK", 0)
    rng = np.random.default_rng(0)
    A = sparse.diags_array([rng.normal(size=900) for _ in range(25)], offsets=range(25), shape=(900, 924)).tocsr()
    A = A[:, rng.permutation(924)]
    system = sparse.csr_array(A.T @ A + sparse.eye_array(924))
    monkeypatch.setattr(least_squares, "DENSE_SHARE", 1)
    right = rng.normal(size=924)
    assert np.allclose(system @ least_squares._factored(system, Clock())(right), right)
    monkeypatch.setattr(least_squares, "LARGEST_INVERSE", 0)
    monkeypatch.setattr(least_squares.time_estimates, "SPARSE_FACTORING", 1.0)
    with pytest.raises(OutOfTime):
        least_squares._factored(system, Clock.after(100))


def fixed_charge_dual(mixing):
    """The dual of min 2x + 300u + 3w with x + w = 400, x + s = 700u, u + t = 1 and a binary u. Its optimum is 1100."""
    one, x, u, w, s, t = np.eye(6)
    rows = [(np.outer(one, one), 1), (np.outer(u, u - one), 0)]
    for a, side in [(x + w, 400), (x + s - 700 * u, 0), (u + t, 1)]:
        rows += [(np.outer(a, one), side), (np.outer(a, a), side**2)]
    A = mixing @ np.array([(M + M.T).ravel() / 2 for M, _ in rows])
    return np.outer(2 * x + 300 * u + 3 * w, one), A, mixing @ [side for _, side in rows]


def test_a_buried_coefficient_is_recovered_exactly():
    mixing = np.random.default_rng(1).integers(1, 9, (8, 8))
    _, A, b = fixed_charge_dual(mixing)
    basis, sides, weights = unburied(sparse.csr_array(A), b)
    assert basis.nnz <= np.count_nonzero(A) / 2
    assert np.linalg.matrix_rank(weights @ mixing, tol=1e-15) == 8
    assert np.allclose(weights @ A, basis.toarray(), atol=1e-7) and np.allclose(weights @ b, sides, atol=1e-7)
    assert unburied(sparse.csr_array(fixed_charge_dual(np.eye(8))[1]), b) is None


@pytest.mark.parametrize("seed", [1, 2])
def test_a_program_with_mixed_variables_gets_two_bounds(seed):
    C, A, b = fixed_charge_dual(np.random.default_rng(seed).integers(1, 9, (8, 8)))
    y = picos.RealVariable("y", 8)
    problem = picos.Problem()
    problem.set_objective("max", Constant(b) | y)
    program = cc.Program(problem)
    program.add_copositive(Constant((C + C.T) / 2) - (Constant(A.T) * y).reshaped((6, 6)))
    bounds = program.bound(time_limit=30)
    assert 900 <= bounds.lower <= 1100 <= bounds.upper <= 1101
    assert bounds.relative_gap == pytest.approx((bounds.upper - bounds.lower) / bounds.upper)
    assert b @ bounds.solution["y"] == pytest.approx(bounds.lower, rel=1e-3)
