"""Forged steps that narrow a quadratic program or split it into cases.

A proposer yields steps of one kind, the most aggressive first, whether or not they are sound. The verifier alone says
which of them stays. To add a kind of step, add its proposer to `PROPOSERS`.
"""

from flint import fmpq

from copocone.errors import CertificateError
from copocone.exact.combination import expanded
from copocone.verifier import steps
from copocone.verifier.combination import TERMS, _term, combination_of
from copocone.verifier.fields import Field
from copocone.verifier.lagrangian import Lagrangian, matrix_of
from copocone.verifier.work import Tally

SMALL = [-2, -1, -1, "-1/2", "-1/3", "1/3", "1/2", 1, 1, 2]


def first_accepted(check, candidates):
    """Return the first candidate on which the check raises no CertificateError, or None."""
    for candidate in candidates:
        try:
            check(candidate)
        except CertificateError:
            continue
        return candidate
    return None


def sparse(rng, size, share=0.6):
    return [[i, rng.choice(SMALL)] for i in range(size) if rng.random() < share]


def new_bounds(rng, state):
    """Return a variable, "lower" or "upper", and values for that bound from the tightest to the present one."""
    j = rng.randrange(len(state.box))
    lower, upper = state.box[j]
    lower = fmpq(-4) if lower is None else lower
    upper = fmpq(5) if upper is None else upper
    values = [lower - 1, lower, (2 * lower + upper) / 3, (lower + upper) / 2, upper - fmpq(1, 2), upper, upper + 1]
    side = rng.choice(["lower", "upper"])
    # After an empty range every step passes, so most steps stop at fixing the variable.
    if rng.random() < 0.8:
        values = [value for value in values if lower <= value <= upper]
    return j, side, [str(value) for value in sorted(set(values), reverse=side == "lower")[:-1]]


def row_claims(rng, state):
    j, side, values = new_bounds(rng, state)
    sign = 1 if side == "upper" else -1
    y = [[i, str(sign / row[j])] for i, row in enumerate(state.rows) if row.get(j)]
    y = [rng.choice(y)] if y and rng.random() < 0.7 else sparse(rng, len(state.rows))
    return [[j, side, value, y] for value in values]


def quadratic_row(rng, state):
    return rng.choice(["objective", *range(len(state.quadratic_rows))])


def rows(rng, state):
    return (["rows", *claim] for claim in row_claims(rng, state))


def derived(rng, state):
    groups = [row_claims(rng, state) for _ in range(rng.choice([1, 1, 2]))]
    return (["derived", list(claims)] for claims in zip(*groups, strict=False))


def scale(rng, state):
    return [["scale", rng.randrange(2), rng.choice([0, *SMALL])]]


def rounding(rng, state):
    return [["round", rng.randrange(2)]]


def big_m(rng, state):
    places = [(i, j) for i, row in enumerate(state.rows) for j in row if j in state.integer]
    places = [(i, j) for i, j in places if state.coefficient_slack(i, j) is not None] or places[:1]
    for i, j in rng.sample(places, min(2, len(places))):
        yield from (["big-M", i, j, amount] for amount in (5, 4, 3, 2, 1, "1/2"))


def slope(rng, state):
    j, side, values = new_bounds(rng, state)
    return (["slope", j, side, value] for value in values)


def cutoff(rng, state):
    return [["cutoff", f"{rng.randint(-12, 12)}/2"]]


def shave(rng, state):
    j, side, values = new_bounds(rng, state)
    row = quadratic_row(rng, state)
    return (["shave", row, j, side, value] for value in values)


def shave_by_objective(rng, state):
    j, side, values = new_bounds(rng, state)
    return (["shave", "objective", j, side, value] for value in values)


def ellipsoid(rng, state):
    row = quadratic_row(rng, state)
    support = rng.sample(range(len(state.box)), rng.randint(1, min(2, len(state.box))))
    centre = [rng.choice([0, *SMALL]) for _ in support]
    W = [[rng.choice([1, 2] if i == j else [0, 0, "-1/2"]) for j in support] for i in support]
    head = ["ellipsoid"] if row == "objective" else ["ball", row]
    if state.sides(None if row == "objective" else row):
        yield from ([*head, support, centre, W, [radius] * len(support)] for radius in (0, 1, 2, 4, 9))


def zero(rng, state):
    return [["zero", k, rng.randrange(len(state.box))] for k in range(len(state.pairs))][:2]


PROPOSERS = [
    rows,
    derived,
    derived,
    scale,
    rounding,
    big_m,
    big_m,
    slope,
    cutoff,
    cutoff,
    shave,
    shave,
    ellipsoid,
    ellipsoid,
    zero,
]


def narrow(rng, state, tries, proposers=PROPOSERS):
    """Take random steps on a state, and return those that the verifier accepts."""

    def take(step):
        steps.take(state, Field(step, "step"))

    found = [first_accepted(take, rng.choice(proposers)(rng, state)) for _ in range(tries)]
    return [step for step in found if step]


def under_cutoff(rng, state, value):
    """Take a cutoff and then the steps that depend on it, and return them all."""
    step = ["cutoff", str(value)]
    steps.take(state, Field(step, "step"))
    return [step, *narrow(rng, state, 2 * len(state.box), [shave_by_objective] * 3 + [ellipsoid])]


