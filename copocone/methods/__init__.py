"""Methods from the literature that are built on standard quadratic programs."""

from copocone.methods.balls import BallBounds, lp_ball_bounds, nesterov_bound
from copocone.methods.guarantees import gap_bound, level_for, stable_set_values
from copocone.methods.hybrid_method import Escape, Hybrid, Stage, escape_step, hybrid

__all__ = [
    "BallBounds",
    "Escape",
    "Hybrid",
    "Stage",
    "escape_step",
    "gap_bound",
    "hybrid",
    "level_for",
    "lp_ball_bounds",
    "nesterov_bound",
    "stable_set_values",
]
