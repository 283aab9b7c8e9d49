"""Bounds for a list of models, in sequence or on the workers of an executor."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

from copocone.batch.workers import Pool
from copocone.bounds import Bounds
from copocone.contract import registry
from copocone.errors import CopoconeError, InputError, SolverError
from copocone.model import Model
from copocone.run.options import Options
from copocone.run.progress import progress_bar
from copocone.runtime import arguments, interrupts, threads


def bound_many(models: Iterable[Model], executor: Executor | None = None, **options: Any) -> list[Any]:
    """Return the bounds of [many models](batches.md#in-python), in order.

    Parameters
    ----------
    models : iterable of Model
        The models to bound.
    executor : concurrent.futures.Executor or Dask client, optional
        The workers. By default the models are solved one after another.
    **options : Any
        The arguments of `Model.bound`. If `gap` is among them, they are those of `Model.refine`, which is called
        instead.

    Returns
    -------
    list of Bounds or CopoconeError
        A model that fails has its error in its place, so that the other results are kept. So has each model that Ctrl-C
        leaves undone.

    Raises
    ------
    InputError
        If an item is not a model, or an option would fail on every model.

    Examples
    --------
    >>> import numpy as np
    >>> import copocone as cc
    >>> models = [cc.problems.stqp(np.eye(n)) for n in (2, 4)]
    >>> [round(bounds.lower, 3) for bounds in cc.bound_many(models)]
    [0.5, 0.25]
    """
    check_options(options)
    arguments.refuse_foreign_model(models, "models")
    jobs = list(models) if isinstance(models, Iterable) else [None]
    for k, model in enumerate(jobs):
        arguments.refuse_foreign_model(model, f"models[{k}]")
        if not isinstance(model, Model):
            raise InputError(f"models must be a list of models, but models[{k}] is of type {type(model).__name__}")
    executor = arguments.executor(executor)
    share = max(1, threads.available() // getattr(executor, "_max_workers", threads.available()))
    progress = options.get("progress")
    options = {**options, "progress": progress if callable(progress) else False}
    results: list[Any] = [SolverError("interrupted before this model was done")] * len(jobs)

    def collect(advance: Callable[[], None]) -> None:
        for k, result in Pool(executor, max(len(jobs), 1), share).run(partial(solve, options=options), jobs):
            results[k] = result if isinstance(result, Bounds | CopoconeError) else SolverError(repr(result))
            advance()
            if interrupts.requested() or getattr(result, "status", None) == "interrupted":
                break

    bar_length = len(jobs) if progress in (None, True) else 0
    with interrupts.deferred(), progress_bar(bar_length) as advance:
        interrupts.completes(partial(collect, advance))
    return results


def solve(model: Model, options: dict[str, Any]) -> Bounds:
    return (model.refine if "gap" in options else model.bound)(**options)


def check_options(options: dict[str, Any]) -> None:
    """Refuse at once the options that would fail on every model."""
    method = Model.refine if "gap" in options else Model.bound
    try:
        given = inspect.signature(method).bind(None, **options)
    except TypeError as error:
        raise InputError(f"{method.__name__} {error}") from None
    given.apply_defaults()
    values = given.arguments
    if method is Model.bound:
        registry.both_sides(values["inner"], values["outer"], values["r"])
    elif values["inner"] is not None:
        registry.resolve(values["inner"], 0, "inner", "inner")
    tol = values["tol"] if method is Model.bound else arguments.number(values["gap"], "gap", strict=True)
    shared = {name: values[name] for name in ("solver", "time_limit", "seed", "symmetry")}
    Options(tol=tol, max_iterations=values.get("max_iterations"), node_limit=values.get("node_limit"), **shared)
