"""Problem families. Each function returns a `Model` whose bounds are in the problem's own units and sense.

Call `bound()` on it for bounds from one pair of cones, or `refine()` to close the gap.
[Reformulations](reformulations.md) explains each model.
"""

from copocone.problems.all_quadratic import all_quadratic
from copocone.problems.assignment import qap
from copocone.problems.maximum_cut import max_cut
from copocone.problems.mixed_binary import box_qp, burer
from copocone.problems.polytopes import l1_ball, polytope_qp
from copocone.problems.simplex import stqp
from copocone.problems.stable_sets import clique, stable_set
from copocone.problems.unconstrained_binary import qubo

__all__ = [
    "all_quadratic",
    "box_qp",
    "burer",
    "clique",
    "l1_ball",
    "max_cut",
    "polytope_qp",
    "qap",
    "qubo",
    "stable_set",
    "stqp",
]
