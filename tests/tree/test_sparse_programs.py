"""Programs that are held sparse, against dynamic programming, closed forms, and the same programs held dense."""

import json
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from flint import fmpq
from scipy import optimize, sparse

import copocone as cc
from copocone.checks.qp import bilinear, linear_points, quadratic_points
from copocone.exact.elimination import basic_solution
from copocone.exact.pivoting import Budget
from copocone.proofs.certificate import encoded
from copocone.qp import search
from copocone.reformulation import lifted
from copocone.runtime import storage
from copocone.verifier.claims import proved_statement

N = 2500


def assert_closed(model, optimum, gap=1e-4):
    bounds = model.refine(gap=gap)
    slack = 1e-7 * max(1, abs(optimum))
    assert (bounds.status, bounds.safe) == ("optimal", True)
    assert bounds.lower - slack <= optimum <= bounds.upper + slack
    assert cc.verify(bounds.certificate(), against=model)


def test_a_chain_of_binaries_matches_dynamic_programming_in_little_memory():
    rng = np.random.default_rng(0)
    n = 7000
    couplings = rng.integers(-9, 10, n - 1)
    c = rng.integers(-9, 10, n)
    off, on = 0, c[0]
    for coupling, cost in zip(couplings, c[1:], strict=True):
        off, on = min(off, on), cost + min(off, on + coupling)
    Q = {(k, k + 1): coupling for k, coupling in enumerate(couplings)}
    assert_closed(cc.problems.qubo(Q, c), min(off, on), gap=1e-9)
    tracemalloc.start()
    cc.problems.qubo(Q, c).bound()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * n * n


def test_the_maximum_cut_of_a_tree_holds_its_positive_edges():
    rng = np.random.default_rng(1)
    weights = rng.integers(-40, 40, N - 1) / 10
    tree = nx.Graph((k + 1, int(rng.integers(k + 1)), {"weight": weight}) for k, weight in enumerate(weights))
    assert_closed(cc.problems.max_cut(tree), weights[weights > 0].sum())


@pytest.mark.parametrize("ub", [10, None])
def test_convex_flows_on_parallel_arcs_split_by_their_conductances(ub):
    """The rows of a network are dependent, so the point is proved by elimination."""
    stages = N // 2
    costs = np.random.default_rng(2).integers(1, 6, (stages, 2))
    tails = np.repeat(np.arange(stages), 2)
    A = sparse.coo_array((np.repeat([1, -1], N), (np.append(tails, tails + 1), np.tile(np.arange(N), 2))))
    supplies = np.zeros(stages + 1)
    supplies[[0, -1]] = 3, -3
    model = cc.problems.burer(sparse.diags_array(1.0 * costs.ravel()), A_eq=A, b_eq=supplies, ub=ub)
    assert_closed(model, (9 / (1 / costs).sum(axis=1)).sum())


def test_a_convex_tridiagonal_box_program_matches_a_local_solver():
    rng = np.random.default_rng(3)
    factor = sparse.diags_array([rng.integers(2, 6, N), rng.integers(-2, 3, N - 1)], offsets=[0, 1], dtype=float)
    Q = sparse.csr_array(factor.T @ factor)
    c = rng.integers(-30, 10, N)
    reference = optimize.minimize(
        lambda x: (x @ Q @ x + c @ x, 2 * (Q @ x) + c), np.zeros(N), jac=True, bounds=[(0, 1)] * N, tol=1e-14
    )
    assert_closed(cc.problems.box_qp(Q, c), reference.fun)


def test_a_square_with_a_negative_weight_proves_nothing():
    Q = sparse.diags_array([-np.ones(N - 1), 3 * np.ones(N), -np.ones(N - 1)], offsets=[-1, 0, 1])
    content = json.loads(encoded(cc.problems.box_qp(Q, -np.ones(N)).refine().certificate()))
    assert proved_statement(content)
    terms = content["inner"]["cases"][0][1]
    terms += [["square", [[0, 1]], 0, -1], ["square", [[0, 1]], 0, 1]]
    with pytest.raises(cc.CertificateError, match="do not give this bound"):
        proved_statement(content)


