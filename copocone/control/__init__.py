"""Robustness and stability: the structured singular value, and quadratic forms on polyhedral cones."""

from copocone.control.lyapunov import Lyapunov, piecewise_lyapunov
from copocone.control.mu import MuBound, mu_bound
from copocone.control.positivity import ConeBound, cone_minimum

__all__ = ["ConeBound", "Lyapunov", "MuBound", "cone_minimum", "mu_bound", "piecewise_lyapunov"]
