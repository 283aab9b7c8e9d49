"""Mixed-binary quadratic programs, through Burer's reformulation (2009)."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from copocone.errors import InputError, shape_text
from copocone.model import Model
from copocone.problems.lifted import Lifted
from copocone.runtime import arguments
from copocone.runtime.decimals import symmetric_part
from copocone.standard.quadratic_program import QuadraticProgram

# Solvers and their files write an infinite bound as a number from this size on.
NO_BOUND = 1e20
SIDES = {"<=": (-math.inf, 0.0), ">=": (0.0, math.inf), "==": (0.0, 0.0), "=": (0.0, 0.0)}


def burer(
    Q: Any,
    c: Any = None,
    *,
    A_eq: Any = None,
    b_eq: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    lb: Any = 0,
    ub: Any = math.inf,
    binary: Any = (),
    complementarity: Any = (),
    sense: str = "min",
    integer: Any = (),
    constant: float = 0,
    names: Any = None,
    quadratic: Any = (),
) -> Model:
    """Optimise x'Qx + c'x + constant subject to A_eq x = b_eq, A_ub x <= b_ub and lb <= x <= ub.

    `binary` and `integer` list variables by index, or mark them with booleans; an integer variable must be
    bounded, by `lb` and `ub` or by the rows. Each pair (i, j) in `complementarity` asks for x_i x_j = 0. Each
    (P, q, sense, d) in `quadratic` is x'Px + q'x against d, with the sense "<=", ">=" or "=="; q may be None.
    """
    Q, c = arguments.quadratic(Q, c)
    n = len(Q)
    (equal, levels), (under, upper_bounds) = _rows(A_eq, b_eq, "eq", n), _rows(A_ub, b_ub, "ub", n)
    lower, upper = _limits(lb, "lb", n, -math.inf), _limits(ub, "ub", n, math.inf)
    two_valued = _marks(binary, "binary", n)
    names = [f"x{j + 1}" for j in range(n)] if names is None else [str(name) for name in names]
    if len(names) != n or len(set(names)) != n:
        raise InputError(f"names must hold {n} different names, one for each variable")
    products, linear, floors, caps = read_quadratic_rows(quadratic, n)
    program = QuadraticProgram(
        Q=Q,
        c=c,
        constant=float(arguments.vector(constant, "constant", 1, "must be one number")[0]),
        maximise=arguments.maximises(sense),
        A=sparse.vstack([equal, under, linear], format="csr"),
        row_lower=np.concatenate([levels, np.full(len(upper_bounds), -np.inf), floors]),
        row_upper=np.concatenate([levels, upper_bounds, caps]),
        lb=np.where(two_valued, np.maximum(lower, 0), lower),
        ub=np.where(two_valued, np.minimum(upper, 1), upper),
        integer=two_valued | _marks(integer, "integer", n),
        pairs=_pairs(complementarity, n),
        names=names,
    )
    first = len(levels) + len(upper_bounds)
    return Lifted(program, {first + k: P for k, P in enumerate(products) if P.nnz}).model()


def read_quadratic_rows(rows: Any, n: int) -> tuple[list[sparse.csr_array], sparse.csr_array, np.ndarray, np.ndarray]:
    """The matrices, the linear parts, and the lower and the upper ends."""
    if not isinstance(rows := () if rows is None else rows, Iterable) or isinstance(rows, str):
        raise InputError(f"quadratic is of type {type(rows).__name__}, but must be a list of (P, q, sense, d)")
    products, linear, ends = [], [], []
    for k, row in enumerate(rows):
        place = f"quadratic[{k}]"
        if not isinstance(row, list | tuple) or len(row) != 4:
            raise InputError(f"{place} must be a tuple (P, q, sense, d)")
        P, (q, sense, d) = arguments.dense_matrix(row[0], f"P of {place}", ("Q", n)), row[1:]
        if not isinstance(sense, str) or sense not in SIDES:
            raise InputError(f"the sense of {place} is {sense!r}, but must be '<=', '>=' or '=='")
        products.append(sparse.csr_array(symmetric_part(P)))
        linear.append(np.zeros(n) if q is None else arguments.vector(q, f"q of {place}", n, f"Q is {n} x {n}"))
        ends.append(arguments.vector(d, f"d of {place}", 1, "must be one number")[0] + np.array(SIDES[sense]))
    lower, upper = np.reshape(ends, (-1, 2)).T
    return products, sparse.csr_array(np.reshape(linear, (-1, n))), lower, upper


def box_qp(Q: Any, c: Any = None, lb: Any = 0, ub: Any = 1, sense: str = "min") -> Model:
    """Optimise x'Qx + c'x over lb <= x <= ub."""
    Q, c = arguments.quadratic(Q, c)
    lower, upper = _limits(lb, "lb", len(Q), -math.inf), _limits(ub, "ub", len(Q), math.inf)
    return Box(over_box(Q, c, lower, upper, maximise=arguments.maximises(sense), integer=False)).model()


class Box(Lifted):
    kind = "box-qp"


def over_box(
    Q: np.ndarray, c: np.ndarray, lb: np.ndarray, ub: np.ndarray, *, maximise: bool, integer: bool
) -> QuadraticProgram:
    n, none = len(c), np.zeros(0)
    names, pairs = [f"x{j + 1}" for j in range(n)], np.zeros((0, 2), dtype=int)
    return QuadraticProgram(
        Q, c, 0.0, maximise, sparse.csr_array((0, n)), none, none, lb, ub, np.full(n, integer), pairs, names
    )


def _rows(A: Any, b: Any, kind: str, n: int) -> tuple[sparse.csr_array, np.ndarray]:
    if (A is None) != (b is None):
        raise InputError(f"A_{kind} and b_{kind} must be given together")
    matrix = arguments.real_array([] if A is None else A, f"A_{kind}")
    matrix = np.atleast_2d(matrix) if matrix.size else np.zeros((0, n))
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise InputError(f"A_{kind} is {shape_text(matrix.shape)}, but Q is {n} x {n}")
    reason = f"A_{kind} is {shape_text(matrix.shape)}"
    return sparse.csr_array(matrix), arguments.vector([] if b is None else b, f"b_{kind}", len(matrix), reason)


def _limits(value: Any, name: str, n: int, absent: float) -> np.ndarray:
    """One bound for all variables, or one each. None is no bound."""
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    array = arguments.real_array(absent if value is None else value, name, infinite=True)
    array = arguments.vector(array if array.ndim else np.full(n, array), name, n, f"Q is {n} x {n}", infinite=True)
    for j in np.flatnonzero(array == -absent)[:1]:
        raise InputError(f"{name}[{j}] is {-absent}, which no value meets")
    return np.where(array * np.sign(absent) >= NO_BOUND, absent, array)


def _indices(value: Any, name: str, n: int) -> np.ndarray:
    array = arguments.real_array(sorted(value) if isinstance(value, set | frozenset) else value, name)
    for entry in array[(array % 1 != 0) | (array < 0) | (array >= n)][:1]:
        raise InputError(f"{name} holds {entry:g}, but the variables are numbered 0 to {n - 1}")
    return array.astype(int)


def _marks(value: Any, name: str, n: int) -> np.ndarray:
    value = () if value is None else value
    entries = list(value) if isinstance(value, list | tuple) or np.ndim(value) == 1 else [value]
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        return arguments.vector(value, name, n, f"Q is {n} x {n}") != 0
    return np.isin(np.arange(n), _indices(value, name, n))


def _pairs(value: Any, n: int) -> np.ndarray:
    pairs = _indices(() if value is None else value, "complementarity", n)
    if pairs.size and (pairs.ndim > 2 or pairs.shape[-1:] != (2,)):
        raise InputError(f"complementarity is {shape_text(pairs.shape)}, but must list pairs (i, j)")
    return np.unique(np.sort(pairs.reshape(-1, 2), axis=1), axis=0)
