"""Local search. What it finds is feasible, and so a bound, but not known to be optimal."""

from copocone.local.replicator import Ascent, exponential_replicator_dynamics, replicator_dynamics
from copocone.local.simplex import local_minima

__all__ = ["Ascent", "exponential_replicator_dynamics", "local_minima", "replicator_dynamics"]