def random_program(seed):
    rng = np.random.default_rng(seed)
    n = 7

    def matrix():
        M = rng.integers(-5, 6, (n, n)) * (rng.random((n, n)) < 0.25)
        return sparse.csr_array(M + M.T)

    Q = [matrix(), sparse.diags_array(rng.integers(1, 5, n) + 0.0), (M := matrix()) @ M][seed % 3]
    A = rng.integers(-2, 4, (3, n))
    inside = rng.integers(0, 2, n)
    P = matrix()
    return {
        "Q": Q,
        "c": rng.integers(-9, 10, n),
        "A_ub": sparse.csr_array(A[:2]),
        "b_ub": A[:2] @ inside + 1,
        "A_eq": sparse.csr_array(A[2:]),
        "b_eq": A[2:] @ inside,
        "lb": -1,
        "ub": 2,
        "integer": [0, 1, 2] if seed % 2 else [],
        "quadratic": [(P, A[0], "<=", inside @ P @ inside + A[0] @ inside + 1)] if seed % 4 == 3 else [],
        "sense": "max" if seed % 5 == 4 else "min",
    }


@pytest.mark.parametrize("seed", range(12))
def test_a_program_has_one_optimum_however_it_is_held(seed, monkeypatch):
    dense = cc.problems.burer(**random_program(seed))
    expected = dense.refine(gap=1e-6)
    monkeypatch.setattr(storage, "LARGEST_DENSE_ORDER", 0)
    monkeypatch.setattr(storage, "DENSE_SHARE", 2)
    monkeypatch.setattr(lifted, "LARGE_ORDER", 0)
    monkeypatch.setattr(search, "MOST_MOVED_VARIABLES", 0)
    monkeypatch.setattr(linear_points, "MOST_DENSE_ENTRIES", 0)
    model = cc.problems.burer(**random_program(seed))
    bounds = model.refine(gap=1e-4)
    assert (bounds.status, bounds.safe) == ("optimal", True)
    assert bounds.lower <= expected.upper and expected.lower <= bounds.upper
    assert cc.verify(bounds.certificate(), against=dense)
    assert np.array_equal(model.C, dense.C)


def test_a_pooling_point_is_proved_by_elimination(monkeypatch, tmp_path):
    monkeypatch.setattr(quadratic_points, "MOST_JACOBIAN_ENTRIES", 0)
    monkeypatch.setattr(bilinear, "MOST_PIVOTED_ROWS", 0)
    (tmp_path / "haverly.lp").write_text(
        "min\n6 a + 16 b + cx - 5 cy - 9 px - 15 py\nst\na + b - px - py = 0\npx + cx <= 100\npy + cy <= 200\n"
        "3 a + b + [ - p * px - p * py ] = 0\n- 0.5 cx - 2.5 px + [ p * px ] <= 0\n"
        "0.5 cy - 1.5 py + [ p * py ] <= 0\nbounds\n1 <= p <= 3\nend\n"
    )
    assert_closed(cc.read(tmp_path / "haverly.lp"), -400)


@pytest.mark.parametrize("seed", range(10))
def test_elimination_solves_dependent_equations_exactly_if_they_agree(seed):
    rng = np.random.default_rng(seed)
    M = rng.integers(-3, 4, (8, 12)) * (rng.random((8, 12)) < 0.3)
    M = np.vstack([M, M[0] + 2 * M[1]])
    rows = [dict(enumerate(map(fmpq, row))) for row in M.tolist()]
    sides = [fmpq(int(side), 7) for side in M @ rng.integers(-5, 6, 12)]
    solution = basic_solution(rows, sides, Budget(1e6))
    assert [sum((row[j] * value for j, value in solution.items()), fmpq(0)) for row in rows] == sides
    assert basic_solution(rows, [*sides[:-1], sides[-1] + 1], Budget(1e6)) is None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda Q: cc.problems.box_qp(Q * np.nan), r"Q\[0, 0\] is NaN"),
        (lambda Q: cc.problems.qubo(Q * 1j), "Q is complex"),
        (lambda Q: cc.problems.burer(Q, A_ub=Q[:2, 1:], b_ub=[1, 1]), "A_ub is 2 x 2499"),
        (lambda Q: cc.problems.burer(Q, A_eq=Q[:1] * np.inf, b_eq=[1]), r"A_eq\[0, 0\] is inf"),
    ],
)
def test_bad_sparse_input_is_named(build, message):
    with pytest.raises(cc.InputError, match=message):
        build(sparse.eye_array(N, format="csr"))


def test_a_sparse_triangle_with_loops_is_read_as_a_graph_and_left_unchanged():
    path = sparse.diags_array([np.ones(N), np.ones(N - 1)], offsets=[0, 1], format="csr")
    before = path.copy()
    with pytest.warns(UserWarning, match="not symmetric|loops"):
        model = cc.problems.max_cut(path)
    assert not (path != before).nnz
    assert_closed(model, N - 1)
