"""From a file to a model: which format it has, and which problem it poses."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from copocone import problems
from copocone.errors import InputError
from copocone.formats.dimacs import is_dimacs, read_dimacs
from copocone.formats.matrix import read_matrix
from copocone.formats.model_file import holds_model, read_model_file
from copocone.formats.source import Source
from copocone.model import Model
from copocone.problem_names import PROBLEMS


@dataclass(frozen=True)
class Format:
    """A kind of file, and the model that each problem makes of what `reader` returns."""

    noun: str
    reader: Callable[[Source], Any]
    models: Mapping[str, Callable[[Any], Model]]


GRAPH_PROBLEMS = {"clique": problems.clique, "stable-set": problems.stable_set}

MATRIX = Format("a matrix", read_matrix, {"stqp": problems.stqp, **GRAPH_PROBLEMS})
DIMACS = Format("a DIMACS graph", read_dimacs, GRAPH_PROBLEMS)
MODEL = Format("a model file", read_model_file, {"cop": lambda data: Model(**data)})


def read(path: str | os.PathLike[str], problem: str | None = None) -> Model:
    """The model in a file. `problem` says what it poses, where the format does not settle that."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is of type {type(path).__name__}, but must be the name of a file")
    return model_in(Source.load(path), problem)


def model_in(source: Source, problem: str | None) -> Model:
    if problem is not None:
        name = str(problem).lower().replace("_", "-")
        if name not in PROBLEMS:
            raise InputError(f"problem is {problem!r}, but must be one of {', '.join(PROBLEMS)}")
        problem = name
    form = _format_of(source, problem)
    choices = " or ".join(form.models)
    if problem is not None and problem not in form.models:
        raise source.error(f"this is {form.noun}, so the problem is {choices}, not {problem}")
    data = form.reader(source)
    if problem is None and len(form.models) > 1:
        raise source.error(f"{form.noun} may pose several problems: choose one with --problem {choices}")
    try:
        return form.models[problem or next(iter(form.models))](data)
    except InputError as error:
        raise source.error(str(error)) from None


def _format_of(source: Source, problem: str | None) -> Format:
    if source.suffix in (".clq", ".col", ".gph", ".b") or is_dimacs(source):
        return DIMACS
    if problem == "cop" or source.suffix == ".json" or holds_model(source):
        return MODEL
    return MATRIX