def multipliers(rng, state):
    """Return random multipliers and the Lagrangian that they give, or None if the verifier refuses them."""
    n = len(state.box)
    used = [i for i in range(len(state.rows)) if rng.random() < 0.5]
    coordinates = [j for j in range(n) if rng.random() < 0.9] + [n + i for i in used]
    entries = range(1, len(coordinates) + 2)
    sizes = [size for size in (3, 3, 5) if size <= len(entries) and rng.random() < 0.3]
    data = {
        "coordinates": coordinates,
        "rows": used,
        "unit": rng.choice([0, "1/4", 1]),
        "cuts": [[rng.randint(0, 2), *(rng.choice([-a, a]) for a in rng.sample(entries, size))] for size in sizes],
        "pairs": sparse(rng, len(state.pairs)),
        "curved": sparse(rng, len(state.quadratic_rows), 0.4),
        "shift": rng.choice([0, "1/2", 2, 8]),
    }
    diagonal = [rng.choice([-2, 0, 0, 1, 3]) for _ in coordinates]
    objective = matrix_of(state.objective, n)
    for candidate in ({**data, "diagonal": diagonal}, {**data, "diagonal": list(map(abs, diagonal)), "curved": []}):
        try:
            return candidate, Lagrangian(state, objective, Field(candidate, "multipliers"))
        except CertificateError:
            continue
    return None


def confine(rng, state):
    """Narrow the state to what some multipliers leave below its cutoff, and return the steps."""
    if state.cutoff is None or state.crossed or not (found := multipliers(rng, state)):
        return []
    try:
        ranges = list(enumerate(found[1].ranges(state.cutoff)))
    except CertificateError:
        return []
    for j, bounds in ranges:
        state.confine(j, bounds)
    return [["confine", found[0], [[j, str(lower), str(upper)] for j, (lower, upper) in ranges]]]


def term(rng, state):
    """Return a term of a combination without its weight. It may name a row that is missing, or a false secant."""
    n = len(state.box)
    kind = rng.choice([*TERMS, "product", "row"])
    if kind == "product":
        return [kind, rng.randrange(2 * (n + len(state.rows))), rng.randrange(2 * n)]
    if kind == "square":
        return [kind, sparse(rng, n, 0.8), rng.choice([0, *SMALL])]
    if kind in ("tangent", "secant"):
        return [kind, rng.randrange(n), rng.choice([0, *SMALL])]
    return [kind, rng.randrange(2) if kind == "row" else 0]


def combination(rng, state, objective_weight):
    """Return terms, and their combination. Most weights cancel a monomial, as they must where a bound is missing."""

    def combined(terms):
        return combination_of(state, fmpq(objective_weight), Field(terms, "terms"), Tally("terms"))

    terms = []
    found = combined(terms)
    for _ in range(rng.randint(1, 8)):
        new = term(rng, state)
        if not first_accepted(combined, [[[*new, 1]]]):
            continue
        polynomial = expanded(state, *_term(state, Field([*new, 1])))[0]
        left = found.remainder
        weights = [str(left[key] / a) for key, a in polynomial if a and any(key) and left.get(key)]
        new.append(rng.choice(weights if weights and rng.random() < 0.8 else SMALL))
        if (trial := combined([*terms, new])).base is not None and (trial.least is not None or found.least is None):
            terms.append(new)
            found = trial
    return terms, found


def narrow_by_combination(rng, state):
    """Narrow the state to the tightest ranges that the verifier accepts from some terms, and return the steps."""
    objective_weight = rng.choice([0, 1] if state.cutoff is None else [0, 1, 1, 2])
    terms, found = combination(rng, state, objective_weight)
    j, side, values = new_bounds(rng, state)
    claims = [[[j, value, None] if side == "lower" else [j, None, value]] for value in values]
    shown = [(j, found.implied_range(j)) for j in range(len(state.box))]
    shown = [[j, *(None if end is None else str(end) for end in ends)] for j, ends in shown if ends != (None, None)]
    candidates = [["narrow", objective_weight, terms, claim] for claim in [*claims, shown] if claim]
    step = first_accepted(lambda step: steps._narrow(state, Tally("step"), *Field(step).entries()[1:]), candidates)
    return [step] if step else []


def leaf(rng, state):
    """Return the strongest step that ends a case, or None."""
    candidates = [["empty", sparse(rng, len(state.rows))], ["broken", quadratic_row(rng, state)]]
    candidates.append(["infeasible", combination(rng, state, 0)[0]])
    rng.shuffle(candidates)
    if state.cutoff is not None:
        candidates.append(["broken", "objective"])
    if step := first_accepted(lambda step: steps._leaf(state, None, Field(step, "step"), Tally("step")), candidates):
        return step
    if rng.random() < 0.5:
        terms, found = combination(rng, state, 1)
        if found.least is not None:
            return ["linear", terms, str(found.least)]
    if state.crossed or not (found := multipliers(rng, state)):
        return None
    return ["bound", found[0], str(found[1].value)]


def cases(rng, state, depth):
    """Return the steps of a tree of at most this depth, or None if one of its cases stays open."""
    taken = narrow(rng, state, rng.randint(0, 2))
    if rng.random() < 0.15:
        taken += confine(rng, state)
    if rng.random() < 0.3:
        taken += narrow_by_combination(rng, state)
    j = rng.randrange(len(state.box))
    step = rng.choice([["split", j, rng.choice([0, *SMALL])], ["ends", j], ["pair", 0]])
    try:
        branches = steps._branches(state, step[0], Field(step).entries()[1:]) if depth else ()
    except CertificateError:
        branches = ()
    if not branches:
        last = leaf(rng, state)
        return last and [*taken, last]
    first = cases(rng, branches[0], depth - 1)
    second = first and cases(rng, branches[1], rng.randrange(depth))
    return second and [*taken, step, *first, *second]
