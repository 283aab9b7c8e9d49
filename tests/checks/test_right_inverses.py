"""Right inverses of large matrices, against NumPy's, and the enclosure that rests on the sparse one."""

import numpy as np
import pytest
from scipy import sparse

from copocone.checks import upper
from copocone.checks.right_inverses import least_right_inverse, sparse_right_inverse
from copocone.standard.form import StandardForm


@pytest.mark.parametrize("rank", [220, 150])
def test_the_least_right_inverse_is_the_pseudoinverse(rank):
    rng = np.random.default_rng(rank)
    T = rng.normal(size=(220, rank)) @ rng.normal(size=(rank, 400)) if rank < 220 else rng.normal(size=(220, 400))
    assert np.allclose(least_right_inverse(T, 1e-12), np.linalg.pinv(T, rcond=1e-12), atol=1e-10)


def test_a_sparse_right_inverse_uses_the_columns_of_large_weight():
    T = sparse.hstack([sparse.eye_array(300), sparse.eye_array(300) * 2 + sparse.eye_array(300, k=150)])
    G = sparse_right_inverse(T, np.repeat([1e-6, 1], 300))
    assert np.allclose((T @ G).toarray(), np.eye(300))
    assert not G[:300].nnz


def test_a_singular_matrix_has_no_sparse_right_inverse():
    assert not sparse_right_inverse(sparse.csr_array(np.ones((3, 4))), np.ones(4)).nnz
    assert not sparse_right_inverse(sparse.csr_array(np.diag([1.0, 0, 1])), np.ones(3)).nnz


@pytest.mark.parametrize(("side", "is_feasible"), [(3.0, True), (1.0, False)])
def test_a_sparse_enclosure_proves_only_a_feasible_point(monkeypatch, side, is_feasible):
    """X = [[side, 2], [2, 3]] is a sum of the three rows with the weights side - 2, 1 and 2."""
    monkeypatch.setattr(upper, "MOST_DENSE_WORK", 0)
    monkeypatch.setattr(upper, "EXACT_WORK", 0)
    A = sparse.csr_array([[1.0, 0, 0, 0], [0, 0, 0, 1], [0, 0.5, 0.5, 0]])
    form = StandardForm(np.eye(2), A, np.array([side, 3, 2]), np.zeros(3, dtype=int))
    rows = sparse.csr_array([[1.0, 0, 0, 0], [0, 0, 0, 1], [1, 1, 1, 1]])
    found = upper.safe_upper(form, rows, np.array([1.001, 0.999, 2]))
    if is_feasible:
        assert found.safe and 6 <= found.value <= 6 + 1e-12
    else:
        assert found is None
