"""No forged enclosure with dependent rows proves a false statement, or asks for work without limit."""

import random
from fractions import Fraction

import numpy as np
import pytest

import copocone as cc
from copocone.exact import enclosure
from copocone.proofs.certificate import certificate_of

#: The coefficients of x^2, xy, y^2, x, y and z in two equations. With z = 1, they hold at x = sqrt 2 and y = sqrt 3.
EQUATIONS = np.array([[1, 0, 0, 0, 0, 1], [1, 0, 1, 0, 0, 0]])
LEVELS = np.array([3, 5])
#: Those monomials at that point, in the basis 1, sqrt 2, sqrt 3, sqrt 6.
MONOMIALS = np.array([[2, 0, 0, 0], [0, 0, 0, 1], [3, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0]])
POINT = [Fraction(7, 5), Fraction(7, 4), 1]


def feasible(n, curved, outer):
    problem = {"kind": "qp", "Q": [], "c": [0] * n, "constant": 0, "sense": "min", "pairs": [], "integer": []}
    problem |= {"rows": [], "ranges": [[None, None]] * n, "curved": curved}
    return certificate_of(problem, {"upper": 0}, outer=outer)


def equation(a, side):
    P = [[0, 0, str(a[0])], [0, 1, str(Fraction(a[1]) / 2)], [1, 1, str(a[2])]]
    return {"P": P, "q": [[j, str(value)] for j, value in enumerate(a[3:])], "range": [str(side)] * 2}


def forged(rng):
    """Return a certificate with a third equation that is nearly dependent, and whether it holds at the solution."""
    weights = np.array([Fraction(rng.randint(-3, 3), 2) for _ in LEVELS])
    a = weights @ EQUATIONS
    side = weights @ LEVELS
    size = Fraction(1, rng.choice([1, 10**30]))
    x, y, _ = POINT
    # The last three changes vanish at the centre with their gradients, so only the products reveal them.
    changes = [([0] * 6, 0), ([0] * 6, 1), ([0, 0, 0, 0, 0, 1], 1), ([0, 0, 0, 1, 0, 0], x)]
    changes += [([1, 0, 0, -2 * x, 0, 0], -x * x), ([0, 1, 0, -y, -x, 0], -x * y), ([0, 0, 1, 0, -2 * y, 0], -y * y)]
    change, shift = rng.choice(changes)
    a = a + size * np.array(change)
    side += size * shift
    outer = {"point": list(map(str, POINT)), "radii": [[0, "1/10"], [1, "1/10"]], "levels": [[0, 3], [1, 5]]}
    outer["inverse"] = [["5/14", 0], ["-2/7", "2/7"]]
    for order, flipped in (("radii", lambda G: G[::-1]), ("levels", lambda G: [row[::-1] for row in G])):
        if rng.random() < 0.5:
            outer |= {order: outer[order][::-1], "inverse": flipped(outer["inverse"])}
    curved = [*map(equation, EQUATIONS.tolist(), LEVELS), equation(a, side)]
    return feasible(3, curved, outer), list(a @ MONOMIALS) == [side, 0, 0, 0]


def outcomes():
    """Return the pairs of whether a forged certificate verifies and whether it is true."""
    found = set()
    for seed in range(200):
        certificate, is_true = forged(random.Random(seed))
        try:
            found.add((bool(cc.verify(certificate)), is_true))
        except cc.CertificateError:
            found.add((False, is_true))
    return found


def test_a_nearly_dependent_row_is_accepted_exactly_if_it_holds():
    assert outcomes() == {(True, True), (False, False)}


def test_the_forger_gets_past_a_verifier_that_ignores_the_products(monkeypatch):
    monkeypatch.setattr(enclosure.Enclosure, "_products", lambda self, function: {})
    assert (True, False) in outcomes()


def chain(n, copies, digits):
    """Return a true certificate with n linked equations at the origin, and copies of the first."""
    rng = random.Random(0)
    small = [f"1/{rng.randrange(10**digits, 10 ** (digits + 1))}" for _ in range(n)]
    rows = [{"P": [], "q": [[j, 1], [(j + 1) % n, small[j]]], "range": [0, 0]} for j in range(n)]
    outer = {"point": [0] * n, "radii": [[j, 1] for j in range(n)], "levels": [[j, 0] for j in range(n)]}
    outer["inverse"] = np.eye(n, dtype=int).tolist()
    return feasible(n, rows + rows[:1] * copies, outer)


def test_the_elimination_for_dependent_rows_counts_as_work():
    assert "at most 0" in cc.verify(chain(40, 3, 16))
    with pytest.raises(cc.TooLargeError, match="COPOCONE_MAX_VERIFIER_WORK"):
        cc.verify(chain(40, 100, 2000))


def test_each_use_of_a_long_coordinate_counts_as_work():
    curved = [{"P": [[0, 0, 1]], "q": [], "range": [0, None]} for _ in range(1000)]
    with pytest.raises(cc.TooLargeError, match="COPOCONE_MAX_VERIFIER_WORK"):
        cc.verify(feasible(1, curved, ["1/" + "7" * 200_000]))
