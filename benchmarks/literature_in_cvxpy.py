"""The P+N relaxation of each program from the literature, written for CVXPY with whole matrices and sparse data.

Each function takes the module of programs, for its data, and a size. No face is found for the peers.
"""

from types import ModuleType

import cvxpy as cp
import networkx as nx
import numpy as np
from scipy import sparse

import copocone as cc


def sym(M: cp.Expression) -> cp.Expression:
    return (M + M.T) / 2


def off_diagonal(M: cp.Expression) -> cp.Expression:
    return cp.vec(cp.upper_tri(M), order="C")


def nonnegative_matrix(n: int) -> cp.Expression:
    """A symmetric nonnegative matrix with a zero diagonal, which is all that P+N needs."""
    half = cp.vec_to_upper_tri(cp.Variable(n * (n - 1) // 2, nonneg=True), strict=True)
    return half + half.T


def in_p_plus_n(S: cp.Expression) -> cp.Constraint:
    return S - nonnegative_matrix(S.shape[0]) >> 0


def doubly_nonnegative(X: cp.Expression) -> list[cp.Constraint]:
    return [X >> 0, off_diagonal(X) >= 0]


def of_model(model: cc.Model) -> cp.Problem:
    X = cp.Variable(model.C.shape, symmetric=True)
    A = sparse.vstack([sparse.csr_array(M).reshape(1, -1) for M in model.A])
    objective = cp.sum(cp.multiply(model.C, X))
    return cp.Problem(cp.Minimize(objective), [A @ cp.vec(X, order="C") == model.b, *doubly_nonnegative(X)])


def stable_dkp(papers: ModuleType, n: int) -> cp.Problem:
    t = cp.Variable()
    return cp.Problem(cp.Minimize(t), [in_p_plus_n(t * (np.eye(n) + papers.graph_data(n, 0)) - 1)])


def fractional_chromatic(papers: ModuleType, k: int) -> cp.Problem:
    A = papers.mycielski_data(k)
    Y = cp.Variable(A.shape, symmetric=True)
    t = cp.Variable()
    # Y - E is PSD, so Y needs no block of its own.
    rows = [cp.diag(Y) == t, Y[np.nonzero(np.triu(A))] == 0, Y - 1 >> 0, off_diagonal(Y) >= 0]
    return cp.Problem(cp.Minimize(t), rows)


def chromatic(papers: ModuleType, k: int) -> cp.Problem:
    A = papers.mycielski_data(k)
    n = len(A)
    y = cp.Variable()
    z = cp.Variable()
    blocks = []
    for t in range(1, max(nx.greedy_color(nx.Graph(A)).values()) + 2):
        closed = np.kron(np.eye(t), A) + np.kron(np.ones((t, t)), np.eye(n))
        blocks.append(in_p_plus_n((t - y) / n**2 + z * (n * closed - 1)))
    return cp.Problem(cp.Maximize(y), blocks)


def two_stage(papers: ModuleType, n: int, G: np.ndarray, lorentz: list[np.ndarray]) -> cp.Problem:
    c, A, B, d, F = papers.lot_data(n, 0)
    m, k = F.shape
    identity = np.eye(k + m)
    x = cp.Variable(n, nonneg=True)
    lam = cp.Variable()
    rho = cp.Variable(nonneg=True)
    E = sparse.csr_array(np.hstack([-np.outer(d, identity[0, :k]), B.T]))
    S = lam * np.outer(identity[0], identity[0]) + rho * identity + cp.Variable((k + m, len(d))) @ E
    S -= identity[:, k:] @ F @ identity[:k] - cp.outer(identity[:, k:] @ A @ x, identity[0])
    G = sparse.csr_array(np.vstack([G @ identity[:k], identity[k:]]))
    S -= G.T @ nonnegative_matrix(G.shape[0]) @ G
    rows = [x <= 20]
    for R in lorentz:
        R = R @ identity[:k]
        Phi = cp.Variable((G.shape[0], len(R)))
        rows.append(cp.SOC(Phi[:, 0], Phi[:, 1:], axis=1))
        S -= cp.Variable(nonneg=True) * (2 * np.outer(R[0], R[0]) - R.T @ R) + G.T @ Phi @ sparse.csr_array(R)
    return cp.Problem(cp.Minimize(c @ x + lam + 2000 * (n + 1) ** 2 * rho), [*rows, sym(S) >> 0])


def lot_sizing_budget(papers: ModuleType, n: int) -> cp.Problem:
    G = np.vstack([np.eye(n + 1), np.column_stack([np.full(n, 20), -np.eye(n)]), [10 + 10 * (n // 2)] + [-1] * n])
    return two_stage(papers, n, G, [])


def lot_sizing_ball(papers: ModuleType, n: int) -> cp.Problem:
    return two_stage(papers, n, np.eye(n + 1)[:1], [np.diag([10 * n**0.5] + [1] * n)])


def persistency(papers: ModuleType, n: int) -> cp.Problem:
    M = cp.Variable((2 * n + 1, 2 * n + 1), symmetric=True)
    mean = np.append(1, np.full(n, 3))
    moments = np.outer(mean, mean) + np.diag([0] + [1] * n)
    upper = np.triu_indices(n + 1)
    x = M[n + 1 :, 0]
    X = M[n + 1 :, n + 1 :]
    rows = [M[upper] == moments[upper], cp.sum(x) == 1, cp.sum(X) == 1, cp.diag(X) == x]
    return cp.Problem(cp.Maximize(cp.trace(M[n + 1 :, 1 : n + 1])), [*rows, *doubly_nonnegative(M)])


def ellipsoid(papers: ModuleType, n: int) -> cp.Problem:
    """The objective is log det(A) / n, whose exponential is the program's value."""
    S, t = papers.polytope_data(n, 0)
    G = np.column_stack([-S, t])
    A = cp.Variable((n, n), symmetric=True)
    F = cp.Variable((n + 1, n + 1), symmetric=True)
    Ab = cp.hstack([A, cp.Variable((n, 1))])
    slack = np.diag([0] * n + [1]) - F - G.T @ nonnegative_matrix(len(G)) @ G
    return cp.Problem(cp.Maximize(cp.log_det(A) / n), [cp.bmat([[F, Ab.T], [Ab, np.eye(n)]]) >> 0, sym(slack) >> 0])


def unit_commitment(papers: ModuleType, T: int) -> cp.Problem:
    c, A, b, binary = papers.commitment_data(T, 0)
    identity = np.eye(len(c) + 1)
    Ax = sparse.csr_array(A @ identity[1:])
    z = sparse.csr_array(identity[1:][binary])
    lam = cp.Variable(len(b))
    Lam = cp.Variable(len(b))
    delta = cp.Variable(len(binary))
    rho = cp.Variable()
    S = cp.outer(c @ identity[1:] - Ax.T @ lam - z.T @ delta - rho * identity[0], identity[0])
    S += z.T @ cp.diag(delta) @ z - Ax.T @ cp.diag(Lam) @ Ax
    return cp.Problem(cp.Maximize(rho + b @ lam + b**2 @ Lam), [in_p_plus_n(sym(S))])


def nearest_copositive(papers: ModuleType, n: int) -> cp.Problem:
    S = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Minimize(cp.norm(S - papers.symmetric_data(n, 0), "fro")), [in_p_plus_n(S)])


def separation(papers: ModuleType, n: int) -> cp.Problem:
    S = cp.Variable((n, n), symmetric=True)
    objective = cp.sum(cp.multiply(papers.cycle_data(n), S))
    return cp.Problem(cp.Minimize(objective), [cp.trace(S) + cp.sum(S) <= 1, in_p_plus_n(S)])


def cp_completion(papers: ModuleType, n: int) -> cp.Problem:
    """The given entries are nonnegative, so only the block is needed."""
    M = papers.completion_data(n, 0)
    d = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum(d)), [cp.diag(d) + M - np.diag(M.diagonal()) >> 0])
