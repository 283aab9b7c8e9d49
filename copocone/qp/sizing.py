"""The scales of a program's objective: the lattice of its values, its accuracy, and notes on loose variable bounds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from copocone.bounds import CANCELLED
from copocone.exact.lattice import Lattice, lattice_of
from copocone.exact.rational import binary
from copocone.run.family import usual_size
from copocone.runtime import storage
from copocone.standard.form import EPS, EXACT_SUMS
from copocone.standard.quadratic_program import QuadraticProgram

# A range this many times the size of the solution costs about the square of that in accuracy.
NOTABLY_LOOSE = 300
MOST_NAMED = 3
# A term this small beside the largest is what rounding has left of 0.
NEGLIGIBLE_TERM = 1e-14


def objective_lattice(program: QuadraticProgram, data_error: float) -> Lattice | None:
    """Return the lattice of the objective's values, or None unless only integer and fixed variables occur in it.

    Each of x_i x_j, x_j (x_j - 1) / 2 and x_j is an integer. `data_error` is that of an entry, in units of 2 EPS.
    """
    Q = program.Q
    used = _in_objective(program)
    lb, ub = program.lb[used], program.ub[used]
    if not (program.integer[used].all() and np.isfinite(ub - lb).all()):
        return None
    at = np.where(program.lb == program.ub, program.lb, 0)
    reach = np.maximum(np.abs(lb), np.abs(ub))
    if isinstance(Q, np.ndarray):
        # An entry that is 0 may have an error too.
        i, j = np.triu_indices(len(lb), 1)
        products = storage.block(Q, used)[i, j]
    else:
        i, j, products = storage.nonzeros(sparse.triu(Q[used][:, used], 1))
    linear = (Q.diagonal() + program.c + 2 * Q @ at)[used]
    sizes = (np.abs(Q.diagonal()) + np.abs(program.c) + 2 * np.abs(Q) @ np.abs(at))[used]
    is_small = max(program.terms(at), sizes.max(initial=0)) < EXACT_SUMS
    is_exact = program.has_quarter_integer_objective and not (at % 1).any() and is_small
    rounding = 0.0 if is_exact else 2 * EPS
    count = np.count_nonzero(at) + 2
    coefficients = np.concatenate([2 * products, 2 * Q.diagonal()[used], linear])
    errors = rounding * np.concatenate([np.abs(coefficients[: len(i) + len(lb)]), count * sizes])
    reaches = np.concatenate([reach[i] * reach[j], np.maximum(lb * (lb - 1), ub * (ub - 1)) / 2, reach])
    offset = binary(program.sign * program.cost(at))
    if (lattice := lattice_of(coefficients, errors + 4 * EPS * data_error, reaches, offset)) is None:
        return None
    return replace(lattice, error=lattice.error + binary(2 * count * rounding * program.terms(at)))


def _in_objective(program: QuadraticProgram) -> np.ndarray:
    """The variables that occur in the objective and are not fixed."""
    return (program.lb != program.ub) & (storage.used(program.Q) | (program.c != 0))


def _is_discrete(program: QuadraticProgram) -> bool:
    """Whether only integer and fixed variables occur in the objective."""
    return bool(program.integer[_in_objective(program)].all())


def relative_error(program: QuadraticProgram) -> float:
    """Return the error of a local minimum's value, relative to its terms. Without quadratic rows it is rounding."""
    return CANCELLED if program.quadratic_rows and not _is_discrete(program) else 16 * (program.n + 4) * EPS


def resolution(program: QuadraticProgram, x: np.ndarray) -> float:
    """Return the gap at x that a solver's tolerance may leave. It is 0 over integers alone, where leaves are points."""
    return 0.0 if _is_discrete(program) else CANCELLED * program.terms(x)


def typical_term(program: QuadraticProgram, x: np.ndarray) -> float:
    """Return the usual size of a term of the objective, for steps as large as x or 1 from the box's point nearest 0.

    Over integers alone, the least term may decide between two points once penalties have cancelled, so it counts.
    """
    origin = np.clip(0, program.lb, program.ub)
    steps = np.minimum(program.ub - program.lb, np.maximum(np.abs(x - origin), np.minimum(program.units, 1)))
    i, j, values = storage.nonzeros(program.Q)
    terms = np.abs(np.append(values * (steps[i] * steps[j]), (program.c + 2 * program.Q @ origin) * steps))
    terms = terms[terms > NEGLIGIBLE_TERM * terms.max()]
    return float(terms.min()) if len(terms) and _is_discrete(program) else usual_size(terms)


def loose_bounds(program: QuadraticProgram, x: np.ndarray | None) -> Iterator[str]:
    """Yield notes that name the variables whose bounds are missing, or far wider than the solution."""
    widths = program.ub - program.lb
    if len(unbounded := np.flatnonzero(np.isinf(widths))):
        yield f"no finite bounds are known for {named(program, unbounded)}"
    if x is None:
        return
    size = max(np.abs(x).max(), program.integer.any()) or 1.0
    if len(loose := np.flatnonzero((widths > NOTABLY_LOOSE * size) & (widths < np.inf))):
        loose = loose[np.argsort(-widths[loose], kind="stable")]
        yield (
            f"the range of {named(program, loose)} is up to {widths[loose[0]]:.3g} wide, far more than the solution "
            "needs, and that costs accuracy: give tighter bounds, or a smaller big M"
        )


def named(program: QuadraticProgram, variables: np.ndarray) -> str:
    names = ", ".join(repr(program.names[j]) for j in variables[:MOST_NAMED])
    return names + (f" and {len(variables) - MOST_NAMED} more" if len(variables) > MOST_NAMED else "")
