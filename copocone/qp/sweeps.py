"""The local search of a large sparse program: sweeps over single variables that keep the constraints."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from copocone.qp.integers import compressed, room_of
from copocone.run.family import Effort
from copocone.standard.quadratic_program import QuadraticProgram

# One annealing visits about this many variables and nonzeros, in at most this many sweeps.
ANNEALING_WORK = 3e7
MOST_SWEEPS = 1000
# The temperature falls between these shares of the median cost of a move across a variable's range.
FIRST_TEMPERATURE = 0.6
LAST_TEMPERATURE = 0.02


def swept(program: QuadraticProgram, x: np.ndarray, effort: Effort, *, anneals: bool) -> np.ndarray:
    """Return the point that descent reaches from a feasible x, after annealing if that is asked for.

    The variables of pairs and of quadratic rows keep their values, and so do the continuous ones of linear rows.
    """
    from copocone.local.annealing import anneal

    Q = program.sign * sparse.csr_array(program.Q)
    stays = ~program.integer & (np.bincount(program.A.indices, minlength=program.n) > 0)
    stays[program.pairs] = True
    if program.quadratic_rows:
        rows, columns = program.all_rows.pattern
        stays[columns[rows >= program.A.shape[0]]] = True
    box = np.where(stays, x, [program.lb, program.ub])
    gradient = 2 * (Q @ x) + program.sign * program.c

    widths = np.where(np.isfinite(box[1] - box[0]), box[1] - box[0], 0)
    costs = np.abs(widths * gradient + widths * Q.diagonal() * (np.where(widths > 0, box, 0).sum(axis=0) - 2 * x))
    temperatures = np.zeros(0)
    if anneals and costs.any():
        sweeps = min(MOST_SWEEPS, round(ANNEALING_WORK / (program.n + Q.nnz + program.A.nnz)))
        temperatures = np.median(costs[costs > 0]) * np.geomspace(FIRST_TEMPERATURE, LAST_TEMPERATURE, sweeps)
    by_columns = compressed(program.A.tocsc())
    room = room_of(program, x)
    return anneal(
        compressed(Q),
        Q.diagonal(),
        gradient,
        box,
        program.integer,
        by_columns,
        room,
        x + 0.0,
        temperatures,
        effort.seed(),
    )
