"""The report on one file: as JSON, as a row of the table of results, and as text."""

from __future__ import annotations

import math
import textwrap
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from copocone.cli.messages import printable

if TYPE_CHECKING:
    from copocone.batch.job import JobResult
    from copocone.bounds import Bounds


def as_record(file: str, problem: str, bounds: Bounds) -> dict[str, Any]:
    """Return the report for `--json`. JSON has no infinity, so an infinite value is None."""
    numbers = {name: getattr(bounds, name) for name in ("lower", "upper", "gap", "relative_gap")}
    return {
        "file": file,
        "problem": problem,
        "status": bounds.status,
        **{name: value if math.isfinite(value) else None for name, value in numbers.items()},
        "safe": bounds.safe,
        "nodes": bounds.nodes,
        "x": None if bounds.x is None else bounds.x.tolist(),
        "solution": bounds.solution,
        "inner": bounds.inner and asdict(bounds.inner),
        "outer": bounds.outer and asdict(bounds.outer),
        "notes": list(bounds.notes),
    }


def as_row(done: JobResult) -> dict[str, Any]:
    """Return the cells of the file's row in the table of results."""
    bounds = done.bounds
    messages = [*bounds.notes, *done.warnings]
    if done.error is not None:
        messages.append(str(done.error))
    sides = {name: side for name, side in (("inner", bounds.inner), ("outer", bounds.outer)) if side}
    return {
        "problem": done.problem,
        **{name: getattr(bounds, name) for name in ("status", "lower", "upper", "gap", "relative_gap", "safe")},
        "seconds": round(done.seconds, 3),
        **{name: printable(f"{side.label} by {side.engine}: {side.status}") for name, side in sides.items()},
        "message": printable("; ".join(messages)),
    }


def as_text(file: str, problem: str, bounds: Bounds) -> str:
    """Return the report for a terminal, as a column of names and a column of values."""
    rows = [("file", file), ("problem", problem), *bounds._table()]
    for name, value in bounds.solution.items():
        words = [f"{key}={entry:.9g}" for key, entry in value.items()] if isinstance(value, dict) else value
        rows.append((name, " ".join(map(str, words)) or "none"))
    width = max(len(name) for name, _ in rows) + 2
    wrapper = textwrap.TextWrapper(100, subsequent_indent=" " * width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(name.ljust(width) + printable(text)) for name, text in rows)
