import numpy as np
import pytest
from scipy.optimize import nnls

from copocone.engines.splitting import hildreth, with_cuts


def symmetric(rng, order):
    M = rng.normal(size=(order, order))
    return M + M.T


def nearest_psd(M, V):
    values, vectors = np.linalg.eigh(V.T @ M @ V)
    return V @ (vectors * np.maximum(values, 0)) @ vectors.T @ V.T


@pytest.mark.parametrize("on_a_face", [False, True])
@pytest.mark.parametrize("shift", [-50, 0, 50])
def test_the_linearised_projection_is_right_to_second_order(on_a_face, shift):
    rng = np.random.default_rng(1)
    M = symmetric(rng, 12) + shift * np.eye(12)
    V = np.ascontiguousarray(np.linalg.qr(rng.normal(size=(12, 8)))[0]) if on_a_face else np.eye(12)
    half, derivative = with_cuts._decomposed(M, V if on_a_face else np.zeros((12, 0)))
    assert np.allclose(2 * half, nearest_psd(M, V), atol=1e-11)
    moved = M + 1e-5 * symmetric(rng, 12)
    H = with_cuts._linearised(moved, derivative)
    assert np.abs(H + H.T - nearest_psd(moved, V)).max() < 1e-8


def test_sweeps_converge_to_the_projection_in_the_frobenius_norm():
    rng = np.random.default_rng(2)
    order = 6
    Y = symmetric(rng, order)
    triangle = np.ravel_multi_index(np.triu_indices(order), (order, order))[1:]
    places = [rng.choice(triangle, length, replace=False) for length in (7, 2, 5, 1, 9, 3, 3, 4)]
    values = [rng.normal(size=len(row)) for row in places]
    halves = np.array([np.bincount(*row, order**2) for row in zip(places, values, strict=True)]) / 2
    A = halves + halves.reshape(-1, order, order).mT.reshape(halves.shape)
    # The projection on AY >= 0 is Y + A'y, for the y >= 0 that makes it shortest.
    expected = nnls(A.T, -Y.ravel())[0]
    starts = np.cumsum([0, *map(len, places)])
    sides = np.zeros(len(A)), np.full(len(A), np.inf)
    rows = hildreth.Rows(starts, np.concatenate(places).astype(np.uint32), np.concatenate(values), *sides)
    swept, sequence = hildreth.swept_rows(rows, order)
    projected = Y.copy()
    multipliers = np.zeros(len(A))
    for _ in range(200):
        hildreth.project(projected, swept, multipliers, 3)
    assert expected.any()
    assert np.allclose(multipliers, expected[sequence])
    assert np.allclose(np.triu(projected), np.triu(Y + (expected @ A).reshape(Y.shape)))
