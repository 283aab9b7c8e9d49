"""Reading the terms of a linear node's proof. `exact/combination.py` computes what they show."""

from __future__ import annotations

from flint import fmpq

from copocone import limits
from copocone.exact.combination import Combination, Term
from copocone.exact.deduction import Deduction
from copocone.verifier.fields import FRACTION_BYTES, Field, require
from copocone.verifier.work import LONG_BITS, Tally, longest

#: The number of arguments of each kind of term, before its weight.
TERMS = {"row": 1, "curved": 1, "pair": 1, "product": 2, "tangent": 2, "secant": 2, "square": 2}


def combination_of(state: Deduction, objective_weight: fmpq, given: Field, work: Tally) -> Combination:
    """Return the combination of these terms with a nonnegative multiple of the objective."""
    terms = [_term(state, entry) for entry in given.entries()]
    work.add(sum(_monomials(state, term) for term, _ in terms) + (state.objective.size if objective_weight else 0))
    squares = sum((1 + len(term[1])) ** 2 for term, _ in terms if term[0] == "square")
    monomials = min(squares, (1 + len(state.box)) ** 2) // 2
    limits.MEMORY.check(FRACTION_BYTES * monomials, f"in fractions, the squares of {given.place} need about")
    return Combination(state, objective_weight, terms, work.counted)


def _term(state: Deduction, entry: Field) -> tuple[Term, fmpq]:
    require(entry.items(), f"{entry.place} is empty")
    name, *arguments = entry.entries()
    kind = name.choice(*TERMS)
    require(len(arguments) == TERMS[kind] + 1, f"{entry.place} must have {TERMS[kind]} arguments and a weight")
    weight = arguments.pop().number()
    n = len(state.box)
    if kind == "product":
        # The second factor is always a variable.
        return (kind, arguments[0].index(2 * (n + len(state.rows))), arguments[1].index(2 * n)), weight
    if kind == "square":
        return (kind, arguments[0].sparse(n), arguments[1].number()), weight
    if kind in ("tangent", "secant"):
        return (kind, arguments[0].index(n), arguments[1].number()), weight
    count = len(state.rows if kind == "row" else state.quadratic_rows if kind == "curved" else state.pairs)
    return (kind, arguments[0].index(count)), weight


def _monomials(state: Deduction, term: Term) -> int:
    """Return about the number of the term's monomials."""
    kind, first = term[:2]
    if kind == "row":
        return len(state.rows[first])
    if kind == "square":
        return (1 + len(first)) ** 2 * (1 + longest(first.values()) // LONG_BITS)
    if kind == "curved":
        return state.quadratic_rows[first][0].size
    row = first // 2 - len(state.box) if kind == "product" else -1
    return 2 * (1 + len(state.rows[row])) if row >= 0 else 4
