import copy
import math
from fractions import Fraction
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tree.mixed_programs import hard_knapsack, mixed_program

import copocone as cc

LEAVES = ("bound", "empty", "broken")


@cache
def proofs():
    """Certificates with cases: a knapsack's, which has cuts and many leaves, and some small ones."""
    found = [hard_knapsack(), *(cc.problems.burer(**mixed_program(seed)) for seed in range(60))]
    found = [model.refine(1e-7).certificate().content for model in found]
    return [content for content in found if "lower" in content["claim"] and "cases" in content["inner"]]


def rejected(content, message):
    with pytest.raises(cc.CertificateError, match=message):
        cc.verify(cc.Certificate(content))


@pytest.fixture
def content():
    return copy.deepcopy(proofs()[0])


def positions(content, *kinds):
    return [k for k, step in enumerate(content["inner"]["cases"]) if step[0] in kinds]


def test_a_proof_with_a_missing_leaf_is_rejected(content):
    leaves = positions(content, *LEAVES)
    assert len(leaves) > 2
    for place in (leaves[0], leaves[-1]):
        cases = content["inner"]["cases"]
        rejected(content | {"inner": {"cases": cases[:place] + cases[place + 1 :]}}, "cases")


@pytest.mark.parametrize("cut", [[1, 1, 2], [-1, 1, 2, 3], [1, 1, 2, -2], [1, 1, 2, 3, 4], [1, 1, 2, 999]])
def test_an_invalid_cut_is_named(content, cut):
    content["inner"]["cases"][positions(content, "bound")[0]][1]["cuts"].insert(0, cut)
    rejected(content, r"cuts\[0\] is no valid cut")


def test_a_moved_bound_is_refused(content):
    rejected(content | {"claim": {"upper": int(content["claim"]["upper"]) - 1}}, "claim.upper is past")
    leaf = content["inner"]["cases"][positions(content, "bound")[0]]
    leaf[2] = math.ceil(Fraction(leaf[2])) + 1
    rejected(content, "do not give this bound")


def numbers(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(value, dict | list):
            yield from numbers(value)
        elif isinstance(value, int) or (isinstance(value, str) and value[-1].isdigit()):
            yield node, key


@settings(max_examples=300)
@given(st.randoms(use_true_random=False))
def test_no_mutation_proves_a_bound_past_a_feasible_point(random):
    content = copy.deepcopy(random.choice(proofs()[1:]))
    claim = content["claim"]
    cases = content["inner"]["cases"]
    proved, attained, sign = ("lower", "upper", 1) if content["problem"]["sense"] == "min" else ("upper", "lower", -1)
    content["claim"] = {proved: str(Fraction(claim[attained]) + Fraction(sign, 10**6))}
    for k in positions(content, "bound"):
        cases[k][2] = str(max(Fraction(cases[k][2]), sign * Fraction(content["claim"][proved])))
    for _ in range(random.randint(1, 3)):
        if random.random() < 0.2 and len(cases) > 1:
            del cases[random.randrange(len(cases))]
        for node, key in random.choices(list(numbers([*cases, [0]])), k=1):
            value = Fraction(node[key]) * random.choice([-1, 0, 1, 2, 1000]) + random.choice([-1, 0, 1])
            node[key] = int(value) if value.denominator == 1 else str(value)
    rejected(content, None)
