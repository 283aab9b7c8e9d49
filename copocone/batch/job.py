"""The work on one file. A job carries the file's bytes and returns plain data, so a worker needs no shared disk."""

from __future__ import annotations

import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from copocone.errors import CopoconeError
from copocone.formats.programs.solution_file import encoded_solution, objective_entry, solution_words
from copocone.formats.source import Source
from copocone.formats.text.decoding import quote
from copocone.runtime import interrupts

if TYPE_CHECKING:
    from copocone.bounds import Bounds
    from copocone.model import Model

# Warnings are caught through global state, and a cluster's worker may run several jobs in threads.
_warnings_lock = threading.Lock()


@dataclass(frozen=True)
class Job:
    """One file to bound, and the outputs to make for it.

    If the file could not be loaded, `source` is the error. `plot` is the format of the picture, such as "png".
    """

    source: Source | CopoconeError
    problem: str | None
    options: dict[str, Any]
    certificate: bool = False
    plot: str | None = None
    sense: str | None = None
    solution: bool = False


@dataclass
class JobResult:
    """The bounds of a job. `files` holds its "certificate", "plot" and "solution"; `error` says why one is missing."""

    problem: str
    bounds: Bounds
    seconds: float
    warnings: list[str]
    files: dict[str, bytes] = field(default_factory=dict)
    error: Exception | None = None


def run(job: Job, announce: Callable[[JobResult], None] = lambda done: None) -> JobResult:
    """Return the result of a job. The bounds go to `announce` first, so that a failing output cannot lose them."""
    from copocone.problems.reading import model_in

    if not isinstance(job.source, Source):
        raise job.source
    began = time.monotonic()
    messages: list[str] = []
    with _collecting_warnings(messages):
        model = model_in(job.source, job.problem, job.sense)
    with interrupts.deferred():
        bounds, done = _bounded(job, model, job.source.place(), began, messages)
        announce(done)
        _add_outputs(job, model, bounds, done, job.source.place())
    return done


def _bounded(job: Job, model: Model, place: str, began: float, messages: list[str]) -> tuple[Bounds, JobResult]:
    """Return the full bounds, for the outputs, and the result that is sent back."""
    from copocone.batch.many import solve

    try:
        bounds = solve(model, job.options)
    except CopoconeError as error:
        raise type(error)(f"{place}: {error}") from None
    # The result leaves out the matrices: a report does not show them, and they are costly to send from a worker.
    light = replace(bounds, X=None, y=None, S=None, factor=None, relaxed=None, _certify=None, _lower_levels=())
    done = JobResult(model.problem, light, time.monotonic() - began, messages)
    return bounds, done


def _add_outputs(job: Job, model: Model, bounds: Bounds, done: JobResult, place: str) -> None:
    from copocone.proofs.certificate import encoded
    from copocone.runtime import plotting

    def add(kind: str, make: Callable[[], bytes], messages: list[str]) -> bool:
        """Make one output, and return False if Ctrl-C has stopped that."""
        try:
            with _collecting_warnings(messages):
                if interrupts.completes_afresh(lambda: done.files.update({kind: make()})):
                    return True
        except Exception as error:
            named = type(error)(f"{place}: no {kind}: {error}") if isinstance(error, CopoconeError) else error
            done.error = done.error or named
            return True
        done.error = CopoconeError(f"{place}: no {kind}: interrupted")
        return False

    if job.solution and bounds.x is None:
        done.warnings.append(f"{place}: no solution is written, since there is no feasible point in its variables")
    elif job.solution:
        values = _variables(model, bounds)
        done.files["solution"] = encoded_solution(values)
        done.warnings += _renamings(list(values), place)
    if job.plot and not add("plot", partial(plotting.picture, bounds, job.plot, place), []):
        return
    if job.certificate and bounds._certify is None and bounds.status == "interrupted":
        done.error = CopoconeError(f"{place}: no certificate: interrupted before the first bound")
    elif job.certificate:
        add("certificate", lambda: encoded(bounds.certificate()), done.warnings)


def _variables(model: Model, bounds: Bounds) -> dict[str, float]:
    """Return the feasible point by the file's names, or else as x1, x2, and so on, and what SCIP needs beside it."""
    assert bounds.x is not None
    family = model._family
    values = dict(zip(family.variable_names(model._form), (bounds.x + family.named_offset).tolist(), strict=True))
    data = family.as_program() if model.problem == "qp" else None
    return values if data is None else values | objective_entry(data, bounds.x)


def _renamings(names: list[str], place: str) -> list[str]:
    """Return a warning if a name has changed by more than its spaces, because another has the same word."""
    for name, word in zip(names, solution_words(names), strict=True):
        if [word] != solution_words([name]):
            return [f"{place}: the solution calls {quote(name)} {quote(word)}, since two names differ only in spaces"]
    return []


@contextmanager
def _collecting_warnings(messages: list[str]) -> Iterator[None]:
    with _warnings_lock, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    messages += (str(warning.message) for warning in caught)
