"""How long the steps take that cannot look at the clock, so that none is begun too late.

The rates are those of one core of an ordinary machine. They decide only what is tried, never what is claimed.
"""

from __future__ import annotations

import math
import time

from copocone.contract import sizes
from copocone.contract.approximation import Size
from copocone.runtime.clock import Clock, OutOfTime
from copocone.standard.general.cone_program import SEMIDEFINITE, ConeProgram, order_of

# A step may be expected to end this long after the deadline. That is half of the second that a run may overshoot.
GRACE = 0.5
# Seconds for each nonzero of a representation: to build it, to hand it to a general solver, and to pass over it.
BUILDING = 2e-7
HANDING_OVER = 1.8e-6
PASSING = 7e-8
# Seconds for the eigenvectors of a block, over the cube of its order.
DECOMPOSING = 2.5e-10
# Seconds for each product in the multiplication of dense matrices.
MULTIPLYING = 2e-11
# Seconds for each product in a sparse factorisation.
SPARSE_FACTORING = 5e-10
# Seconds for an iteration of Clarabel: for each nonzero of a cone program, and over the square and the cube of the
# packed entries of each block, for which it forms and factors a dense matrix. It takes about this many iterations.
CLARABEL_NONZERO = 2e-7
CLARABEL_SQUARE = 4e-8
CLARABEL_CUBE = 2.5e-11
CLARABEL_ITERATIONS = 20
# Seconds for an iteration of the splitting on a cone program: in any case, for each order that its blocks have, for
# each row, and for each nonzero. About this share of its projections takes an eigendecomposition.
SPLITTING_FIXED = 1e-4
SPLITTING_GROUP = 5e-5
SPLITTING_ROW = 5e-8
SPLITTING_NONZERO = 4e-9
SPLITTING_EXACT_SHARE = 0.5
# Seconds for a node of the tree, over the cube of its order: for one round with its set-up and its safe bound. That
# takes this many times as long on a face, and this share of it comes after the last look at the clock.
VISITING = 1.2e-9
ON_A_FACE = 2.0
FINISHING_SHARE = 0.7
# Seconds for the cuts of a later round, over the cube of the order.
SEPARATING = 5e-10
# Seconds for each entry of X, to make the result of a run.
REPORTING = 1e-7
# To state the root's relaxation as the model's X takes this share of a visit.
LIFTING_SHARE = 0.45
# The first search from a relaxation finds the best points, so it gets this many seconds even at the deadline.
ROUNDING_SECONDS = 0.25
# Work that is predicted to take this many seconds is worth a probe of the machine, which takes this many.
WORTH_A_PROBE = 0.2
PROBE_SECONDS = 0.03


def slowdown(seconds: float, clock: Clock) -> float:
    """How many times as long work of this length will take, because other processes share the core."""
    if seconds < WORTH_A_PROBE or clock.remaining == math.inf:
        return 1.0
    began = time.monotonic()
    end = time.thread_time() + PROBE_SECONDS
    while time.thread_time() < end:
        pass
    return max(1.0, (time.monotonic() - began) / PROBE_SECONDS)


def building_seconds(size: Size) -> float:
    """The representation, its layout, and the splitting's operators."""
    return BUILDING * size.nonzeros


def handover_seconds(size: Size) -> float:
    """A general solver's own set-up."""
    return HANDING_OVER * size.nonzeros


def pass_seconds(size: Size) -> float:
    """One pass that decomposes every block: a safe bound, or at most an iteration of the splitting."""
    return PASSING * size.nonzeros + DECOMPOSING * sum(number * order**3 for order, number in size.blocks.items())


def interior_point_seconds(size: Size, m: int) -> float:
    """One iteration of CVXOPT, which forms its normal equations dense."""
    equations = size.rows + 2 * sizes.packed_entries(size) + m
    return MULTIPLYING * sizes.interior_point_variables(size, m) ** 2 * equations


def block_work(program: ConeProgram, power: int) -> int:
    """The sum, over the semidefinite blocks, of this power of their numbers of packed entries."""
    return sum(length**power for kind, length in program.segments if kind == SEMIDEFINITE)


def clarabel_seconds(program: ConeProgram) -> float:
    """A whole solve by Clarabel, if its factor has little fill-in outside the blocks."""
    blocks = CLARABEL_SQUARE * block_work(program, 2) + CLARABEL_CUBE * block_work(program, 3)
    return CLARABEL_ITERATIONS * (CLARABEL_NONZERO * program.A.nnz + blocks)


def splitting_seconds(program: ConeProgram) -> float:
    """One iteration of the splitting on a cone program."""
    seconds = SPLITTING_FIXED + SPLITTING_ROW * len(program.b) + SPLITTING_NONZERO * program.A.nnz
    for rows in program.blocks(SEMIDEFINITE):
        decomposing = DECOMPOSING * len(rows) * order_of(rows.shape[1]) ** 3
        seconds += SPLITTING_GROUP + SPLITTING_EXACT_SHARE * decomposing
    return seconds


def node_seconds(order: int, *, on_a_face: bool) -> float:
    """The shortest visit that gives a node of the tree a bound."""
    return VISITING * order**3 * (ON_A_FACE if on_a_face else 1.0)


def overrun_seconds(order: int, *, on_a_face: bool) -> float:
    """How long a node may go on after a look at the clock: for its cuts, an iteration, and its safe bound."""
    return FINISHING_SHARE * node_seconds(order, on_a_face=on_a_face) + SEPARATING * order**3


def require_time(clock: Clock, seconds: float) -> None:
    """End the step now, unless work of this length fits in the time that is left."""
    clock.check()
    if seconds > clock.remaining + GRACE:
        raise OutOfTime
