"""The boundary: the caller's arguments, checked and copied."""

import math
import numbers
import os
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from copocone import limits
from copocone.errors import InputError, shape_text
from copocone.runtime import storage
from copocone.runtime.decimals import symmetric_part
from copocone.runtime.labels import Labels

# An asymmetry below this, relative to the largest entry, is rounding, in single precision too.
ROUNDING_ASYMMETRY = 1e-7
# Products of two entries, and their sums, must stay finite.
LARGEST_ENTRY = 1e150
PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# For each modelling tool's package: its name, and the classes of its models.
TOOLS = {
    "picos": ("PICOS", {"Problem"}),
    "cvxpy": ("CVXPY", {"Problem"}),
    "pyomo": ("Pyomo", {"BlockData", "IBlock"}),
    "dimod": ("dimod", {"BinaryQuadraticModel", "QuadraticModel", "ConstrainedQuadraticModel"}),
}


def tool_of(value: Any) -> str | None:
    """The package of the modelling tool of which this is a model, if any. No tool is imported."""
    for kind in type(value).__mro__:
        package = kind.__module__.partition(".")[0]
        if package in TOOLS and kind.__name__ in TOOLS[package][1]:
            return package
    return None


def refuse_foreign_model(value: Any, name: str) -> None:
    """Raise an error that points to `from_model`, if the argument is another tool's model."""
    if (tool := tool_of(value)) is not None:
        raise InputError(f"{name} is a {TOOLS[tool][0]} model: copocone.from_model makes a Model of it")


