import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import copocone as cc


def test_the_standard_bound_on_the_morton_doyle_matrix_is_one():
    assert 1 <= cc.control.mu_bound(cc.gallery.morton_doyle(), order=1).upper <= 1.0001


def test_the_higher_order_bound_on_the_morton_doyle_matrix_beats_the_papers():
    assert 0.87235 <= cc.control.mu_bound(cc.gallery.morton_doyle(), tol=5e-4).upper <= 0.8729


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([1e-30, 1, 1e30]))
def test_for_a_complex_matrix_of_rank_one_mu_is_the_sum_of_the_diagonals_sizes(seed, scale):
    u, v = np.random.default_rng(seed).normal(size=(2, 3, 2)) @ [1, 1j]
    mu = scale * np.abs(u * v).sum()
    assert mu * (1 - 1e-14) <= cc.control.mu_bound(scale * np.outer(u, v), order=1, tol=1e-3).upper <= mu * 1.002


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_for_real_data_the_bound_is_near_the_worst_vertex(seed):
    M = np.random.default_rng(seed).normal(size=(3, 3))
    roots = np.linalg.eigvals([M * signs for signs in itertools.product((-1, 1), repeat=3)])
    mu = np.abs(roots[roots.imag == 0]).max()
    first, second = (cc.control.mu_bound(M, True, order, tol=1e-2).upper for order in (1, 2))
    assert mu <= second <= min(first, 1.03 * mu)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("real", "mu"), [(False, 3), ([True, False], 2), ([False, True], 3)])
def test_a_real_uncertainty_cannot_cancel_an_imaginary_gain(real, mu, order):
    M = np.array([[3j, 1], [0, 2]])
    assert mu <= cc.control.mu_bound(M, real, order, tol=1e-2).upper <= 1.02 * mu


def test_with_no_time_the_bound_is_the_norm():
    assert 1 <= cc.control.mu_bound(cc.gallery.morton_doyle(), time_limit=0).upper < 1.0001
    assert cc.control.mu_bound(np.zeros((2, 2))).upper == 0


def test_a_large_matrix_is_refused_at_order_two():
    with pytest.raises(cc.TooLargeError, match="quartic relaxation in 60 variables"):
        cc.control.mu_bound(np.full((30, 30), 1 + 1j))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"M": np.ones((2, 3))}, "M is 2 x 3"),
        ({"M": [[1, 2], [3]]}, "ragged"),
        ({"M": [[complex(0, np.nan)]]}, "NaN"),
        ({"real": [True]}, "real is"),
        ({"real": [0, 1]}, "real is"),
        ({"tol": 0}, "tol is"),
        ({"order": 0}, "order is"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(cc.InputError, match=words):
        cc.control.mu_bound(**{"M": np.eye(2), **options})


@pytest.mark.filterwarnings("error")
def test_a_diagonal_similarity_does_not_change_the_bound():
    assert 2 <= cc.control.mu_bound([[1, 2.0**300], [2.0**-300, 1]], order=1).upper < 2.001
