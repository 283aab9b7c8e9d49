"""The root of a large program with a separable convex objective, bounded with no simplex iteration.

The tangents at the minimum of the convex relaxation, and its multipliers, are dual optimal for the linear relaxation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from copocone.checks.qp.linear_bounds import DualBound
from copocone.qp.interior import convex_minimum
from copocone.tree.linear.linearisation import Cuts, Linearisation, short_roots
from copocone.tree.linear.multipliers import LinearBound, checked
from copocone.tree.splits import Box

# About the seconds that Clarabel takes for each variable and each nonzero of the rows.
SECONDS_PER_NONZERO = 1e-5


def is_separable(linearisation: Linearisation) -> bool:
    """Return whether the program is large and sparse, and its only products are convex squares in the objective."""
    program = linearisation.data.program
    costs = linearisation.cost[linearisation.n :]
    has_only_squares = len(linearisation.squares) == len(costs) > 0 and (costs > 0).all()
    return bool(sparse.issparse(program.Q) and has_only_squares and not len(linearisation.data.products.lower))


def tangent_bound(
    linearisation: Linearisation, box: Box, stop: Callable[[], bool]
) -> tuple[LinearBound, np.ndarray] | None:
    """Return the bound of the convex relaxation and its minimum, or None if that was not found."""
    if (found := convex_minimum(linearisation.data.program, box.lb, box.ub, stop)) is None:
        return None
    squares = linearisation.squares
    roots = short_roots(found.x[linearisation.first[squares]])
    cuts = linearisation.standing_cuts.plus(Cuts(squares, roots, roots))
    lp = linearisation.on_box(box.lb, box.ub, cuts)
    y = np.zeros(len(lp.row_lower))
    y[: len(found.y)] = found.y
    y[-len(squares) :] = linearisation.cost[linearisation.n + squares]
    return checked(linearisation, cuts, DualBound(lp, y, 1.0)), found.x
