"""The start of a `Program`: from the values of its variables to the v of X = vv'."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from copocone.errors import InputError, shape_text
from copocone.formats.programs.violations import FEASIBILITY_TOLERANCE
from copocone.formats.text.decoding import quote
from copocone.modelling.from_picos import Reading, free_copy
from copocone.run.start import warn_of_violations
from copocone.runtime import arguments
from copocone.standard.general.cone_program import ZERO
from copocone.standard.general.standard_form_detection import detect_standard_form

START_IGNORED = "start is ignored, since this program is not run as a standard form in one completely positive matrix"


def start_vector(reading: Reading, start: Any) -> np.ndarray | None:
    """Return the v whose vv' stands for the start, or None, with a warning, if the program has no use for one."""
    names = [variable.name for variable in reading.variables]
    if not isinstance(start, Mapping):
        raise InputError(f"start is of type {type(start).__name__}, but must be a dictionary by variable name")
    for name in start:
        if name not in names:
            raise InputError(f"start has a value for {quote(name)}, which is not a variable of the program")
    form = reading.form
    detected = None if reading.unread or reading.converted else detect_standard_form(form)
    if detected is None or detected.entries is None or len(detected.orders) > 1:
        arguments.warn(START_IGNORED)
        return None
    values = form.A @ _variables(reading, start) + form.b
    X = values[form.constraints[0].rows].reshape(detected.form.C.shape)
    v = np.sqrt(np.maximum(X.diagonal(), 0))
    rows = values[form.ordinary]
    misses = np.where(form.kinds == ZERO, np.abs(rows), -rows)
    broken = np.flatnonzero(misses > FEASIBILITY_TOLERANCE * np.maximum(np.abs(form.b[form.ordinary]), 1))
    if len(broken):
        warn_of_violations(f"the program's linear row {i}, counted from 0, is off by {misses[i]:.3g}" for i in broken)
    elif not np.allclose(X, np.outer(v, v), rtol=FEASIBILITY_TOLERANCE, atol=FEASIBILITY_TOLERANCE):
        arguments.warn("the start's matrix is not vv' for any v >= 0, and serves only as a guess")
    return v


def _variables(reading: Reading, start: Mapping[str, Any]) -> np.ndarray:
    """Return the form's z. A variable that the start leaves out is 0."""
    coordinates = np.zeros(len(reading.packing))
    for variable in reading.variables:
        if variable.name not in start:
            continue
        place = f"start[{quote(variable.name)}]"
        value = arguments.real_array(start[variable.name], place)
        if value.squeeze().shape != np.empty(variable.shape).squeeze().shape:
            raise InputError(f"{place} is {shape_text(value.shape)}, but the variable is {shape_text(variable.shape)}")
        # The user's own variable keeps its value.
        copy = free_copy(variable)
        try:
            copy.value = value.reshape(variable.shape)
        except (TypeError, ValueError) as error:
            raise InputError(f"{place} is no value of that variable: {error}") from None
        offset = reading.offsets[variable]
        coordinates[offset : offset + variable.dim] = np.ravel(copy.internal_value)
    return coordinates / reading.packing
