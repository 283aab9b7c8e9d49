"""Programs with planted faces and zeros, against enumeration."""

import itertools
import math

import numpy as np
import picos
import pytest
from picos import Constant
from scipy import linalg

import copocone as cc


def planted(seed):
    """Return C, normals and forbidden pairs, for min x'Cx over the simplex. Some point is feasible."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 8))
    C = rng.integers(-9, 10, (n, n))
    point = np.append(rng.integers(1, 3, n - 2) * (rng.random(n - 2) < 0.7), [0, 1])
    normals = rng.integers(-3, 4, (rng.integers(1, 3), n))
    normals[:, -1] -= normals @ point
    pairs = [(i, j) for i, j in itertools.combinations(range(n), 2) if not point[i] * point[j] and rng.random() < 0.3]
    return C + C.T, normals, pairs


def enumerated(C, normals, pairs):
    """Return the least value at a stationary point of any face of the polytope that meets no forbidden pair."""
    n = len(C)
    least = math.inf
    for mask in itertools.product([False, True], repeat=n):
        used = np.flatnonzero(mask)
        if not len(used) or any(mask[i] and mask[j] for i, j in pairs):
            continue
        A = np.vstack([np.ones(len(used)), normals[:, used]])
        system = np.block([[C[np.ix_(used, used)], A.T], [A, np.zeros((len(A), len(A)))]])
        x = np.linalg.lstsq(system, np.eye(len(system))[len(used)])[0][: len(used)]
        if x.min() > -1e-10 and np.allclose(A @ x, np.eye(len(A))[0], rtol=0, atol=1e-10):
            least = min(least, x @ C[np.ix_(used, used)] @ x)
    return least


def hidden(seed, C, normals, pairs):
    """Return the standard form of that problem, permuted, rescaled, and with its equations mixed."""
    rng = np.random.default_rng(seed)
    n = len(C)
    units = np.eye(n)
    A = [np.ones((n, n)), *(np.outer(a, a) for a in normals)]
    A += [np.outer(units[i], units[j]) + np.outer(units[j], units[i]) for i, j in pairs]
    m = len(A)
    mixing = (np.eye(m) + np.tril(rng.integers(-1, 2, (m, m)), -1)) @ (
        np.eye(m) + np.triu(rng.integers(-1, 2, (m, m)), 1)
    )
    T = units[rng.permutation(n)] * rng.integers(1, 6, n)
    return T.T @ C @ T, T.T @ np.tensordot(mixing, A, 1) @ T, mixing[:, 0]


def program_of(sense, objective, constraints=()):
    """The objective passes through a Lorentz cone, so that the program is no standard form."""
    problem = picos.Problem()
    extra = picos.RealVariable("extra", 2)
    problem.add_list_of_constraints([*constraints, abs(extra) <= 1])
    problem.set_objective(sense, objective)
    return cc.Program(problem)


def as_completely_positive(C, A, b):
    X = picos.SymmetricVariable("X", len(C))
    program = program_of("min", Constant(C) | X, [(Constant(M) | X) == side for M, side in zip(A, b, strict=True)])
    program.add_completely_positive(X)
    return program


def as_copositive(C, A, b, over=None):
    y = picos.RealVariable("y", len(b))
    program = program_of("max", Constant(b) | y)
    program.add_copositive(Constant(C) - picos.sum([y[i] * Constant(M) for i, M in enumerate(A)]), over=over)
    return program


def over_a_domain(C, A, b):
    """The same in variables x = Gu, for a G with an integer inverse."""
    G = np.eye(len(C)) - np.eye(len(C), k=1)
    return as_copositive(G.T @ C @ G, G.T @ A @ G, b, cc.Domain(G=G))


def as_model(C, A, b):
    return cc.Model(C, list(A), b)


@pytest.mark.parametrize("stated", [as_completely_positive, as_copositive, over_a_domain, as_model])
@pytest.mark.parametrize("seed", range(8))
def test_planted_faces_give_two_bounds_around_the_enumerated_optimum(stated, seed):
    problem = planted(seed)
    optimum = enumerated(*problem)
    bounds = stated(*hidden(seed, *problem)).bound()
    assert bounds.lower - 1e-9 <= optimum <= bounds.upper + 1e-9
    assert bounds.upper - bounds.lower <= 0.05 * (1 + abs(optimum))


@pytest.mark.parametrize("seed", range(3))
def test_a_free_multiplier_over_a_domain_is_an_equation_and_is_returned(seed):
    C, normals, _ = planted(seed)
    n = len(C)
    t = picos.RealVariable("t")
    L = picos.RealVariable("L", (n, len(normals)))
    half = L * Constant(1.0 * normals)
    program = program_of("max", t)
    program.add_copositive(
        Constant(1.0 * C) - t * Constant(np.ones((n, n))) + half + half.T, over=cc.Domain(G=np.eye(n))
    )
    bounds = program.bound()
    optimum = enumerated(C, normals, [])
    assert bounds.lower - 1e-9 <= optimum <= bounds.upper + 1e-9
    assert bounds.upper - bounds.lower <= 1e-4 * (1 + abs(optimum))
    product = bounds.solution["L"].reshape(n, -1) @ normals
    assert enumerated(C - bounds.solution["t"] + product + product.T, np.zeros((0, n)), []) >= -1e-8


def test_a_face_that_holds_only_nearly_gives_no_false_bound():
    """With (x - y)^2 <= 1e-8 on the simplex, the least y - x is -1e-4, and on the face it would be 0."""
    A = np.array([np.ones((2, 2)), [[1, -1], [-1, 1]]])
    for stated in (as_completely_positive, as_copositive):
        bounds = stated(np.diag([-1.0, 1.0]), A, np.array([1, 1e-8])).bound()
        assert bounds.lower <= -1e-4 + 1e-12
        assert bounds.upper >= -1e-4 - 1e-12


def test_the_dual_of_a_program_with_a_ray_closes():
    """min 3s - 2z with s - r = z and z binary has the ray s = r, and the optimum 0."""
    one, z, w, s, r = np.eye(5)
    equations = [(z + w, 1), (s - r - z, 0)]
    A = [np.outer(one, one), np.outer(z, z - one)]
    A += [np.outer(a, other) for a, _ in equations for other in (one, a)]
    b = np.array([1.0, 0, *(value for _, side in equations for value in (side, side**2))])
    C = np.outer(3 * s - 2 * z, one)
    bounds = as_copositive((C + C.T) / 2, [(M + M.T) / 2 for M in A], b).bound()
    assert -1e-5 <= bounds.lower <= 0 <= bounds.upper <= 1e-5


def test_a_completion_is_found_from_the_factors_of_the_inner_solution():
    """Of order 4, every doubly nonnegative matrix is completely positive, and so is a direct sum of such."""
    rng = np.random.default_rng(0)
    B = linalg.block_diag(*rng.integers(1, 4, (2, 4, 4)))
    M = 1.0 * B @ B.T
    d = picos.RealVariable("d", 8)
    program = program_of("min", picos.sum(d))
    program.add_completely_positive(picos.diag(d) + (M - np.diag(M.diagonal())))
    bounds = program.bound()
    assert bounds.relative_gap <= 1e-5
    assert bounds.upper <= np.trace(M)


def test_a_side_that_runs_out_of_time_says_so():
    bounds = as_copositive(*hidden(0, *planted(0))).bound(time_limit=1e-9)
    assert bounds.lower == -math.inf
    assert any("no lower bound" in note and "raise time_limit" in note for note in bounds.notes)
