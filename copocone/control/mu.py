"""The structured singular value, for scalar uncertainties."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from copocone.errors import InputError
from copocone.runtime import arguments
from copocone.runtime.clock import Clock
from copocone.sos import lmi, systems
from copocone.standard.form import EPS

# The bisection stops this far below the norm of M: the proofs involve the square, which the solver cannot see.
SMALLEST_BOUND = 1e-6


@dataclass(frozen=True, eq=False)
class MuBound:
    """The result of `mu_bound`.

    Attributes
    ----------
    upper : float
        An upper bound on μ(M). So I - M Diag(δ) is nonsingular whenever every abs(δ_i) < 1 / upper.
    order : int
        The order of the relaxation.
    """

    upper: float
    order: int

    def __repr__(self) -> str:
        return f"<MuBound: mu <= {self.upper!r}, at order {self.order}>"


def mu_bound(
    M: Any, real: Any = False, order: int = 2, *, tol: float = 1e-4, time_limit: float | None = None
) -> MuBound:
    """Return an upper bound on the structured singular value of M, with one uncertain scalar for each row.

    Parameters
    ----------
    M : (n, n) array_like
        A real or complex matrix.
    real : bool or sequence of bool
        Whether the uncertain scalars are real: one truth value for all, or one for each.
    order : {1, 2}
        Order 1 is the standard bound, by D and G scalings. Order 2 starts from it, and uses the quartic relaxation.
    tol : float
        The relative width at which the bisection stops.
    time_limit : float, optional
        Seconds, after which a weaker bound is returned.

    Returns
    -------
    MuBound
        The least value that was proved.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.
    TooLargeError
        If the problem is past a [limit](limits.md).

    Examples
    --------
    >>> import copocone as cc
    >>> round(cc.control.mu_bound([[3j, 1], [0, 2]], order=1).upper, 1)
    3.0
    """
    order = lmi.checked_order(order)
    clock = Clock.after(time_limit)
    tol = max(arguments.number(tol, "tol", strict=True), 4 * EPS)
    M = _complex_matrix(M)
    n = len(M)
    flags = np.array(real, dtype=object)
    if flags.shape not in ((), (n,)) or not all(isinstance(flag, bool | np.bool_) for flag in flags.flat):
        raise InputError(f"real is {real!r}, but must be True, False, or one of them for each of the {n} rows of M")
    flags = np.broadcast_to(flags.astype(bool), n)
    # A diagonal similarity leaves mu as it is, and one by powers of two rounds nothing.
    with np.errstate(invalid="ignore"):  # SciPy casts the factors to integers, and does not use the result.
        M = scipy.linalg.matrix_balance(M, permute=False)[0]
    scale = lmi.scale_of(M)
    loop = _Loop(M / scale, flags)
    loop.check_fits(order)
    upper = float(np.linalg.norm(loop.M, 2) * (1 + 8 * (n + 2) * EPS))
    least_bound = max(SMALLEST_BOUND * upper, 0.0 if flags.any() else np.abs(np.linalg.eigvals(loop.M)).max())
    for level in range(1, order + 1):
        lower = least_bound
        # Order 1 is often exact, which one failed step just below it shows.
        gamma = upper * (1 - tol / 2) if level == 2 else (lower + upper) / 2
        while upper - lower > tol * upper and clock.remaining:
            if systems.prove(*loop.forms(gamma), level, clock):
                upper = gamma
            else:
                lower = gamma
            gamma = (lower + upper) / 2
    return MuBound(float(upper * scale), order)


def _complex_matrix(M: Any) -> np.ndarray:
    try:
        array = M if sparse.issparse(M) else np.asanyarray(M)
    except ValueError:
        array = None
    if array is None or array.dtype.kind != "c":
        return arguments.dense_matrix(M, "M").astype(complex)
    return arguments.dense_matrix(array.real, "M") + 1j * arguments.dense_matrix(array.imag, "M")


class _Loop:
    """The x with x = Diag(delta) M x for some |delta_i| <= 1 / gamma, as a system of real quadratic forms."""

    def __init__(self, M: np.ndarray, real: np.ndarray) -> None:
        self.M = M
        self.real = real
        # A singular real matrix has a real null vector, so then x needs no imaginary part.
        self.all_real = bool(real.all() and not M.imag.any())

    def check_fits(self, order: int) -> None:
        n = len(self.M) * (1 if self.all_real else 2)
        lmi.check_fits("the standard relaxation", 2 * len(self.M), n * n)
        if order == 2:
            systems.quartic_classes(np.concatenate(self.forms(1.0)))

    def forms(self, gamma: float) -> tuple[np.ndarray, np.ndarray]:
        """|(Mx)_i|^2 - gamma^2 |x_i|^2 >= 0 and, for a real delta_i, Im(conj(x_i) (Mx)_i) = 0."""
        M = self.M
        I = np.eye(len(self.M))
        A = M.conj()[:, :, None] * M[:, None] - gamma**2 * I[:, :, None] * I[:, None]
        # Raised by more than their rounding, the inequalities lose no solution. The equations are exact.
        rounding = 16 * EPS * (np.linalg.norm(M, axis=1) ** 2 + gamma**2) + np.finfo(float).tiny
        A += rounding[:, None, None] * I
        B = (1j * I[:, :, None] * M[:, None])[self.real & (not self.all_real)]
        return self._real_forms(A), self._real_forms(B)

    def _real_forms(self, H: np.ndarray) -> np.ndarray:
        H = (H + H.conj().transpose(0, 2, 1)) / 2
        return H.real if self.all_real else np.block([[H.real, -H.imag], [H.imag, H.real]])
