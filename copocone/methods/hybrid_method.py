"""The hybrid method for max x'Ax over the simplex (Bomze, Dür, de Klerk, Roos, Quist and Terlaky, 2000)."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from copocone.decisions.copositivity import decide
from copocone.errors import InputError
from copocone.exact.rational import binary, exactly, in_floats
from copocone.exact.supports import SupportSearch
from copocone.local.minima import local_minima
from copocone.local.replicator import replicator_dynamics, simplex_point
from copocone.proofs.certificate import Certificate
from copocone.runtime import arguments
from copocone.runtime.clock import Clock, OutOfTime
from copocone.verifier.exact_form import integer_matrix
from copocone.verifier.fields import Field

# The escape step is tried with each of these (epsilon, mu) in turn, restarting from its best columns.
ESCAPES = ((0.2, 9.0), (0.8, 9.0))
MOST_COLUMNS = 10
REPLICATOR_STEPS = 300
# An entry of the square root this far below zero is rounding.
ROOT_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Escape:
    """One affine-scaling step, in the letters of Bomze et al. (2000).

    Attributes
    ----------
    x : ndarray
        The best of `points`.
    value : float
        Its value x'Ax.
    alpha : float
        The step length.
    q : float
        The normalising factor of the direction.
    dy : float
        The direction's change of the dual variable y, which is -⟨X, S⟩ / q.
    X : ndarray
        The interior point from which the step starts.
    Y : ndarray
        The point that a full step would reach.
    X_new : ndarray
        (1 - alpha) X + alpha Y.
    points : ndarray
        The nonzero columns of the square root of `X_new`, scaled onto the simplex, one in each row.
    """

    x: np.ndarray
    value: float
    alpha: float
    q: float = field(repr=False)
    dy: float = field(repr=False)
    X: np.ndarray = field(repr=False)
    Y: np.ndarray = field(repr=False)
    X_new: np.ndarray = field(repr=False)
    points: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False)
class Stage:
    """One point of a run of `hybrid`.

    Attributes
    ----------
    kind : str
        Where it came from: "start", "replicator", "witness" or "escape".
    value : float
        Its value x'Ax.
    x : ndarray
        The point.
    """

    kind: str
    value: float
    x: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False)
class Hybrid:
    """The result of `hybrid`.

    Attributes
    ----------
    value : float
        The value x'Ax of the best point.
    upper : float
        An upper bound on the maximum. Without a proof, it is the largest entry of A.
    is_global : bool
        Whether the point is proved to be a global maximum, within the tolerance.
    x : ndarray
        The best point.
    trace : tuple of Stage
        The points of the run, in order.
    certificate : Certificate or None
        With `is_global`, the proof that no point has a value above `upper`.
    """

    value: float
    upper: float
    is_global: bool
    x: np.ndarray = field(repr=False)
    trace: tuple[Stage, ...] = field(repr=False)
    certificate: Certificate | None = field(repr=False)


def escape_step(
    A: Any, x: Any, y: float | None = None, *, epsilon: float = 0.2, mu: float = 9.0, alpha: float | None = None
) -> Escape:
    """Return one step that tries to escape from a local maximum of x'Ax over the simplex.

    It moves from xx' into the interior, and then along the affine-scaling direction for S = yE - A, where E is the
    matrix of ones.

    Parameters
    ----------
    A : (n, n) array_like
        The symmetric matrix of the objective.
    x : (n,) array_like
        The nonnegative point to escape from. It is scaled onto the simplex.
    y : float, optional
        A value that makes S copositive. By default it is the largest entry of A.
    epsilon : float
        How far to move into the interior, above 0 and at most 1: X = (1 - epsilon) xx' + epsilon I / n.
    mu : float
        The positive parameter of the direction.
    alpha : float, optional
        The step length. By default it is the largest of 1, 0.8, 0.64, ... for which the square root of the new X is
        real and nonnegative.

    Returns
    -------
    Escape
        The new points, and the quantities of the step.

    Raises
    ------
    InputError
        If an argument is not valid, or `alpha` is too large for that square root.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.methods.escape_step([[2, 1], [1, 3]], [1, 0]).points.shape
    (2, 2)
    """
    A = arguments.symmetric_matrix(A, "A")
    n = len(A)
    x = simplex_point(x, "x", len(A))
    mu = arguments.number(mu, "mu", strict=True)
    S = (A.max() if y is None else arguments.number(y, "y", least=A.diagonal().max())) - A
    if not 0 < arguments.number(epsilon, "epsilon") <= 1:
        raise InputError(f"epsilon is {epsilon!r}, but must be above 0 and at most 1")
    X = (1 - epsilon) * np.outer(x, x) + epsilon / n * np.eye(n)
    along = S.sum() / (np.vdot(S, S) or 1.0)
    q = 1 + mu * (n**2 - along * S.sum())
    Y = (X + mu * (1 - along * S)) / q
    for step in [*0.8 ** np.arange(60), 0.0] if alpha is None else [arguments.number(alpha, "alpha")]:
        X_new = (1 - step) * X + step * Y
        values, vectors = np.linalg.eigh(X_new)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        if min(values[0], root.min()) >= -ROOT_ROUNDING:
            points = np.maximum(root, 0)[root.sum(axis=1) > ROOT_ROUNDING]
            points /= points.sum(axis=1, keepdims=True)
            best = max(points, key=lambda point: point @ A @ point)
            return Escape(best, float(best @ A @ best), float(step), q, -float(np.vdot(X, S)) / q, X, Y, X_new, points)
    raise InputError(f"alpha is {alpha!r}, too large: the square root of the new X is not real and nonnegative")


def hybrid(A: Any, start: Any = None, *, tol: float = 1e-9, time_limit: float | None = None, seed: int = 0) -> Hybrid:
    """Return the maximum of x'Ax over the simplex, with a proof that it is global.

    Replicator dynamics climb to a local maximum v. It is global if vE - A is copositive, and a witness to the contrary
    is a better point. Where the sign tests do not decide that, `escape_step` is tried, and only then the full exact
    check.

    Parameters
    ----------
    A : (n, n) array_like
        The symmetric matrix of the objective.
    start : (n,) array_like, optional
        A nonnegative point, which is scaled onto the simplex. By default it is the centre.
    tol : float
        The maximum is proved to within this, times the largest absolute entry of A.
    time_limit : float, optional
        Seconds. At the limit, or on Ctrl-C, the best point is returned with `is_global` False.
    seed : int
        The seed of the random searches. One seed gives one result, on one machine and without a time limit.

    Returns
    -------
    Hybrid
        The best point, the proof, and the points on the way.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> result = cc.methods.hybrid([[2, 1], [1, 3]], start=[1, 0])
    >>> round(result.value, 6), result.is_global
    (3.0, True)
    """
    A = arguments.symmetric_matrix(A, "A")
    run = _Run(A, arguments.number(tol, "tol", strict=True) * (np.abs(A).max() or 1.0), Clock.after(time_limit))
    x = simplex_point(start, "start", len(A))
    rng = np.random.default_rng(arguments.whole_number(seed, "seed"))
    run.trace = [Stage("start", float(x @ A @ x), x), run.climbed(x)]
    with suppress(OutOfTime, KeyboardInterrupt):
        while stages := next(run.improvements(rng), None):
            run.trace += stages
    best = run.trace[-1]
    proved = run.certificate is not None
    upper = best.value + run.margin if proved else float(A.max())
    return Hybrid(best.value, upper, proved, best.x, tuple(run.trace), run.certificate)


class _Run:
    def __init__(self, A: np.ndarray, margin: float, clock: Clock) -> None:
        self.A = A
        self.margin = margin
        self.clock = clock
        self.trace: list[Stage] = []
        self.certificate: Certificate | None = None

    def climbed(self, x: np.ndarray) -> Stage:
        """Replicator dynamics, with a polish that makes the limit accurate."""
        ascent = replicator_dynamics(self.A, x, tol=1e-7, max_steps=REPLICATOR_STEPS)
        points, values = local_minima(-self.A, ascent.x)
        polished = -values[0] >= ascent.value
        return Stage("replicator", float(max(-values[0], ascent.value)), points[0] if polished else ascent.x)

    def improvements(self, rng: np.random.Generator) -> Iterator[list[Stage]]:
        """Ways to a better local maximum, the cheapest first. There are none once the last one is proved global."""
        A = self.A
        current = self.trace[-1]
        self.clock.check()
        S = binary(current.value + self.margin) - exactly(A)
        signs = SupportSearch(integer_matrix(S), strict=False)
        undecided = len(list(islice(signs, 2))) > 1
        for epsilon, mu in ESCAPES if undecided else ():
            points = escape_step(A, current.x, epsilon=epsilon, mu=mu).points
            for x in sorted(points, key=lambda x: -(x @ A @ x))[:MOST_COLUMNS]:
                self.clock.check()
                if (stage := self.climbed(x)).value > current.value + self.margin:
                    yield [Stage("escape", float(x @ A @ x), x), stage]
        decision = decide(S, self.clock, rng)
        if decision.answer:
            self.certificate = decision.certificate
        elif decision.certificate is not None:
            x = in_floats(Field(decision.certificate.content["outer"]).vector())
            x /= x.sum()
            if (stage := self.climbed(x)).value > current.value:
                yield [Stage("witness", float(x @ A @ x), x), stage]
