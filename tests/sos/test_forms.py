import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import copocone as cc

MOTZKIN = {(4, 2, 0): 1, (2, 4, 0): 1, (0, 0, 6): 1, (2, 2, 2): -3}


def times(f, g):
    product = Counter()
    for (u, a), (v, b) in itertools.product(f.items(), g.items()):
        product[tuple(np.add(u, v).tolist())] += a * b
    return product


def sum_of_squares(squares):
    total = Counter()
    for square in squares:
        total.update(times(square, square))
    return total


def assert_adds_up(result, form):
    difference = sum_of_squares([{z: Fraction(c) for z, c in square.items()} for square in result.squares])
    difference.subtract({z: Fraction(c) for z, c in form.items()})
    for x in np.random.default_rng(0).normal(size=(5, len(next(iter(form))))):
        x /= np.linalg.norm(x)
        assert abs(sum(float(c) * math.prod(x**z) for z, c in difference.items())) <= result.error
    assert result.error < 1e-6 * max(map(abs, form.values()))


@pytest.mark.parametrize("scale", [1, 1e-40, 1e40])
def test_the_papers_quartic_is_a_sum_of_squares(scale):
    form = {(4, 0): 2 * scale, (3, 1): 2 * scale, (2, 2): -scale, (0, 4): 5 * scale}
    result = cc.sos.decompose(form)
    assert result.proved and "a sum of" in repr(result)
    assert_adds_up(result, form)


def test_motzkins_form_is_a_sum_of_squares_only_when_multiplied():
    assert repr(cc.sos.decompose(MOTZKIN)) == "<Decomposition: no proof found>"
    form = times(MOTZKIN, {(2, 0, 0): 1, (0, 2, 0): 1, (0, 0, 2): 1})
    result = cc.sos.decompose(form)
    assert result.proved
    assert_adds_up(result, form)


@pytest.mark.parametrize("m", [1, 3])
def test_bastons_quartic_needs_one_multiplication(m):
    units = [tuple(row) for row in (2 * np.eye(3 * m + 2, dtype=int)).tolist()]
    quartic = Counter()
    for (i, j), entry in np.ndenumerate(cc.gallery.baston(m)):
        quartic.update(times({units[i]: entry}, {units[j]: 1}))
    assert not cc.sos.decompose(quartic)
    assert cc.sos.decompose(times(quartic, dict.fromkeys(units, 1)))


def test_a_form_that_is_negative_by_a_hair_is_not_proved():
    assert cc.sos.decompose({(2, 0): 1, (1, 1): Fraction(-2, 3), (0, 2): Fraction(1, 9)})
    form = {(2, 0): 1, (1, 1): Fraction(-2, 3), (0, 2): Fraction(1, 9) - Fraction(1, 10**30)}
    result = cc.sos.decompose(form)
    assert not result and result.squares and "no proof found, but within" in repr(result)
    assert_adds_up(result, form)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 2), st.integers(1, 6))
def test_a_sum_of_squares_is_recovered(seed, n, degree, count):
    rng = np.random.default_rng(seed)
    basis = [z for z in itertools.product(range(degree + 1), repeat=n) if sum(z) == degree]
    form = sum_of_squares([{z: int(rng.choice([-2, -1, 1, 3])) for z in basis} for _ in range(count)])
    assert_adds_up(cc.sos.decompose(form), form)


@given(st.lists(st.integers(-4, 4), min_size=5, max_size=5))
def test_a_binary_form_is_proved_when_positive_and_never_when_negative_somewhere(coefficients):
    t = np.linspace(0, np.pi, 2001)
    least = sum(c * np.cos(t) ** k * np.sin(t) ** (4 - k) for k, c in enumerate(coefficients)).min()
    if abs(least) > 1e-3:
        assert cc.sos.decompose({(k, 4 - k): c for k, c in enumerate(coefficients)}).proved == (least > 0)


@pytest.mark.parametrize(
    ("form", "proved"),
    [({}, True), ({(2, 0): 0}, True), ({(0,): 2}, True), ({(0,): -2}, False), ({(1, 1): 1}, False)],
)
def test_the_smallest_forms_are_decided(form, proved):
    assert cc.sos.decompose(form).proved == proved


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ({(3, 0): 1}, "even degree"),
        ({(2, 0): 1, (0, 4): 1}, "degree 2 and 4"),
        ({(2, 0): 1, (2,): 1}, "key"),
        ({(3, -1): 1}, "exponent"),
        ({(2,): math.nan}, "NaN"),
        ({(2,): 1j}, "complex"),
        ({(10**30,): 1}, "at most"),
        ("x**2", "dict"),
    ],
)
def test_a_bad_form_is_refused(form, words):
    with pytest.raises(cc.InputError, match=words):
        cc.sos.decompose(form)


def test_a_form_with_too_many_monomials_is_refused():
    with pytest.raises(cc.TooLargeError, match="Gram matrix of order"):
        cc.sos.decompose({tuple(row): 1 for row in (12 * np.eye(30, dtype=int)).tolist()})


def test_a_form_of_high_degree_is_proved():
    assert cc.sos.decompose({(60, 0): 1, (30, 30): -1, (0, 60): 1})
