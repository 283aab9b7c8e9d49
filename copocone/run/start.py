"""The user's start point: from a vector or values by name to a vector like `Bounds.x`, and into a run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from copocone.errors import InputError
from copocone.formats.programs.solution_file import SCIP_VARIABLES, solution_words
from copocone.formats.text.decoding import quote
from copocone.run.family import Family
from copocone.runtime import arguments
from copocone.standard.form import StandardForm
from copocone.standard.scaling import Scaling

# The entries of a point are cut to this many bits, so that their products are exact.
POINT_BITS = 26


def checked_start(start: Any, form: StandardForm, family: Family) -> np.ndarray:
    """Return the start as a new vector. It warns if that is not feasible."""
    names = family.variable_names(form)
    if isinstance(start, Mapping) and list(start) == ["x"] and isinstance(start["x"], Mapping):
        start = start["x"]
    if isinstance(start, Mapping) or _has_labels(start, names):
        x = _by_name(start.items(), names) - family.named_offset
    else:
        x = arguments.vector(start, "start", len(names), f"must have one value for each of {len(names)} variables")
    warn_of_violations(family.violations(form, x))
    return x


def warn_of_violations(violations: Iterable[str]) -> None:
    for violation in violations:
        arguments.warn(f"the start is not feasible, and serves only as a guess: {violation}")
        return


def _has_labels(start: Any, names: list[Any]) -> bool:
    """Return whether this is a pandas Series whose index is more than the default 0, 1, 2, ..."""
    if not (hasattr(start, "items") and getattr(start, "ndim", None) == 1):
        return False
    labels = list(start.keys())
    return labels != list(range(len(labels))) or set(labels) == set(names)


def _by_name(items: Iterable[tuple[Any, Any]], names: list[Any]) -> np.ndarray:
    """Return the vector with these values, and 0 elsewhere. A name may be spelled as in a solution file."""
    places: dict[Any, int] = {word: j for j, word in enumerate(solution_words(names))}
    places.update({name: j for j, name in enumerate(names)})
    x = np.zeros(len(names))
    given: set[int] = set()
    for name, value in items:
        if name not in places and isinstance(name, str) and name.startswith(SCIP_VARIABLES):
            continue
        if name not in places:
            known = ", ".join(map(quote, names[:3])) + ", ..." * (len(names) > 3)
            raise InputError(f"start has a value for {quote(name)}, which is not among the variables {known}")
        if places[name] in given:
            raise InputError(f"start has two values for {quote(names[places[name]])}")
        given.add(places[name])
        x[places[name]] = arguments.vector(value, f"start[{quote(name)}]", 1, "must be one number")[0]
    return x


def adaptive_row(point: np.ndarray, scaling: Scaling) -> tuple[sparse.csr_array, np.ndarray] | None:
    """Return X = vv' as a row of the adaptive cone and its weight, in scaled units. It is None if v is 0."""
    scaled = point / scaling.units
    if not (largest := scaled.max()) > 0:
        return None
    unit = 2.0 ** np.frexp(largest)[1]
    rounded = np.round(scaled / unit * 2**POINT_BITS) / 2**POINT_BITS
    return sparse.csr_array(np.outer(rounded, rounded).reshape(1, -1)), np.array([unit**2 * scaling.mass])
