"""The result of bounding a problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from copocone.errors import CertificateError
from copocone.runtime import plotting
from copocone.runtime.notebook import html_table

if TYPE_CHECKING:
    from copocone.proofs.certificate import Certificate

UNSAFE = "the bounds hold only to the solver's tolerance, and may be slightly on the wrong side"
UNSAFE_VERDICT = "this was found to the solver's tolerance"
VERDICTS = ("infeasible", "unbounded")
# A value is 0 to a solver's tolerance if it is this small beside its own terms, or beside the objective's usual one.
CANCELLED = 1e-8
ZERO_BESIDE_USUAL_TERM = 1e-12
# The gap at such a value is measured against this share of the usual term. Any other value is itself the measure.
GAP_FLOOR_SHARE = 0.1
# A notebook shows this many entries of a solution.
MOST_SHOWN = 50


@dataclass(frozen=True)
class SideReport:
    """How one side, the inner or the outer, was solved.

    Attributes
    ----------
    cone : str
        The name of the cone.
    level : int or None
        Its level, or None if it has no levels.
    engine : str
        The [engine](cones.md#engines) that solved the relaxation.
    status : str
        The engine's own status. "optimal" means only that it solved the relaxation.
    seconds : float
        The time that it took.
    iterations : int
        The number of its iterations.
    symmetry : str or None
        What a [symmetry](symmetry.md) reduced the relaxation to: its orbits, rows and largest block. None if none did.
    """

    cone: str
    level: int | None
    engine: str
    status: str
    seconds: float
    iterations: int = 0
    symmetry: str | None = None

    @property
    def label(self) -> str:
        """The cone with its level, such as "K_1"."""
        return self.cone if self.level is None else f"{self.cone}_{self.level}"

    def __str__(self) -> str:
        reduction = f"; by symmetry, {self.symmetry}" if self.symmetry else ""
        return f"{self.label} by {self.engine}: {self.status}, {self.seconds:.2f} s{reduction}"


@dataclass(frozen=True)
class Step:
    """The bounds at one moment of a run.

    Attributes
    ----------
    name : str
        The step, such as "K_1", that was running or had just ended.
    seconds : float
        The time since the run began.
    lower : float
        The best lower bound at that time.
    upper : float
        The best upper bound at that time.
    nodes : int
        The number of nodes of the tree that had been bounded.
    open_nodes : int
        The number of nodes that were still open.
    x : ndarray or None
        The best feasible point at that time, as in `Bounds.x`. It is None until there is one, and for a `Program`.
    """

    name: str
    seconds: float
    lower: float
    upper: float
    _floor: float = field(default=0.0, repr=False, compare=False)
    nodes: int = field(default=0, compare=False)
    open_nodes: int = field(default=0, compare=False)
    x: np.ndarray | None = field(default=None, repr=False, compare=False)

    @property
    def gap(self) -> float:
        """`Bounds.gap` at that time."""
        return relative_gap(self.lower, self.upper, 1.0)

    @property
    def relative_gap(self) -> float:
        """`Bounds.relative_gap` at that time."""
        return relative_gap(self.lower, self.upper, self._floor)


class _OnDemand:
    """A field that is None by default. It may be given a function, which gives the value under the field's name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: Any, owner: type) -> Any:
        value = None if instance is None else vars(instance)[self._name]
        return value(self._name) if callable(value) else value


@dataclass(frozen=True, eq=False, repr=False)
class Bounds:
    """The result of a run: lower <= optimum <= upper, in your units and sense.

    The [glossary](glossary.md) explains the terms.

    Attributes
    ----------
    lower : float
        The lower bound, or minus infinity if none is known.
    upper : float
        The upper bound, or infinity if none is known.
    status : str
        "optimal" if `relative_gap` is within the tolerance, or only one possible value is left. Otherwise "bounded",
        "infeasible", "unbounded", "time_limit" or "interrupted".
    safe : bool
        Whether the bounds [allow for the solver's error](cones.md#what-safe-means).
    x : ndarray or None
        For a model from `copocone.problems`, the best feasible point.
    solution : dict
        That point in the problem's own terms. For a `Program`, the variables of the restriction by name.
    X : ndarray or None
        The completely positive point behind the outer cone's bound.
    factor : ndarray or None
        A matrix B >= 0 with X = BB'.
    y : ndarray or None
        The dual point behind the inner cone's bound. On a [face](reformulations.md#facial-reduction), the entries for
        the equations are not shadow prices. After a tree, or a presolve that has changed the model, `y` and `S` are
        those of the inner cone on the model as stated. That is solved when one of them is first read, and b'y may then
        be weaker than the bound.
    S : ndarray or None
        The dual slack matrix for `y`. It is copositive if one constraint has only positive coefficients, and otherwise
        up to the engine's residual. On a face, it is copositive only there.
    relaxed : ndarray or None
        The X of the inner cone's relaxation, in the model's units, for your own rounding. A `Program` has it if it has
        one added constraint.
    duals : tuple of ndarray
        For a `Program`, the restriction's multiplier of each added constraint, in order.
    inner : SideReport or None
        How the inner cone's side was solved.
    outer : SideReport or None
        How the outer cone's side was solved.
    history : tuple of Step
        One step for each change of the bounds.
    nodes : int
        The number of nodes of the tree that were bounded, or 0 if there was no tree.
    notes : tuple of str
        Why a bound is weak or missing, and what to try.

    Examples
    --------
    >>> import copocone as cc
    >>> bounds = cc.problems.stqp([[1, 0], [0, 1]]).bound()
    >>> bounds.status, bounds.safe, bounds.lower <= 0.5 <= bounds.upper
    ('optimal', True, True)
    """

    lower: float
    upper: float
    status: str
    safe: bool
    X: np.ndarray | None = _OnDemand()  # type: ignore[assignment]
    y: np.ndarray | None = _OnDemand()  # type: ignore[assignment]
    S: np.ndarray | None = _OnDemand()  # type: ignore[assignment]
    x: np.ndarray | None = None
    factor: np.ndarray | None = _OnDemand()  # type: ignore[assignment]
    inner: SideReport | None = None
    outer: SideReport | None = None
    history: tuple[Step, ...] = ()
    notes: tuple[str, ...] = ()
    solution: dict[str, Any] = field(default_factory=dict)
    _certify: Callable[[], Certificate] | None = None
    relaxed: np.ndarray | None = _OnDemand()  # type: ignore[assignment]
    duals: tuple[np.ndarray, ...] = ()
    nodes: int = 0
    _floor: float = 0.0
    #: For each level below that of the cones, the function that solves it.
    _lower_levels: tuple[Callable[[], Bounds], ...] = ()

    @property
    def gap(self) -> float:
        """(upper - lower) / max(1, abs(lower), abs(upper)). It depends on the units of the objective."""
        return relative_gap(self.lower, self.upper, 1.0)

    @property
    def relative_gap(self) -> float:
        """The [relative gap](optima.md#the-relative-gap), which reports show. It is infinite if either bound is."""
        return relative_gap(self.lower, self.upper, self._floor)

    def certificate(self) -> Certificate:
        """Return an exact [proof](proofs.md) of the bounds, which gives up only their last digits.

        It warns if one side cannot be proved.

        Returns
        -------
        Certificate
            The proof, for `copocone.verify`.

        Raises
        ------
        CertificateError
            If neither side can be proved.
        """
        if self._certify is None:
            raise CertificateError("these bounds come with no evidence, so there is nothing to prove")
        return self._certify()

    def plot(self, by: str | None = None, ax: Any = None) -> Any:
        """Draw how the bounds approach each other, and return the axes. This needs the extra `plot`.

        Parameters
        ----------
        by : {"level", "time"}, optional
            The horizontal axis. By level, which is the default above level 0, this solves the lower levels of the same
            cones.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default they are new.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        InputError
            If `by` is not valid, or matplotlib is missing.
        """
        return plotting.draw(self, self._lower_levels, by, ax)

    def _repr_html_(self) -> str:
        solution = [(name, _value_text(value)) for name, value in islice(self.solution.items(), MOST_SHOWN)]
        if len(self.solution) > MOST_SHOWN:
            solution.append(("...", f"{len(self.solution) - MOST_SHOWN} more"))
        return html_table([*self._table(), *solution])

    def _table(self) -> list[tuple[str, str]]:
        rows = [
            ("status", self.status),
            ("lower", rounded(self.lower, up=False)),
            ("upper", rounded(self.upper, up=True)),
            ("gap", f"{self.relative_gap:.3g} (relative)"),
            ("safe", "yes" if self.safe else f"no: {UNSAFE_VERDICT if self.status in VERDICTS else UNSAFE}"),
        ]
        rows += [("nodes", str(self.nodes))] if self.nodes else []
        rows += [(name, str(side)) for name, side in (("inner", self.inner), ("outer", self.outer)) if side]
        return rows + [("note", note) for note in self.notes]

    def __str__(self) -> str:
        return "\n".join(f"{name:<7} {text}" for name, text in self._table())

    def __repr__(self) -> str:
        lower = rounded(self.lower, up=False)
        upper = rounded(self.upper, up=True)
        return f"<Bounds [{lower}, {upper}], {self.status}, {'safe' if self.safe else 'not safe'}>"


def _value_text(value: Any) -> str:
    """Return a member of `Bounds.solution` as text. A long one is cut short."""
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, suppress_small=True, threshold=2 * MOST_SHOWN)
    if isinstance(value, dict):
        words = [f"{name}={_value_text(entry)}" for name, entry in islice(value.items(), MOST_SHOWN)]
    elif isinstance(value, list):
        words = list(map(str, value[:MOST_SHOWN]))
    else:
        return f"{value:.9g}" if isinstance(value, float) else str(value)
    rest = [f"and {len(value) - MOST_SHOWN} more"] if len(value) > MOST_SHOWN else []
    return ", ".join(words + rest) or "none"


def relative_gap(lower: float, upper: float, floor: float) -> float:
    if math.isinf(lower) or math.isinf(upper):
        return math.inf
    return (upper - lower) / (max(floor, abs(lower), abs(upper)) or 1.0)


def floor_at(value: float, blur: float, usual: float) -> float:
    """Return the floor of the relative gap at a feasible value. It is 0 unless the value itself counts as 0.

    `blur` is the error that a solver's tolerance may leave in the value, and `usual` the size of a usual term.
    """
    return GAP_FLOOR_SHARE * usual if abs(value) <= max(blur, ZERO_BESIDE_USUAL_TERM * usual) else 0.0


def rounded(value: float, *, up: bool, digits: int = 10) -> str:
    """A bound as text, rounded away from the optimum, so that what is printed is a bound too."""
    if math.isinf(value):
        return str(value)
    context = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return f"{float(context.create_decimal(float(value))) + 0.0:.{digits}g}"
