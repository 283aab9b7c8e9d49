"""Problem families. Each function returns a `Model` whose bounds are in the problem's own units."""

from copocone.problems.simplex import stqp
from copocone.problems.stable_sets import clique, stable_set

__all__ = ["clique", "stable_set", "stqp"]
