"""From a file to a model: which format it has, and which problem it poses."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from copocone.errors import InputError, TooLargeError
from copocone.formats.graphs.dimacs import is_dimacs, read_dimacs, read_dimacs_vertices
from copocone.formats.graphs.graph6 import read_graph6
from copocone.formats.graphs.rudy import is_rudy, read_qubo, read_rudy
from copocone.formats.matrices.matrix import read_matrix
from copocone.formats.problem_names import PROBLEMS
from copocone.formats.programs.boxqp import read_boxqp
from copocone.formats.programs.keyed import keys_in
from copocone.formats.programs.lp import read_lp
from copocone.formats.programs.lp_tokens import is_lp
from copocone.formats.programs.model_file import holds_model, read_model_file
from copocone.formats.programs.mps import is_mps, read_mps
from copocone.formats.programs.program_data import ProgramData
from copocone.formats.programs.qaplib import read_qaplib
from copocone.formats.programs.qplib import read_qplib
from copocone.formats.programs.quadprog import holds_quadprog, read_quadprog
from copocone.formats.source import Source
from copocone.formats.text.decoding import decode
from copocone.model import Model, lifted_model
from copocone.problems.assignment import qap
from copocone.problems.maximum_cut import max_cut
from copocone.problems.mixed_binary import box_qp
from copocone.problems.simplex import stqp
from copocone.problems.stable_sets import clique, stable_set
from copocone.problems.unconstrained_binary import qubo
from copocone.reformulation.disjunctions import Disjunctive
from copocone.runtime import arguments


@dataclass(frozen=True)
class Format:
    """A kind of file, and the model that each problem makes of what `reader` returns.

    For the problems in `takes_sense`, the file does not say whether to minimise or maximise, so the user may.
    """

    noun: str
    reader: Callable[[Source], Any]
    models: Mapping[str, Callable[..., Model]]
    takes_sense: tuple[str, ...] = ()


def _qp_model(data: ProgramData) -> Model:
    """Return the model of a quadratic program that has been read, once its numbers have been checked."""
    arguments.stored_matrix(data.Q, "in the objective, Q")
    for name in ("c", "constant"):
        arguments.real_array(getattr(data, name), f"in the objective, {name}")
    for matrix in (data.A, *data.products.values()):
        arguments.real_array(np.abs(matrix.data).max(initial=0), "a coefficient in a row")
    return lifted_model(Disjunctive(data))


GRAPH_PROBLEMS = {"clique": clique, "stable-set": stable_set, "max-cut": max_cut}

WITH_SENSE: dict[str, Callable[..., Model]] = {"stqp": stqp, "box-qp": box_qp, "qubo": qubo}

MATRIX = Format("a matrix", read_matrix, {**WITH_SENSE, **GRAPH_PROBLEMS}, tuple(WITH_SENSE))
DIMACS = Format(
    "a DIMACS graph",
    read_dimacs_vertices,
    {"clique": lambda data: clique(*data), "stable-set": lambda data: stable_set(*data), "max-cut": max_cut},
)
QUBO = Format("a QUBO's list of entries", read_qubo, {"qubo": qubo}, ("qubo",))
QUADPROG = Format("a file of quadprog's arguments", read_quadprog, {"qp": _qp_model})
LP = Format("an LP file", read_lp, {"qp": _qp_model})
WEIGHTED_DIMACS = Format("a DIMACS graph", partial(read_dimacs, weighted=True), GRAPH_PROBLEMS)
GRAPH6 = Format("a graph6 file", read_graph6, GRAPH_PROBLEMS)
RUDY = Format("a weighted edge list", read_rudy, {"max-cut": max_cut})
MODEL = Format("a model file", read_model_file, {"cop": lambda data: Model(**data)})
BOXQP = Format("a BoxQP file", read_boxqp, {"box-qp": lambda data: box_qp(data[0], data[1], sense="max")})
QAPLIB = Format("a QAPLIB file", read_qaplib, {"qap": lambda data: qap(*data)})
MPS = Format("an MPS file", read_mps, {"qp": _qp_model})

BY_SUFFIX = {
    **dict.fromkeys((".lp", ".rlp"), LP),
    ".qplib": Format("a QPLIB file", read_qplib, {"qp": _qp_model}),
    **dict.fromkeys((".mps", ".qps", ".rew"), MPS),
    **dict.fromkeys((".g6", ".s6", ".graph6"), GRAPH6),
}
# Other files have these suffixes too, so they count only when no problem is named.
USUAL_SUFFIXES = {".dat": QAPLIB, ".in": BOXQP}
DIMACS_SUFFIXES = (".clq", ".col", ".gph", ".b")


def read(path: str | os.PathLike[str], problem: str | None = None, sense: str | None = None) -> Model:
    """Return the model in a file.

    Parameters
    ----------
    path : str or path
        A file in one of the [formats](formats.md).
    problem : str, optional
        The problem that the file poses, such as "clique" or "stqp", where its format allows several. It is the command
        line's `--problem`.
    sense : {"min", "max"}, optional
        The sense of the objective, for a file that has none of its own, such as a bare matrix. It is the command line's
        `--sense`.

    Returns
    -------
    Model
        The model, whose bounds are in the file's units and sense.

    Raises
    ------
    InputError
        If the file is missing or malformed, or does not pose `problem`. The message names the place.
    TooLargeError
        If the problem is past a [limit](limits.md).

    Examples
    --------
    >>> import copocone as cc
    >>> from pathlib import Path
    >>> _ = Path("matrix.json").write_text("[[1, 0], [0, 1]]")
    >>> cc.read("matrix.json", problem="stqp")
    <Model (stqp): minimise, 2 variables, 1 row>
    """
    arguments.refuse_foreign_model(path, "path")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is of type {type(path).__name__}, but must be the name of a file")
    return model_in(Source.load(path), problem, sense)


def model_in(source: Source, problem: str | None, sense: str | None = None) -> Model:
    """Return the model in the bytes of a file. The arguments are those of `read`."""
    if problem is not None:
        name = str(problem).lower().replace("_", "-")
        if name not in PROBLEMS:
            raise InputError(f"problem is {problem!r}, but must be one of {', '.join(PROBLEMS)}")
        problem = name
    file_format = _format_of(source, problem)
    choices = "|".join(file_format.models)
    if problem is not None and problem not in file_format.models:
        raise source.error(f"this is {file_format.noun}, so the problem is {choices}, not {problem}")
    file_format, data = _content(source, file_format, problem)
    if problem is None and len(file_format.models) > 1:
        raise source.error(f"{file_format.noun} may pose several problems: choose one with --problem {choices}")
    problem = problem or next(iter(file_format.models))
    if sense is not None and problem not in file_format.takes_sense:
        raise source.error(f"{file_format.noun} as {problem} has a sense of its own: --sense is for a bare matrix")
    try:
        return file_format.models[problem](data, **({} if sense is None else {"sense": sense}))
    except InputError as error:
        raise source.error(str(error)) from None
    except TooLargeError as error:
        raise TooLargeError(f"{source.place()}: {error}") from None


def _content(source: Source, file_format: Format, problem: str | None) -> tuple[Format, Any]:
    """Return the format that could read the file, and its data.

    A BoxQP file with an unusual suffix looks like a matrix, so it is recognised only when reading a matrix fails.
    """
    try:
        return file_format, file_format.reader(source)
    except InputError as error:
        if file_format is MATRIX and problem == "box-qp":
            with suppress(InputError):
                return BOXQP, BOXQP.reader(source)
        if (usual := USUAL_SUFFIXES.get(source.suffix, file_format)) is file_format:
            raise
        hint = f"For {usual.noun}, leave out --problem, or give {next(iter(usual.models))}."
        raise InputError(f"{error} (It was read as {file_format.noun}. {hint})") from None


def _format_of(source: Source, problem: str | None) -> Format:
    """Return the format: by the suffix if only one format uses it, and else by `problem` and the content."""
    suffix = source.suffix
    if suffix in BY_SUFFIX:
        return BY_SUFFIX[suffix]
    if suffix in DIMACS_SUFFIXES or is_dimacs(source):
        return WEIGHTED_DIMACS if problem == "max-cut" else DIMACS
    keys = None if problem == "cop" else keys_in(source)
    if keys and (problem == "qp" or (problem is None and holds_quadprog(keys))) and "C" not in keys:
        return QUADPROG
    if problem == "cop" or (keys is not None and holds_model(source, keys)):
        return MODEL
    if problem in (None, "qp") and keys is None and (recognised := _lp_or_mps(source)) is not None:
        return recognised
    if suffix in USUAL_SUFFIXES and problem in (None, "qp", *USUAL_SUFFIXES[suffix].models):
        return USUAL_SUFFIXES[suffix]
    if problem == "qap":
        return QAPLIB
    if problem == "qp":
        raise source.error("this is not plainly LP or MPS: give it the suffix .lp, .mps, .qps or .qplib of its format")
    if problem in (None, "qubo", *GRAPH_PROBLEMS) and (suffix in (".rudy", ".sparse") or is_rudy(source)):
        return QUBO if problem == "qubo" or (problem is None and suffix == ".sparse") else RUDY
    return MATRIX


def _lp_or_mps(source: Source) -> Format | None:
    with suppress(InputError):
        text = decode(source)
        return MPS if is_mps(text) else LP if is_lp(text) else None
    return None