def real_array(value: Any, name: str, *, infinite: bool = False) -> np.ndarray:
    """A float copy of an array of real numbers, which must be finite unless `infinite` allows otherwise."""
    refuse_foreign_model(value, name)
    if sparse.issparse(value):
        limits.MEMORY.check(8 * math.prod(value.shape), f"as a dense array, {name} takes")
        value = value.toarray()
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is ragged: its rows differ in length") from None
    if array.dtype.kind == "c" or (array.dtype == object and any(isinstance(v, complex) for v in array.flat)):
        raise InputError(f"{name} is complex, but must be real")
    try:
        if array.dtype.kind not in "biufO" or (array.dtype == object and not all(map(_is_number, array.flat))):
            raise TypeError
        array = np.array(array, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold real numbers that a float can hold") from None
    bad = ~(np.abs(array) <= LARGEST_ENTRY) & ~(infinite & np.isinf(array))
    if bad.any():
        place = tuple(np.argwhere(bad)[0].tolist()) if array.ndim else ()
        raise _bad_entry(name, place, array[place])
    return array


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (hasattr(value, "__float__") and np.ndim(value) == 0)


def _bad_entry(name: str, place: tuple[int, ...], value: float) -> InputError:
    where = f"{name}[{', '.join(map(str, place))}]" if place else name
    found = "NaN" if math.isnan(value) else value
    return InputError(f"{where} is {found}, but must be finite and at most {LARGEST_ENTRY:g} in size")


def square_matrix(value: Any, name: str, like: tuple[str, int] | None = None) -> Any:
    """A float copy of a square matrix, sparse if `value` is. `like` names a matrix whose order it must have."""
    if sparse.issparse(value):
        _check_square(value.shape, name, like)
        limits.ORDER.check(value.shape[0], f"the order of {name} is")
        return sparse_matrix(value, name)
    array = value if isinstance(value, np.ndarray) else real_array(value, name)
    _check_square(array.shape, name, like)
    limits.ORDER.check(len(array), f"the order of {name} is")
    return real_array(value, name) if array is value else array


def sparse_matrix(value: Any, name: str) -> sparse.coo_array:
    """A float copy of a sparse matrix of finite real numbers."""
    if value.dtype.kind == "c":
        raise InputError(f"{name} is complex, but must be real")
    matrix = sparse.coo_array(value, dtype=float, copy=True)
    for k in np.flatnonzero(~(np.abs(matrix.data) <= LARGEST_ENTRY))[:1]:
        raise _bad_entry(name, (matrix.row[k], matrix.col[k]), matrix.data[k])
    return matrix


def stored_matrix(value: Any, name: str, like: tuple[str, int] | None = None) -> Any:
    """A float copy of a square matrix. A large sparse one stays sparse."""
    if not sparse.issparse(value):
        return dense_matrix(value, name, like)
    _check_square(value.shape, name, like)
    limits.check_nonzeros(value.shape[0], f"{name} has order {limits.count(value.shape[0])}")
    matrix = sparse_matrix(value, name)
    return storage.stored(matrix) if storage.is_kept_sparse(matrix) else dense_matrix(matrix, name)


def _check_square(shape: tuple[int, ...], name: str, like: tuple[str, int] | None) -> None:
    if like and shape != (like[1], like[1]):
        raise InputError(f"{name} is {shape_text(shape)}, but {like[0]} is {like[1]} x {like[1]}")
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{name} is {shape_text(shape)}, but must be a square matrix, at least 1 x 1")


def dense_matrix(value: Any, name: str, like: tuple[str, int] | None = None) -> np.ndarray:
    matrix = square_matrix(value, name, like)
    if not sparse.issparse(matrix):
        return matrix
    limits.check_densifiable(matrix.shape[0], name)
    return matrix.toarray()


def symmetric_matrix(value: Any, name: str, like: tuple[str, int] | None = None) -> np.ndarray:
    """The symmetric part of a square matrix, dense."""
    return symmetrised(dense_matrix(value, name, like), name)


def symmetrised(matrix: Any, name: str) -> Any:
    """The symmetric part of a checked matrix, with a warning if that differs by more than rounding."""
    if abs(matrix - matrix.T).max() > ROUNDING_ASYMMETRY * abs(matrix).max():
        warn_of_asymmetry(name)
    return symmetric_part(matrix)


def warn_of_asymmetry(name: str) -> None:
    warn(
        f"{name} is not symmetric, so its symmetric part ({name} + {name}')/2 is used. "
        "If it holds one triangle of a symmetric matrix, fill in the other."
    )


def warn(message: str) -> None:
    """Warn, with the place of the user's own call."""
    import inspect

    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def vector(value: Any, name: str, length: int, reason: str, *, infinite: bool = False) -> np.ndarray:
    """A float copy of a vector, a row or a column. `reason` says what sets its length: 'Q is 3 x 3'."""
    array = real_array(value, name, infinite=infinite)
    if array.size != length or (array.size and array.squeeze().ndim > 1):
        raise InputError(f"{name} is {shape_text(array.shape)}, but {reason}")
    return array.ravel()


def quadratic(Q: Any, c: Any, variables: Labels | None = None, *, keep_sparse: bool = False) -> tuple[Any, np.ndarray]:
    """The data of x'Qx + c'x. Any pandas labels are matched, and recorded in `variables`.

    Q is dense, unless a large sparse one is to be kept.
    """
    variables = variables or Labels()
    Q = symmetrised((stored_matrix if keep_sparse else dense_matrix)(variables.square(Q, "Q"), "Q"), "Q")
    c = variables.vector(c, "c")
    n = Q.shape[0]
    return Q, np.zeros(n) if c is None else vector(c, "c", n, f"Q is {n} x {n}")


def maximises(sense: Any) -> bool:
    words = {
        "min": False,
        "minimize": False,
        "minimise": False,
        "max": True,
        "maximize": True,
        "maximise": True,
    }
    if not isinstance(sense, str) or sense.lower() not in words:
        raise InputError(f"sense is {sense!r}, but must be 'min' or 'max'")
    return words[sense.lower()]


def number(value: Any, name: str, *, least: float = 0.0, strict: bool = False) -> float:
    """A real number that is at least `least`, or above it if `strict`."""
    valid = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not valid or not (value > least if strict else value >= least):
        raise InputError(f"{name} is {value!r}, but must be a number {'above' if strict else 'from'} {least:g}")
    return float(value)


def whole_number(value: Any, name: str, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}, but must be a whole number, {least} or more")
    return int(value)


def executor(value: Any) -> Any:
    """None, an executor, or a Dask client, which stands for its executor."""
    if value is not None and not hasattr(value, "submit"):
        raise InputError(f"executor is of type {type(value).__name__}, but must be an executor or None")
    return value.get_executor(pure=False) if hasattr(value, "get_executor") else value
