"""No forged proof by orbits shows that a matrix is copositive when it is not, or asks for unbounded work."""

from collections import Counter

import numpy as np
import pytest
from flint import fmpq
from forged_orbits import CHANGES, copositivity, false_certificates, minimum_on_the_simplex

import copocone as cc
from copocone.verifier import orbits

QUICK_SEEDS = range(400)


def test_the_enumeration_finds_the_minimum_of_motzkin_and_straus():
    pentagon = sum(np.roll(np.eye(5, dtype=int), shift, axis=0) for shift in (-1, 0, 1))
    assert minimum_on_the_simplex(pentagon * fmpq(1)) == fmpq(1, 2)


def test_forged_proofs_by_orbits_prove_nothing_false():
    tally = Counter()
    assert not list(false_certificates(QUICK_SEEDS, tally))
    wanted = ["refused", "tight", "level 0", "level 1", "level 2", "level 3"]
    wanted += [change.__name__ for change in CHANGES if change.__name__ != "merge_two_variables"]
    assert all(tally[name] for name in wanted)


def test_the_forger_finds_a_verifier_that_takes_the_matrix_for_invariant(monkeypatch):
    reduced = orbits._reduced
    monkeypatch.setattr(
        orbits,
        "_reduced",
        lambda operation, *rest: reduced(np.maximum if operation is np.minimum else operation, *rest),
    )
    _, content = next(false_certificates(QUICK_SEEDS, Counter()))
    monkeypatch.undo()
    with pytest.raises(cc.CertificateError, match="negative sum"):
        cc.verify(cc.Certificate(content))


def with_blocks(weights_by_block, order):
    """Return a proof about the matrix [1] with these weights on the square of a vector of ones."""
    blocks = [
        {"monomial": [], "basis": [[0]] * order, "squares": {"weights": own, "vectors": [[1] * order] * len(own)}}
        for own in weights_by_block
    ]
    return copositivity([[1]], {"method": "orbits", "r": 0, "generators": [], "blocks": blocks})


def small_weights(count):
    return [f"1/{10**300 + k}" for k in range(count)]


def test_short_fractions_with_a_long_sum_count_as_work():
    assert cc.verify(with_blocks([small_weights(1) * 200], 100))
    with pytest.raises(cc.TooLargeError, match="the sum of the squares"):
        cc.verify(with_blocks([small_weights(200)], 100))


def test_the_long_sums_of_many_blocks_share_one_limit(monkeypatch):
    monkeypatch.setenv("COPOCONE_MAX_VERIFIER_WORK", "1")
    assert cc.verify(with_blocks([small_weights(1)] * 300, 1))
    with pytest.raises(cc.TooLargeError, match="the sum over its orbits"):
        cc.verify(with_blocks([[weight] for weight in small_weights(300)], 1))


@pytest.mark.parametrize("generators", [[], [[1, 2, 0]], [[1, 2, 0], [1, 0, 2]]])
def test_a_small_proof_with_countless_orbits_is_refused(generators):
    proof = {"method": "orbits", "r": 200, "generators": generators, "blocks": []}
    with pytest.raises(cc.TooLargeError, match="COPOCONE_MAX_VERIFIER_WORK"):
        cc.verify(copositivity(np.eye(3, dtype=int), proof))
