"""The work on one file. A job carries the file's bytes and returns plain data, so a worker needs no shared disk."""

from __future__ import annotations

import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from copocone.errors import CopoconeError
from copocone.formats.programs.solution_file import encoded_solution
from copocone.formats.source import Source

if TYPE_CHECKING:
    from copocone.bounds import Bounds

# Warnings are caught through global state, and a cluster's worker may run several jobs in threads.
_catching = threading.Lock()


@dataclass(frozen=True)
class Job:
    """`source` is the error instead, if the file could not be loaded. `plot` is a picture format."""

    source: Source | CopoconeError
    problem: str | None
    options: dict[str, Any]
    certificate: bool = False
    plot: str | None = None
    sense: str | None = None
    solution: bool = False


@dataclass
class Done:
    """`files` holds the 'certificate', the 'plot' and the 'solution'; `error` says why one is missing."""

    problem: str
    bounds: Bounds
    seconds: float
    warnings: list[str]
    files: dict[str, bytes] = field(default_factory=dict)
    error: CopoconeError | None = None


def run(job: Job) -> Done:
    from copocone.batch.many import solve
    from copocone.problems.reading import model_in
    from copocone.proofs.certificate import encoded
    from copocone.run import plotting

    if not isinstance(job.source, Source):
        raise job.source
    began, said = time.monotonic(), list[str]()
    with _caught(said):
        model = model_in(job.source, job.problem, job.sense)
    try:
        bounds = solve(model, job.options)
    except CopoconeError as error:
        raise type(error)(f"{job.source.place()}: {error}") from None
    # The matrices stay behind: a report does not show them, and they are most of what would travel.
    light = replace(bounds, X=None, y=None, S=None, factor=None, relaxed=None, _evidence=None)
    done = Done(model.problem, light, time.monotonic() - began, said)
    if job.solution and bounds.x is None:
        said.append(f"{job.source.place()}: no solution is written, since there is no feasible point in its variables")
    elif job.solution:
        done.files["solution"] = encoded_solution(_variables(bounds, model.problem))
    if job.plot:
        with _caught([]):
            done.files["plot"] = plotting.picture(bounds, job.plot, job.source.place())
    if job.certificate:
        try:
            with _caught(said):
                done.files["certificate"] = encoded(bounds.certificate())
        except CopoconeError as error:
            done.error = type(error)(f"{job.source.place()}: no certificate: {error}")
    return done


def _variables(bounds: Bounds, problem: str) -> dict[str, float]:
    """By the file's names, or else as x1, x2, ... A facility's value is its location, counted from 1."""
    assert bounds.x is not None
    if len(named := bounds.solution.get("x", {})) == len(bounds.x):
        return named
    return {f"x{j + 1}": value + (problem == "qap") for j, value in enumerate(bounds.x.tolist())}


@contextmanager
def _caught(said: list[str]) -> Iterator[None]:
    with _catching, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    said += (str(warning.message) for warning in caught)
