"""Reading and replaying the steps that tighten a quadratic program, or split it into cases.

`exact/deduction.py` checks each step. The cases are the leaves of a branch-and-bound tree: they cover the box, so the
least of their bounds is a bound on the program.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from flint import fmpq, fmpq_mat

from copocone.errors import CertificateError
from copocone.exact.box import Derived, Range
from copocone.exact.deduction import Deduction
from copocone.exact.intervals import finite, is_finite, is_fixed
from copocone.exact.lattice import Lattice
from copocone.verifier.combination import combination_of
from copocone.verifier.fields import Field, check_order, require
from copocone.verifier.lagrangian import Lagrangian, matrix_of
from copocone.verifier.work import Tally

ZERO = fmpq(0)
ONE = fmpq(1)
#: A step without a Lagrangian counts as one unit of work for this many variables.
VARIABLES_PER_STEP = 10
#: The number of arguments of each step.
TIGHTENING_STEPS = {
    "rows": 4,
    "derived": 1,
    "scale": 2,
    "round": 1,
    "slope": 3,
    "big-M": 3,
    "cutoff": 1,
    "ellipsoid": 4,
}
TIGHTENING_STEPS |= {"zero": 2, "shave": 4, "ball": 5}
CASE_STEPS = {"split": 2, "pair": 1, "ends": 1, "empty": 1, "broken": 1, "bound": 2, "confine": 2}
CASE_STEPS |= {"linear": 2, "infeasible": 1, "narrow": 3}


def _kind_and_arguments(step: Field, kinds: dict[str, int]) -> tuple[str, list[Field]]:
    require(step.entries(), f"{step.place} is empty")
    kind = step.entries()[0].choice(*kinds)
    return kind, step.entries(1 + kinds[kind])[1:]


def _claim(state: Deduction, j: Field, side: Field, value: Field, multipliers: Field) -> Derived:
    return Derived(j.index(len(state.box)), _is_upper(side), value.number(), multipliers.sparse(len(state.rows)))


def _is_upper(side: Field) -> bool:
    return side.choice("lower", "upper") == "upper"


def _quadratic_row_index(state: Deduction, row: Field) -> int | None:
    """Return the index of a quadratic row, or None for the objective under its cutoff."""
    return None if row.value == "objective" else row.index(len(state.quadratic_rows))


def derive(state: Deduction, claims: Field) -> None:
    state.derive([_claim(state, *claim.entries(4)) for claim in claims.entries()])


def take(state: Deduction, step: Field) -> None:
    """Take one step that narrows the program."""
    kind, arguments = _kind_and_arguments(step, TIGHTENING_STEPS)
    n = len(state.box)
    m = len(state.rows)
    try:
        match kind:
            case "rows":
                state.by_rows(_claim(state, *arguments))
            case "derived":
                derive(state, arguments[0])
            case "scale":
                state.rescale(arguments[0].index(m), arguments[1].number())
            case "round":
                state.round_row(arguments[0].index(m))
            case "slope":
                state.tighten_by_dual_argument(arguments[0].index(n), _is_upper(arguments[1]), arguments[2].number())
            case "big-M":
                state.shrink(arguments[0].index(m), arguments[1].index(n), arguments[2].number())
            case "zero":
                state.fix_by_complementarity(arguments[0].index(len(state.pairs)), arguments[1].index(n))
            case "shave":
                state.shave(
                    _quadratic_row_index(state, arguments[0]),
                    arguments[1].index(n),
                    _is_upper(arguments[2]),
                    arguments[3].number(),
                )
            case "cutoff":
                state.cut_off(arguments[0].number())
            case "ellipsoid" | "ball":
                row = arguments.pop(0).index(len(state.quadratic_rows)) if kind == "ball" else None
                support = [j.index(n) for j in arguments[0].entries()]
                k = len(support)
                W = fmpq_mat(k, k, arguments[2].rows(k, k).ravel().tolist())
                state.by_ellipsoid(support, list(arguments[1].vector(k)), W, list(arguments[3].vector(k)), row)
    except CertificateError as error:
        raise CertificateError(str(error) if step.place in str(error) else f"{step.place}: {error}") from None


def minimum_over_cases(root: Deduction, cases: Field) -> fmpq | None:
    """Return the least bound of the cases, or None if all are empty. They come depth first and must cover the box."""
    n = len(root.box)
    pending = [root.case(0, (None, None))]  # A copy, since the steps change it.
    bounds: list[fmpq | None] = []
    work = Tally(cases.place)

    @cache
    def objective() -> fmpq_mat:
        check_order(n, "the objective")
        return matrix_of(root.objective, n)

    for step in cases.entries():
        require(pending, f"{step.place} comes after the last case")
        kind, arguments = _kind_and_arguments(step, TIGHTENING_STEPS | CASE_STEPS)
        state = pending[-1]
        if kind in ("bound", "confine"):
            unfixed = sum(not is_fixed(interval) for interval in state.box)
            work.add(n * (1 + unfixed))
        else:
            work.add(n // VARIABLES_PER_STEP)

        if kind in TIGHTENING_STEPS:
            take(state, step)
        elif kind == "confine":
            _confine(state, objective(), *arguments)
        elif kind == "narrow":
            _narrow(state, work, *arguments)
        elif kind in ("split", "pair", "ends"):
            first, second = _branches(state, kind, arguments)
            pending.pop()
            pending += [second, first]
        else:
            pending.pop()
            bounds.append(_leaf(state, objective, step, work))
            # The points that a cutoff has removed are only known to lie above it.
            bounds.append(state.cutoff)
    require(not pending, f"{cases.place} leaves {len(pending)} of its cases open")
    return min((bound for bound in bounds if bound is not None), default=None)


def _branches(state: Deduction, kind: str, arguments: list[Field]) -> tuple[Deduction, Deduction]:
    if kind == "pair":
        return state.zeros(arguments[0].index(len(state.pairs)))
    j = arguments[0].index(len(state.box))
    return state.branch_at_bounds(j) if kind == "ends" else state.halves(j, arguments[1].number())


def _leaf(state: Deduction, objective: Callable[[], fmpq_mat], step: Field, work: Tally) -> fmpq | None:
    """Check the step that closes a case. Return its bound, or None if it shows the case to be empty."""
    kind, arguments = _kind_and_arguments(step, CASE_STEPS)
    if kind == "bound":
        value = arguments[1].number()
        holds = state.crossed or Lagrangian(state, objective(), arguments[0]).value >= value
        require(holds, f"{step.place}: the multipliers do not give this bound")
        return value
    if kind == "linear":
        value = arguments[1].number()
        least = combination_of(state, ONE, arguments[0], work).least
        holds = (least is not None and least >= value) or state.crossed
        require(holds, f"{step.place}: the multipliers do not give this bound")
        return value
    if kind == "infeasible":
        least = combination_of(state, ZERO, arguments[0], work).least
        require((least is not None and least > 0) or state.crossed, f"{step.place} shows no contradiction")
    elif kind == "broken":
        require(
            state.crossed or state.is_violated(_quadratic_row_index(state, arguments[0])),
            f"{step.place} shows no contradiction",
        )
    else:
        require(state.refutes(arguments[0].sparse(len(state.rows))), f"{step.place} shows no contradiction")
    return None


def _confine(state: Deduction, objective: fmpq_mat, multipliers: Field, claims: Field) -> None:
    """Tighten the box to the claimed ranges, if a Lagrangian bound exceeds the cutoff outside them."""
    if state.cutoff is None:
        raise CertificateError(f"{claims.place} needs a cutoff before it")
    if state.crossed:
        return
    shown = Lagrangian(state, objective, multipliers).ranges(state.cutoff)
    _take_ranges(state, claims, shown.__getitem__)


def _narrow(state: Deduction, work: Tally, objective_weight: Field, terms: Field, claims: Field) -> None:
    """Tighten the box to the claimed ranges, if a combination of the constraints and the cutoff implies them."""
    combination = combination_of(state, objective_weight.nonnegative(), terms, work)
    if not state.crossed:
        _take_ranges(state, claims, combination.implied_range)


def _take_ranges(state: Deduction, claims: Field, shown: Callable[[int], Range]) -> None:
    """Confine each variable to its claimed range, which must hold the one that is shown for it."""
    for claim in claims.entries():
        variable, *interval = claim.entries(3)
        j = variable.index(len(state.box))
        lower, upper = (bound.number() if bound else None for bound in interval)
        least, most = state.intersected(j, shown(j))
        holds_lower = lower is None or (least is not None and lower <= least)
        holds_upper = upper is None or (most is not None and upper >= most)
        require(holds_lower and holds_upper, f"{claim.place}: the multipliers do not give this range")
        state.confine(j, (lower, upper))


def lattice_of(state: Deduction, step: fmpq) -> Lattice | None:
    """Return a lattice with this step, and the objective's greatest distance from it over the box.

    Returns None unless each variable of the objective is fixed, or is a bounded integer.
    """
    f = state.objective
    box = state.box
    unfixed = [j for j in f.variables if not is_fixed(box[j])]
    if not all(j in state.integer and is_finite(box[j]) for j in unfixed):
        return None
    origin = [finite(interval)[0] if is_fixed(interval) else ZERO for interval in box]
    bounds = {j: finite(box[j]) for j in unfixed}
    magnitude = {j: max(abs(lower), abs(upper)) for j, (lower, upper) in bounds.items()}

    def distance(coefficient: fmpq) -> fmpq:
        """Return the distance to the nearest multiple of the step."""
        return abs(coefficient - step * (coefficient / step + fmpq(1, 2)).floor())

    # Write x^2 = x + 2 * x(x - 1)/2. Then f is a combination of the integers x_i, x_i(x_i - 1)/2 and x_i x_j.
    error = ZERO
    for i, interval in bounds.items():
        row = f.Q.get(i, {})
        linear = f.square(i) + f.c.get(i, ZERO) + sum((2 * a * origin[j] for j, a in row.items()), ZERO)
        error += distance(linear) * magnitude[i]
        error += distance(2 * f.square(i)) * max(x * (x - 1) / 2 for x in interval)
        products = (distance(2 * a) * magnitude[j] for j, a in row.items() if j > i and j in bounds)
        error += magnitude[i] * sum(products, ZERO)
    return Lattice(step, f.at(origin), error)
