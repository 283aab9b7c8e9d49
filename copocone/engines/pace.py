"""How long the steps take that cannot look at the clock, so that none is begun too late.

The rates are those of one core of an ordinary machine. They decide only what is tried, never what is claimed.
"""

from __future__ import annotations

from copocone.contract import sizes
from copocone.contract.approximation import Size
from copocone.runtime.clock import Clock, OutOfTime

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
# Seconds for a node of the tree, over the cube of its order: for one round with its set-up and its safe bound. That
# takes this many times as long on a face, and this share of it comes after the last look at the clock.
VISITING = 6e-10
ON_A_FACE = 2.0
FINISHING_SHARE = 0.7
# To state the root's relaxation as the model's X takes this share of a visit.
LIFTING_SHARE = 0.45
# The first search from a relaxation finds the best points, so it gets this many seconds even at the deadline.
ROUNDING_SECONDS = 0.25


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


def node_seconds(order: int, *, on_a_face: bool) -> float:
    """The shortest visit that gives a node of the tree a bound."""
    return VISITING * order**3 * (ON_A_FACE if on_a_face else 1.0)


def require_time(clock: Clock, seconds: float) -> None:
    """End the step now, unless work of this length fits in the time that is left."""
    clock.check()
    if seconds > clock.remaining + GRACE:
        raise OutOfTime
