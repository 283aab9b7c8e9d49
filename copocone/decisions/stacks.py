"""Deciding a whole stack of matrices: floats settle most, and the exact search takes the close calls."""

from __future__ import annotations

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from copocone.decisions.copositivity import decide
from copocone.errors import InputError, shape_text
from copocone.exact.supports import SupportSearch
from copocone.proofs.given_matrix import exact_matrix
from copocone.runtime import arguments, threads
from copocone.runtime.clock import Clock
from copocone.verifier.exact_form import integer_matrix

# Up to this order every principal submatrix is looked at. A larger matrix is decided like a single one.
LARGEST_SCREENED = 16
# A piece of the stack has about this many principal submatrices.
PIECE = 2**18


def are_copositive(matrices: Any) -> np.ndarray:
    """Return the answer of `is_copositive` for each matrix of [a stack](matrices.md#a-stack-of-matrices).

    Parameters
    ----------
    matrices : (..., n, n) array_like
        The matrices, in the last two axes. A memory-mapped stack is read in pieces.

    Returns
    -------
    ndarray of bool
        The answers, in the shape of the other axes.

    Raises
    ------
    InputError
        If the matrices are not real, square and of one order.

    Examples
    --------
    >>> import copocone as cc
    >>> cc.are_copositive([[[1, -1], [-1, 1]], [[1, -2], [-2, 1]]]).tolist()
    [True, False]
    """
    stack = _checked(matrices)
    if stack.ndim == 1:
        return np.zeros(0, dtype=bool)
    count = math.prod(stack.shape[:-2])
    step = max(1, PIECE >> stack.shape[-1])
    answers = np.empty(count, dtype=bool)
    starts = range(0, count, step)
    asymmetry = 0.0
    pool = ThreadPoolExecutor(cores := threads.available())
    try:
        for group in (starts[k : k + 8 * cores] for k in range(0, len(starts), 8 * cores)):
            pieces = pool.map(lambda start: _screened(stack, start, min(start + step, count)), group)
            for start, (yes, close, skew) in zip(group, pieces, strict=True):
                answers[start : start + len(yes)], asymmetry = yes, max(asymmetry, skew)
                for k in start + close:
                    answers[k] = _exactly(stack, np.unravel_index(k, stack.shape[:-2]))
    finally:
        pool.shutdown(cancel_futures=True)
    if asymmetry > arguments.ROUNDING_ASYMMETRY:
        arguments.warn_of_asymmetry("M")
    return answers.reshape(stack.shape[:-2])


def _checked(matrices: Any) -> np.ndarray:
    arguments.refuse_foreign_model(matrices, "matrices")
    if np.ma.is_masked(matrices):
        raise InputError("matrices has masked entries")
    try:
        stack = np.asarray(matrices)
    except ValueError:
        raise InputError("matrices is ragged: they must all have one order") from None
    # In a list, a long integer beside a float would be rounded.
    if isinstance(matrices, list | tuple) and stack.dtype.kind == "f" and (np.abs(stack) >= 2.0**53).any():
        stack = np.array(matrices, dtype=object)
    if stack.dtype.kind not in "biufO":
        raise InputError(f"matrices holds {stack.dtype.name}, but must hold real numbers")
    if stack.shape != (0,) and (stack.ndim < 2 or not 0 < stack.shape[-1] == stack.shape[-2]):
        raise InputError(f"matrices is {shape_text(stack.shape)}, but its last two axes must have one length")
    return stack


def _screened(stack: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Which matrices of a piece are surely copositive, the places of those that are open, and their asymmetry."""
    from copocone.decisions import screening

    n = stack.shape[-1]
    answers = np.full(stop - start, screening.CLOSE, dtype=np.int8)
    asymmetry = 0.0
    if stack.dtype != object:
        if stack.flags.c_contiguous or stack.ndim <= 3:
            given = stack.reshape(-1, n, n)[start:stop]
        else:
            given = stack[np.unravel_index(np.arange(start, stop), stack.shape[:-2])]
        piece = np.array(given, dtype=float, order="C")
        if not np.isfinite(piece).all():
            k, i, j = np.argwhere(~np.isfinite(piece))[0]
            found = "NaN" if np.isnan(piece[k, i, j]) else piece[k, i, j]
            place = _place(np.unravel_index(start + k, stack.shape[:-2]))
            raise InputError(f"{place} has {found} at [{i}, {j}], but must be finite")
        if n <= LARGEST_SCREENED:
            asymmetry = screening.screen(piece, answers)
        if stack.dtype.kind in "iu":
            answers[(np.abs(piece) >= 2.0**53).any(axis=(1, 2))] = screening.CLOSE
        elif stack.dtype.itemsize > piece.itemsize:
            answers[(piece != given).any(axis=(1, 2))] = screening.CLOSE
    return answers == screening.YES, np.flatnonzero(answers == screening.CLOSE), asymmetry


def _exactly(stack: np.ndarray, index: tuple[Any, ...]) -> bool:
    try:
        with warnings.catch_warnings():
            if stack.dtype != object and stack.shape[-1] <= LARGEST_SCREENED:
                warnings.simplefilter("ignore", UserWarning)
            M = exact_matrix(stack[index])
    except InputError as error:
        raise InputError(f"{_place(index)}: {error}") from None
    if len(M) > LARGEST_SCREENED:
        return bool(decide(M, Clock(), np.random.default_rng(0)))
    for _ in (search := SupportSearch(integer_matrix(M), strict=False)):
        pass
    return search.negative is None


def _place(index: tuple[Any, ...]) -> str:
    return f"matrices[{', '.join(map(str, index))}]" if index else "the matrix"
