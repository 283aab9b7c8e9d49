"""Local search. What it finds is feasible, and so a bound, but not known to be optimal."""

from copocone.local.simplex import local_minima

__all__ = ["local_minima"]
