"""Problem families. Each function returns a `Model` whose bounds are in the problem's own units."""

from copocone.problems.assignment import qap
from copocone.problems.cuts import max_cut
from copocone.problems.mixed_binary import box_qp, burer
from copocone.problems.simplex import stqp
from copocone.problems.stable_sets import clique, stable_set

__all__ = ["box_qp", "burer", "clique", "max_cut", "qap", "stable_set", "stqp"]
