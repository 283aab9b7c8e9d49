"""No forged certificate of a general program proves a false statement."""

from collections import Counter

import pytest
from forged_programs import CONES, false_programs

from copocone.verifier import exact_form
from copocone.verifier.general import membership, program

SEEDS = range(2000)
TERMS = ("indices", "units", "rays", "orders", "S", "lorentz", "squares")


def test_forged_memberships_of_every_kind_prove_nothing_false():
    tally = Counter()
    assert not list(false_programs(SEEDS, tally))
    over_domains = [
        f"{cone} {part}" for cone in ("copositive", "completely-positive") for part in ("G", "H", "lorentz")
    ]
    wanted = {f"{side} {name}" for side in ("inner", "outer") for name in (*CONES, *over_domains)}
    wanted |= {f"{side} term {name}" for side in ("inner", "outer") for name in TERMS}
    wanted |= {"claim lower", "claim upper", "claim infeasible"}
    wanted |= {"zero diagonal copositive", "zero diagonal completely-positive"}
    assert not wanted - tally.keys()


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (membership, "not diagonally dominant"),
        (membership, "outside the domain"),
        (membership, "does not sum"),
        (membership, "outside the indices"),
        (membership, "units must be positive"),
        (membership, "outside the Lorentz cone"),
        (program, "does not give the cost"),
        (program, "the vector is not in"),
        (program, "beside a 0 on the diagonal"),
        (program, "no contradiction"),
        (exact_form, "outside the blocks"),
    ],
)
def test_the_forger_gets_past_a_verifier_that_lacks_one_check(monkeypatch, module, message):
    require = module.require
    monkeypatch.setattr(module, "require", lambda condition, text: require(condition or message in text, text))
    assert next(false_programs(range(20000), Counter()), None)
