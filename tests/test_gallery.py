import numpy as np
import pytest

import copocone as cc


def test_horn_matrix_is_the_published_one():
    assert (cc.gallery.horn() == [np.roll([1, -1, 1, 1, -1], k) for k in range(5)]).all()


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_baston_matrix_gives_bastons_form(m):
    x = np.random.default_rng(m).integers(-9, 9, 3 * m + 2)
    form = x.sum() ** 2 - 2 * sum(x @ np.roll(x, -3 * j - 1) for j in range(m + 1))
    B = cc.gallery.baston(m)
    assert (B == B.T).all() and x @ B @ x == form


@pytest.mark.parametrize("m", [1, 2, 3])
def test_baston_matrix_is_in_k1_but_not_in_p_plus_n(m):
    model = cc.problems.stqp(cc.gallery.baston(m))
    assert model.bound("P+N", None).lower < -0.01
    assert -1e-5 < model.bound("K", None, r=1).lower <= 0


def test_morton_doyle_matrix_has_two_singular_values_of_one():
    assert np.linalg.svd(cc.gallery.morton_doyle())[1] == pytest.approx([1, 1, 0, 0])


@pytest.mark.parametrize("m", [0, -1, 1.5, "2"])
def test_baston_needs_a_positive_whole_number(m):
    with pytest.raises(cc.InputError, match="m is"):
        cc.gallery.baston(m)
