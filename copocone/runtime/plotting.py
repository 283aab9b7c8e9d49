"""The sandwich as a picture."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from copocone.errors import InputError
from copocone.runtime import extras

FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
# The first bounds of a run may be far out. The picture shows at most this multiple of the median gap.
WIDEST = 30
# By time, it reaches this multiple of the last open gap beyond the final bounds, but at most this share of their size.
GAP_MULTIPLE = 10
SIZE_SHARE = 0.1
# A relative gap below this looks closed, so an earlier one sets the scale of a run that has ended as optimal.
LOOKS_CLOSED = 1e-3
MARGIN = 0.05


class _Mark(NamedTuple):
    """The bounds at one place on the horizontal axis."""

    name: str
    seconds: float
    lower: float
    upper: float


def draw(bounds: Any, lower_levels: Sequence[Callable[[], Any]], by: str | None, axes: Any) -> Any:
    """Draw a `Bounds` on the axes. `lower_levels` solves the same cones at each level below theirs."""
    if by not in (None, "level", "time"):
        raise InputError(f"by is {by!r}, but must be 'level' or 'time'")
    if axes is None:
        axes = extras.require("matplotlib.pyplot", "plot").subplots(figsize=(6, 3.8), layout="constrained")[1]
    level = len(lower_levels)
    last = _Mark("end", bounds.history[-1].seconds if bounds.history else 0.0, bounds.lower, bounds.upper)
    is_by_time = by == "time" or (by is None and not level)
    if is_by_time:
        steps = [*bounds.history, last]
        places, style = [step.seconds for step in steps], {"drawstyle": "steps-post", "marker": "."}
        axes.set_xlabel("seconds")
    else:
        steps = _levels(bounds, lower_levels) if level else _ends_of_steps(bounds) or [last]
        places, style = list(range(len(steps))), {"marker": "o"}
        axes.set_xticks(places, [step.name for step in steps], parse_math=False)
        axes.set_xlabel("level r" if level else "step")
    lower, upper = np.array([(step.lower, step.upper) for step in steps]).T
    lower, upper = (np.where(np.isfinite(side), side, np.nan) for side in (lower, upper))
    axes.plot(places, upper, label="upper bound", color="tab:red", **style)
    axes.plot(places, lower, label="lower bound", color="tab:blue", **style)
    axes.fill_between(places, lower, upper, color="0.9", step="post" if "drawstyle" in style else None)
    reach = _reach_by_time(bounds) if is_by_time else _reach_by_step((upper - lower)[upper > lower])
    if np.isfinite(upper[-1] - lower[-1] + reach):
        bottom = max(np.nanmin(lower), lower[-1] - reach)
        top = min(np.nanmax(upper), upper[-1] + reach)
        if top > bottom:
            axes.set_ylim(bottom - MARGIN * (top - bottom), top + MARGIN * (top - bottom))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_ylabel("objective")
    nodes = f", {bounds.nodes} nodes" if bounds.nodes > 1 else ""
    axes.set_title(f"{bounds.status}, relative gap {bounds.relative_gap:.2g}{nodes}")
    axes.legend()
    return axes


def _reach_by_time(bounds: Any) -> float:
    """How far the picture reaches beyond the final bounds, so that the final gap can be seen."""
    gap = final_gap = bounds.upper - bounds.lower
    if bounds.status == "optimal":
        still_open = [step for step in (*bounds.history, bounds) if LOOKS_CLOSED <= step.relative_gap < np.inf]
        gap = still_open[-1].upper - still_open[-1].lower if still_open else np.inf
    size = max(abs(bounds.lower), abs(bounds.upper), bounds._floor) or np.inf
    return max(final_gap, min(GAP_MULTIPLE * gap, SIZE_SHARE * size))


def _reach_by_step(gaps: np.ndarray) -> float:
    return WIDEST * max(np.median(gaps), 1e-3 * gaps.max()) if len(gaps) > 2 else np.inf


def _levels(bounds: Any, lower_levels: Sequence[Callable[[], Any]]) -> list[_Mark]:
    """The bounds at each level. The lower levels together cost less than the level itself did."""
    results = [*(solve() for solve in lower_levels), bounds]
    return [_Mark(str(level), 0.0, result.lower, result.upper) for level, result in enumerate(results)]


def _ends_of_steps(bounds: Any) -> list[Any]:
    history = bounds.history
    return [step for k, step in enumerate(history) if k + 1 == len(history) or history[k + 1].name != step.name]


def format_for(path: str | os.PathLike[str]) -> str:
    """The picture format that a file name asks for."""
    extras.require("matplotlib.figure", "plot")
    kind = Path(path).suffix.lower().removeprefix(".") or "png"
    if kind not in FORMATS:
        raise InputError(f"cannot write {os.fspath(path)!r}: a plot is one of {', '.join(FORMATS)}")
    return kind


def picture(bounds: Any, kind: str, title: str) -> bytes:
    """The plot as the content of a file. It needs no screen."""
    axes = extras.require("matplotlib.figure", "plot").Figure(figsize=(6, 3.8), layout="constrained").subplots()
    bounds.plot(ax=axes).set_title(f"{Path(title).name}: {axes.get_title()}", parse_math=False)
    axes.figure.savefig(content := io.BytesIO(), format=kind, dpi=120)
    return content.getvalue()
