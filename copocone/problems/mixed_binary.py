"""Mixed-binary quadratic programs, through Burer's reformulation (2009)."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from copocone.errors import InputError, shape_text
from copocone.model import Model, lifted_model
from copocone.reformulation.lifted import Lifted
from copocone.runtime import arguments
from copocone.runtime.decimals import symmetric_part
from copocone.runtime.labels import Labels, distinct_names
from copocone.runtime.storage import Matrix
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
    """Return the model of a mixed-integer quadratic program, by Burer's reformulation.

    The program minimises or maximises x'Qx + c'x + constant subject to `A_eq @ x == b_eq`, `A_ub @ x <= b_ub` and
    `lb <= x <= ub`, and to any integrality, complementarity and quadratic constraints. None of it need be convex.
    Variables are nonnegative unless `lb` says otherwise.

    Parameters
    ----------
    Q : (n, n) array_like
        The symmetric matrix of the objective, dense or sparse. There is no factor 1/2.
    c : (n,) array_like, optional
        The linear term of the objective. None means zero.
    A_eq : (k, n) array_like, optional
        The matrix of the linear equations, dense or sparse.
    b_eq : (k,) array_like, optional
        Their right-hand sides.
    A_ub : (m, n) array_like, optional
        The matrix of the linear inequalities, dense or sparse.
    b_ub : (m,) array_like, optional
        Their right-hand sides.
    lb : float or (n,) array_like
        One lower bound for all variables, or one for each. None, or -1e20 and below, means no bound.
    ub : float or (n,) array_like
        The upper bounds, likewise. None, or 1e20 and above, means no bound.
    binary : sequence of int or of bool
        The variables that are 0 or 1: their indices from 0, or one truth value for each variable.
    complementarity : sequence of (int, int)
        Each pair (i, j) requires x_i x_j = 0.
    sense : {"min", "max"}
        Whether to minimise or to maximise.
    integer : sequence of int or of bool
        The integer variables, given like `binary`. They need no bounds.
    constant : float
        A constant term of the objective.
    names : sequence of str, optional
        A different name for each variable, for `Bounds.solution`. By default they are the
        [pandas labels](interfaces.md#pandas), or else x1, x2, and so on.
    quadratic : sequence of (P, q, sense, d)
        [Quadratic constraints](reformulations.md#quadratic-constraints). Each compares x'Px + q'x with the number d, by
        the sense "<=", ">=" or "==". q may be None.

    Returns
    -------
    Model
        Its `bound()` gives bounds from one relaxation, and its `refine()` closes the gap by branch and bound. Both
        return `Bounds`, with the optimum between `lower` and `upper`, and the best feasible point in `x` (None if none
        was found). Branch and bound needs finite bounds on all variables, given or implied by the constraints. It may
        take exponential time, so pass a `time_limit` in seconds, and see whether `status` is "optimal".

    Raises
    ------
    InputError
        If shapes do not agree, an index is out of range, or a matrix comes without its right-hand side.
    TooLargeError
        If the problem is past a [limit](limits.md).

    Examples
    --------
    >>> import copocone as cc

    Maximise x1 x2 + 4 x3 subject to x1 + x2 + 2 x3 <= 4, with x1, x2 >= 0 and x3 binary:

    >>> Q = [[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]]
    >>> model = cc.problems.burer(Q, [0, 0, 4], A_ub=[[1, 1, 2]], b_ub=[4], binary=[2], sense="max")
    >>> bounds = model.refine(gap=1e-4)
    >>> bounds.status, round(bounds.lower, 2), round(bounds.upper, 2)
    ('optimal', 5.0, 5.0)
    >>> bounds.x.round(1).tolist()
    [1.0, 1.0, 1.0]
    """
    variables = Labels()
    Q, c = arguments.quadratic(Q, c, variables, keep_sparse=True)
    n = len(c)
    A_eq, b_eq = _rows(variables.columns(A_eq, "A_eq"), b_eq, "eq", n)
    A_ub, b_ub = _rows(variables.columns(A_ub, "A_ub"), b_ub, "ub", n)
    lower = _variable_bounds(variables.vector(lb, "lb"), "lb", n, -math.inf)
    upper = _variable_bounds(variables.vector(ub, "ub"), "ub", n, math.inf)
    is_binary = _variable_mask(binary, "binary", n, variables)
    is_integer = _variable_mask(integer, "integer", n, variables)
    products, linear, quadratic_lower, quadratic_upper = read_quadratic_rows(quadratic, n, variables)
    labels = variables.names if names is None else [str(name) for name in names]
    if labels is not None and not len(labels) == len(set(labels)) == n:
        raise InputError(f"names must hold {n} different names, one for each variable")
    program = QuadraticProgram(
        Q=Q,
        c=c,
        constant=float(arguments.vector(constant, "constant", 1, "must be one number")[0]),
        maximise=arguments.maximises(sense),
        A=sparse.vstack([A_eq, A_ub, linear], format="csr"),
        row_lower=np.concatenate([b_eq, np.full(len(b_ub), -np.inf), quadratic_lower]),
        row_upper=np.concatenate([b_eq, b_ub, quadratic_upper]),
        lb=np.where(is_binary, np.maximum(lower, 0), lower),
        ub=np.where(is_binary, np.minimum(upper, 1), upper),
        integer=is_binary | is_integer,
        pairs=_pairs(complementarity, n),
        names=_names(labels, n),
    )
    first_quadratic_row = len(b_eq) + len(b_ub)
    family = Lifted(program, {first_quadratic_row + k: P for k, P in enumerate(products) if P.nnz})
    counts = {"A_eq": len(b_eq), "A_ub": len(b_ub), "quadratic": len(products)}
    family.row_names = [f"{argument}[{i}]" for argument, count in counts.items() for i in range(count)]
    family.labels = labels
    return lifted_model(family)


def read_quadratic_rows(
    rows: Any, n: int, variables: Labels | None = None
) -> tuple[list[sparse.coo_array], sparse.csr_array, np.ndarray, np.ndarray]:
    """Return the matrices, the linear parts, and the left- and right-hand sides of the quadratic constraints."""
    if rows is None:
        rows = ()
    if not isinstance(rows, Iterable) or isinstance(rows, str):
        raise InputError(f"quadratic is of type {type(rows).__name__}, but must be a list of (P, q, sense, d)")
    variables = variables or Labels()
    products = []
    linear = [sparse.csr_array((0, n))]
    sides = []
    for k, row in enumerate(rows):
        place = f"quadratic[{k}]"
        if not isinstance(row, list | tuple) or len(row) != 4:
            raise InputError(f"{place} must be a tuple (P, q, sense, d)")
        P, q, sense, d = row
        P = arguments.stored_matrix(variables.square(P, f"P of {place}"), f"P of {place}", ("Q", n))
        q = variables.vector(q, f"q of {place}")
        if not isinstance(sense, str) or sense not in SIDES:
            raise InputError(f"the sense of {place} is {sense!r}, but must be '<=', '>=' or '=='")
        products.append(sparse.coo_array(symmetric_part(P)))
        q = np.zeros(n) if q is None else arguments.vector(q, f"q of {place}", n, f"Q is {n} x {n}")
        linear.append(sparse.csr_array(q[None]))
        sides.append(arguments.vector(d, f"d of {place}", 1, "must be one number")[0] + np.array(SIDES[sense]))
    lower, upper = np.reshape(sides, (-1, 2)).T
    return products, sparse.vstack(linear, format="csr"), lower, upper


def box_qp(Q: Any, c: Any = None, lb: Any = 0, ub: Any = 1, sense: str = "min") -> Model:
    """Return the model that optimises x'Qx + c'x over lb <= x <= ub.

    Parameters
    ----------
    Q : (n, n) array_like
        The symmetric matrix of the objective, dense or sparse. There is no factor 1/2.
    c : (n,) array_like, optional
        The linear term of the objective. None means zero.
    lb : float or (n,) array_like
        One lower bound for all variables, or one for each.
    ub : float or (n,) array_like
        The upper bounds, likewise.
    sense : {"min", "max"}
        Whether to minimise or to maximise.

    Returns
    -------
    Model
        `Bounds.x` is the best point found.

    Raises
    ------
    InputError
        If an argument has the wrong type or shape, or a value that is not allowed.

    Examples
    --------
    >>> import copocone as cc
    >>> round(cc.problems.box_qp([[-1, 2], [2, -2]]).bound().lower, 3)
    -2.0
    """
    variables = Labels()
    Q, c = arguments.quadratic(Q, c, variables, keep_sparse=True)
    lower = _variable_bounds(variables.vector(lb, "lb"), "lb", len(c), -math.inf)
    upper = _variable_bounds(variables.vector(ub, "ub"), "ub", len(c), math.inf)
    labels = variables.names
    family = Box(over_box(Q, c, lower, upper, maximise=arguments.maximises(sense), integer=False, labels=labels))
    family.labels = labels
    return lifted_model(family)


class Box(Lifted):
    kind = "box-qp"


def over_box(
    Q: Matrix,
    c: np.ndarray,
    lb: np.ndarray,
    ub: np.ndarray,
    *,
    maximise: bool,
    integer: bool,
    labels: list[Any] | None = None,
) -> QuadraticProgram:
    """Return the quadratic program whose only constraints are bounds on its variables."""
    n = len(c)
    none = np.zeros(0)
    names = _names(labels, n)
    pairs = np.zeros((0, 2), dtype=int)
    return QuadraticProgram(
        Q, c, 0.0, maximise, sparse.csr_array((0, n)), none, none, lb, ub, np.full(n, integer), pairs, names
    )


def _names(labels: list[Any] | None, n: int) -> list[str]:
    return distinct_names(labels) if labels else [f"x{j + 1}" for j in range(n)]


def _rows(A: Any, b: Any, kind: str, n: int) -> tuple[sparse.csr_array, np.ndarray]:
    if (A is None) != (b is None):
        raise InputError(f"A_{kind} and b_{kind} must be given together")
    rows = Labels()
    A = rows.rows(A, f"A_{kind}")
    b = rows.vector(b, f"b_{kind}")
    if sparse.issparse(A) and A.ndim == 2 and A.shape[0]:
        matrix = arguments.sparse_matrix(A, f"A_{kind}")
    else:
        matrix = arguments.real_array([] if A is None else A, f"A_{kind}")
        matrix = np.atleast_2d(matrix) if matrix.size else np.zeros((0, n))
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise InputError(f"A_{kind} is {shape_text(matrix.shape)}, but Q is {n} x {n}")
    reason = f"A_{kind} is {shape_text(matrix.shape)}"
    sides = arguments.vector([] if b is None else b, f"b_{kind}", matrix.shape[0], reason)
    rows = sparse.csr_array(matrix)
    rows.eliminate_zeros()
    return rows, sides


def _variable_bounds(value: Any, name: str, n: int, absent: float) -> np.ndarray:
    """Return a bound for each variable, given one for all or one each. `absent` is the infinity for no bound."""
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    array = arguments.real_array(absent if value is None else value, name, infinite=True)
    array = arguments.vector(array if array.ndim else np.full(n, array), name, n, f"Q is {n} x {n}", infinite=True)
    impossible = np.flatnonzero(array == -absent)
    if impossible.size:
        raise InputError(f"{name}[{impossible[0]}] is {-absent}, which no value meets")
    return np.where(array * np.sign(absent) >= NO_BOUND, absent, array)


def _indices(value: Any, name: str, n: int) -> np.ndarray:
    array = arguments.real_array(sorted(value) if isinstance(value, set | frozenset) else value, name)
    invalid = array[(array % 1 != 0) | (array < 0) | (array >= n)]
    if invalid.size:
        raise InputError(f"{name} holds {invalid[0]:g}, but the variables are numbered 0 to {n - 1}")
    return array.astype(int)


def _variable_mask(value: Any, name: str, n: int, variables: Labels) -> np.ndarray:
    value = () if value is None else value
    entries = list(value) if isinstance(value, list | tuple) or np.ndim(value) == 1 else [value]
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        return arguments.vector(variables.vector(value, name), name, n, f"Q is {n} x {n}") != 0
    return np.isin(np.arange(n), _indices(value, name, n))


def _pairs(value: Any, n: int) -> np.ndarray:
    pairs = _indices(() if value is None else value, "complementarity", n)
    if pairs.size and (pairs.ndim > 2 or pairs.shape[-1:] != (2,)):
        raise InputError(f"complementarity is {shape_text(pairs.shape)}, but must list pairs (i, j)")
    return np.unique(np.sort(pairs.reshape(-1, 2), axis=1), axis=0)
