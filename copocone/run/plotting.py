"""The sandwich as a picture."""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from copocone.bounds import Bounds, Step
from copocone.contract.sizes import at_level
from copocone.errors import InputError
from copocone.run.options import Options
from copocone.run.sandwich import Sandwich
from copocone.runtime import extras

FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
# The first bounds of a run may be far out. The picture shows at most this multiple of the median gap.
WIDEST = 30


def draw(bounds: Bounds, by: str | None, axes: Any) -> Any:
    if by not in (None, "level", "time"):
        raise InputError(f"by is {by!r}, but must be 'level' or 'time'")
    if axes is None:
        axes = extras.require("matplotlib.pyplot", "plot").subplots(figsize=(6, 3.8), layout="constrained")[1]
    level = max((cone.r for cone in getattr(bounds._evidence, "cones", ()) if cone), default=0)
    last = Step("end", bounds.history[-1].seconds if bounds.history else 0.0, bounds.lower, bounds.upper)
    if by == "time" or (by is None and not level):
        steps = [*bounds.history, last]
        places, style = [step.seconds for step in steps], {"drawstyle": "steps-post", "marker": "."}
        axes.set_xlabel("seconds")
    else:
        steps = _lower_levels(bounds, level) if level else _ends_of_steps(bounds) or [last]
        places, style = list(range(len(steps))), {"marker": "o"}
        axes.set_xticks(places, [step.name for step in steps], parse_math=False)
        axes.set_xlabel("level r" if level else "step")
    lower, upper = np.array([(step.lower, step.upper) for step in steps]).T
    lower, upper = (np.where(np.isfinite(side), side, np.nan) for side in (lower, upper))
    axes.plot(places, upper, label="upper bound", color="tab:red", **style)
    axes.plot(places, lower, label="lower bound", color="tab:blue", **style)
    axes.fill_between(places, lower, upper, color="0.9", step="post" if "drawstyle" in style else None)
    gaps = (upper - lower)[upper > lower]
    if len(gaps) > 2 and gaps.max() > (reach := WIDEST * max(np.median(gaps), 1e-3 * gaps.max())):
        axes.set_ylim(
            max(np.nanmin(lower), lower[-1] - reach) - reach / 20, min(np.nanmax(upper), upper[-1] + reach) + reach / 20
        )
    axes.set_ylabel("objective")
    nodes = f", {bounds.nodes} nodes" if bounds.nodes > 1 else ""
    axes.set_title(f"{bounds.status}, gap {bounds.relative_gap:.2g}{nodes}")
    axes.legend()
    return axes


def _lower_levels(bounds: Bounds, level: int) -> list[Step]:
    """The same cones at each lower level, which together cost less than the level itself did."""
    best, steps = bounds._evidence, []
    for r in range(level):
        cones = (cone and at_level(cone, min(r, cone.r)) for cone in best.cones)
        found = Sandwich(best.form, best.family, Options(progress=False)).bound(*cones)
        steps.append(Step(str(r), 0.0, found.lower, found.upper))
    return [*steps, Step(str(level), 0.0, bounds.lower, bounds.upper)]


def _ends_of_steps(bounds: Bounds) -> list[Step]:
    history = bounds.history
    return [step for k, step in enumerate(history) if k + 1 == len(history) or history[k + 1].name != step.name]


def format_for(path: str | os.PathLike[str]) -> str:
    """The picture format that a file name asks for."""
    extras.require("matplotlib.figure", "plot")
    kind = Path(path).suffix.lower().removeprefix(".") or "png"
    if kind not in FORMATS:
        raise InputError(f"cannot write {os.fspath(path)!r}: a plot is one of {', '.join(FORMATS)}")
    return kind


def picture(bounds: Bounds, kind: str, title: str) -> bytes:
    """The plot as the content of a file. It needs no screen."""
    axes = extras.require("matplotlib.figure", "plot").Figure(figsize=(6, 3.8), layout="constrained").subplots()
    draw(bounds, None, axes).set_title(f"{Path(title).name}: {axes.get_title()}", parse_math=False)
    axes.figure.savefig(content := io.BytesIO(), format=kind, dpi=120)
    return content.getvalue()
