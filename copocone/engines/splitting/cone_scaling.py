"""Scalings of a cone program's rows that leave its cones as they are, and make the splitting converge faster.

The splitting has one penalty, so it suits a slack S and a multiplier Y of like size. The congruence S -> DSD, with D
diagonal, turns Y into D^-1 Y D^-1, and can balance their diagonals entry by entry. Each other row then follows the
semidefinite rows with which it shares variables, so that N in S = P + N keeps the units of P. Last, each
segment of linear rows and each Lorentz cone is balanced as a whole.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from copocone.standard.general.cone_program import LINEAR, LORENTZ, SEMIDEFINITE, ZERO, ConeProgram, order_of

# A linear row starts with this weight. With P+N, weights from 0.5 to 1 do about as well, and 2 is twice as slow.
LINEAR_WEIGHT = 0.7
# An equation weighs this many times as much as a cone's row, so that each iterate all but satisfies it.
EQUATION_WEIGHT = 100.0
# A diagonal entry that tends to 0 says nothing of its units. So it counts as at least this share of its block's
# median, and this share of its block's mean.
MEDIAN_SHARE = 0.03
MEAN_SHARE = 1e-4
# One rescaling corrects a ratio of diagonal entries up to this large, and only by this power of it.
LARGEST_RATIO = 100.0
DAMPING = 0.7
# For a whole segment it corrects this power of the ratio of the lengths.
SEGMENT_DAMPING = 0.5
TINY = 1e-150


def first_scales(program: ConeProgram) -> np.ndarray:
    """Return the scales of the rows before any iterate is known. The presolve has already balanced the data."""
    return np.where(program.kinds == LINEAR, LINEAR_WEIGHT, 1.0)


def with_weighted_equations(program: ConeProgram, scales: np.ndarray) -> np.ndarray:
    """Return the scales of the rows, with those of the equations set from the others."""
    squares = program.A.power(2)
    is_equation = program.kinds == ZERO
    columns = squares.T @ np.where(is_equation, 0, scales**2)
    columns[columns == 0] = columns.mean() or 1.0
    lengths = np.sqrt(squares @ (1 / columns))
    return np.where(is_equation, EQUATION_WEIGHT / np.where(lengths > 0, lengths, 1), scales)


def balancing_factors(program: ConeProgram, A: sparse.csr_array, slack: np.ndarray, dual: np.ndarray) -> np.ndarray:
    """Return a factor for each row of the scaled matrix A that brings the slack and the dual closer in size."""
    logs = np.zeros(len(slack))
    for rows in program.blocks(SEMIDEFINITE):
        i, j = np.triu_indices(order_of(rows.shape[1]))
        diagonal = rows[:, i == j]
        ratios = _floored(dual[diagonal]) / _floored(slack[diagonal])
        congruence = DAMPING / 4 * np.log(ratios.clip(1 / LARGEST_RATIO, LARGEST_RATIO))
        logs[rows] = congruence[:, i] + congruence[:, j]
    known = program.kinds == SEMIDEFINITE
    if known.any():
        # A factor common to all rows is the penalty's job.
        logs[known] -= logs[known].mean()
    squares = A.power(2)
    # A completely positive constraint ties N to its block by equations, so they take their factors first.
    for followers in (program.kinds == ZERO, (program.kinds != ZERO) & ~known):
        column_logs, has_log = _averages(squares.T, logs, known)
        row_logs, is_reached = _averages(squares, column_logs, has_log)
        logs[followers] = row_logs[followers]
        known = known | (followers & is_reached)
    for rows in program.blocks(LORENTZ):
        logs[rows] = logs[rows].mean(axis=1, keepdims=True)
    factors = np.exp(logs)
    return factors * _segment_factors(program, slack * factors, dual / factors)


def _segment_factors(program: ConeProgram, slack: np.ndarray, dual: np.ndarray) -> np.ndarray:
    """Return factors that move each other cone's ratio of dual to slack towards that of the semidefinite blocks."""
    kinds, lengths = np.array(program.segments).T
    is_block = kinds == SEMIDEFINITE
    if not is_block.any():
        return np.ones(len(slack))
    owners = np.repeat(np.arange(len(lengths)), lengths)
    slacks = np.bincount(owners, slack**2, len(lengths)) + TINY
    duals = np.bincount(owners, dual**2, len(lengths)) + TINY
    ratios = np.sqrt(duals / slacks) / np.sqrt(duals[is_block].sum() / slacks[is_block].sum())
    factors = ratios.clip(1 / LARGEST_RATIO, LARGEST_RATIO) ** (SEGMENT_DAMPING / 2)
    return np.where(is_block | (kinds == ZERO), 1.0, factors)[owners]


def _floored(diagonals: np.ndarray) -> np.ndarray:
    sizes = np.abs(diagonals)
    floors = MEDIAN_SHARE * np.median(sizes, axis=1) + MEAN_SHARE * sizes.mean(axis=1)
    return sizes + floors[:, None] + TINY


def _averages(weights: sparse.sparray, values: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's weighted average of the known values, and whether it has any."""
    totals = weights @ known.astype(float)
    return weights @ (values * known) / (totals + TINY), totals > 0
