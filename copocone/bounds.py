"""The result of bounding a problem."""

from __future__ import annotations

import html
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import TYPE_CHECKING, Any

import numpy as np

from copocone.errors import CertificateError
from copocone.runtime import plotting

if TYPE_CHECKING:
    from copocone.proofs.certificate import Certificate

UNSAFE = "the bounds hold only to the solver's tolerance, and may be slightly on the wrong side"
UNSAFE_VERDICT = "this was found to the solver's tolerance"
VERDICTS = ("infeasible", "unbounded")
# A value is 0 to a solver's tolerance if it is this small beside its own terms, or beside the objective's usual one.
CANCELLED = 1e-8
VANISHED = 1e-12
# The gap at such a value is measured against this share of the usual term. Any other value is itself the measure.
FLOOR = 0.1


@dataclass(frozen=True)
class SideReport:
    """What one side did. `status` is the engine's own: 'optimal' means that it solved the relaxation."""

    cone: str
    level: int | None
    engine: str
    status: str
    seconds: float
    iterations: int = 0

    @property
    def label(self) -> str:
        return self.cone if self.level is None else f"{self.cone}_{self.level}"

    def __str__(self) -> str:
        return f"{self.label} by {self.engine}: {self.status}, {self.seconds:.2f} s"


@dataclass(frozen=True)
class Step:
    """The bounds after `seconds`, and the step, such as 'K_1', that was running or had just ended."""

    name: str
    seconds: float
    lower: float
    upper: float
    _floor: float = field(default=0.0, repr=False, compare=False)
    nodes: int = field(default=0, compare=False)
    open_nodes: int = field(default=0, compare=False)

    @property
    def gap(self) -> float:
        return relative_gap(self.lower, self.upper, 1.0)

    @property
    def relative_gap(self) -> float:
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
    """lower <= optimum <= upper, in the user's units and sense. docs/reference.md describes each field."""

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
        """The gap relative to the bounds, or to 1 if they are smaller. It depends on the objective's units."""
        return relative_gap(self.lower, self.upper, 1.0)

    @property
    def relative_gap(self) -> float:
        """The gap relative to the bounds, in any units. For an optimum of 0 it is relative to the data."""
        return relative_gap(self.lower, self.upper, self._floor)

    def certificate(self) -> Certificate:
        """An exact proof of the bounds, which gives up only their last digits.

        It warns of a side that cannot be proved, and raises CertificateError if neither can.
        """
        if self._certify is None:
            raise CertificateError("these bounds come with no evidence, so there is nothing to prove")
        return self._certify()

    def plot(self, by: str | None = None, ax: Any = None) -> Any:
        """Draw the sandwich closing, by "level" or by "time", and return the matplotlib axes.

        By level, which is the default above level 0, this solves the lower levels of the same cones.
        """
        return plotting.draw(self, self._lower_levels, by, ax)

    def _repr_html_(self) -> str:
        cells = (
            f"<tr><th>{name}</th><td style='text-align:left'>{html.escape(text)}</td></tr>"
            for name, text in self._table()
        )
        return f"<table>{''.join(cells)}</table>"

    def _table(self) -> list[tuple[str, str]]:
        rows = [
            ("status", self.status),
            ("lower", rounded(self.lower, up=False)),
            ("upper", rounded(self.upper, up=True)),
            ("gap", f"{self.relative_gap:.3g}"),
            ("safe", "yes" if self.safe else f"no: {UNSAFE_VERDICT if self.status in VERDICTS else UNSAFE}"),
        ]
        rows += [("nodes", str(self.nodes))] if self.nodes else []
        rows += [(name, str(side)) for name, side in (("inner", self.inner), ("outer", self.outer)) if side]
        return rows + [("note", note) for note in self.notes]

    def __str__(self) -> str:
        return "\n".join(f"{name:<7} {text}" for name, text in self._table())

    def __repr__(self) -> str:
        lower, upper = rounded(self.lower, up=False), rounded(self.upper, up=True)
        return f"<Bounds [{lower}, {upper}], {self.status}, {'safe' if self.safe else 'not safe'}>"


def relative_gap(lower: float, upper: float, floor: float) -> float:
    if math.isinf(lower) or math.isinf(upper):
        return math.inf
    return (upper - lower) / (max(floor, abs(lower), abs(upper)) or 1.0)


def floor_at(value: float, blur: float, usual: float) -> float:
    """The floor of the relative gap at a feasible value, given how well that is known, and a usual term."""
    return FLOOR * usual if abs(value) <= max(blur, VANISHED * usual) else 0.0


def rounded(value: float, *, up: bool, digits: int = 10) -> str:
    """A bound as text, rounded away from the optimum, so that what is printed is a bound too."""
    if math.isinf(value):
        return str(value)
    context = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return f"{float(context.create_decimal(float(value))) + 0.0:.{digits}g}"
