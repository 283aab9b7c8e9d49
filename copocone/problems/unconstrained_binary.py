"""Quadratic unconstrained binary optimisation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from copocone.errors import InputError
from copocone.model import Model, lifted_model
from copocone.problems.mixed_binary import over_box
from copocone.reformulation.lifted import Lifted
from copocone.runtime import arguments
from copocone.runtime.decimals import symmetric_part
from copocone.runtime.labels import Labels
from copocone.runtime.storage import Matrix


def qubo(Q: Any, c: Any = None, sense: str = "min", constant: float = 0) -> Model:
    """Return the model that optimises x'Qx + c'x + constant over binary x.

    Parameters
    ----------
    Q : (n, n) array_like or dict
        A matrix, which need not be symmetric: one triangle counts as it stands. Or a dictionary from pairs of names to
        numbers; the variables are then in the order in which their names first occur.
    c : (n,) array_like or dict, optional
        The linear term. If Q is a dictionary, this may be one from names to numbers.
    sense : {"min", "max"}
        Whether to minimise or to maximise.
    constant : float
        A constant term of the objective, such as the offset of dimod's `to_qubo`.

    Returns
    -------
    Model
        `Bounds.x` is 0 or 1 for each variable, and `Bounds.solution["x"]` holds those values by name.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.problems.qubo({("a", "b"): 3}, {"a": -1, "b": -2}).bound().solution
    {'x': {'a': 0, 'b': 1}}
    """
    has_offset = isinstance(Q, tuple) and len(Q) == 2 and isinstance(Q[0], Mapping)
    if has_offset:
        raise InputError("Q is a dictionary with an offset: pass Q[0], and constant=Q[1]")
    names = None
    if isinstance(Q, Mapping):
        Q, c, names = _from_dictionaries(Q, c)
    variables = Labels(names, "the names in Q")
    Q = arguments.stored_matrix(variables.square(Q, "Q"), "Q")
    Q, c = arguments.quadratic(symmetric_part(Q), c, variables, keep_sparse=True)
    constant = float(arguments.vector(constant, "constant", 1, "must be one number")[0])
    return lifted_model(Qubo(Q, c, arguments.maximises(sense), names or variables.names, constant))


def _from_dictionaries(Q: Mapping[Any, Any], c: Any) -> tuple[sparse.coo_array, Any, list[Any]]:
    for key in Q:
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"Q has the key {key!r}, but each key must be a pair of names")
    names = list(dict.fromkeys([*(name for pair in Q for name in pair), *(c if isinstance(c, Mapping) else ())]))
    if not names:
        raise InputError("Q is an empty dictionary, so there is no variable")
    places = {name: k for k, name in enumerate(names)}
    i, j = np.array([[places[first], places[second]] for first, second in Q], dtype=int).reshape(-1, 2).T
    matrix = sparse.coo_array((_numbers(Q, "Q"), (i, j)), (len(names), len(names)))
    if isinstance(c, Mapping):
        c = np.bincount([places[name] for name in c], _numbers(c, "c"), minlength=len(names))
    return matrix, c, names


def _numbers(entries: Mapping[Any, Any], name: str) -> np.ndarray:
    try:
        return arguments.vector(list(entries.values()), name, len(entries), "must hold one number for each key")
    except InputError:
        for key, value in entries.items():
            arguments.vector(value, f"{name}[{key!r}]", 1, "must be one number")
        raise


class Qubo(Lifted):
    kind = "qubo"

    def __init__(
        self, Q: Matrix, c: np.ndarray, maximise: bool, labels: list[Any] | None, constant: float = 0.0
    ) -> None:
        box = over_box(Q, c, np.zeros(len(c)), np.ones(len(c)), maximise=maximise, integer=True, labels=labels)
        super().__init__(replace(box, constant=constant))
        self.labels = labels

    def present(self, x: np.ndarray) -> np.ndarray:
        return x.astype(int)
