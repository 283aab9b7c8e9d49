"""A CVXPY problem as a quadratic program. The problem need not follow CVXPY's rules for convexity."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from copocone.errors import InputError
from copocone.interfaces.builder import Builder, entry_name, quoted, reading
from copocone.interfaces.polynomial import NotQuadratic, Polynomial, combination, fraction, inner_product, total

# For each kind of constraint, the range of its expression.
SIDES: dict[type, tuple[float, float]] = {
    cp.constraints.Equality: (0, 0),
    cp.constraints.Zero: (0, 0),
    cp.constraints.Inequality: (-math.inf, 0),
    cp.constraints.NonPos: (-math.inf, 0),
    cp.constraints.NonNeg: (0, math.inf),
}
# The atoms that only pick, repeat or rearrange the entries of their arguments, and pad them with zeros.
SELECTIONS = frozenset(
    {"index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "Hstack", "Vstack", "Concatenate"}
    | {"diag_vec", "diag_mat", "upper_tri", "Wrap", "real", "conj"}
)


class Reader:
    """Reads each expression as an array of polynomials.

    `columns` has an array for each variable's id, with each entry's place in `Bounds.x`, or -1 if it is always 0.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self.builder = Builder()
        self.columns: dict[int, np.ndarray] = {}
        self._scalars: list[Polynomial] = []
        self._arrays: dict[int, tuple[Any, np.ndarray]] = {}
        for variable in sorted(problem.variables(), key=lambda variable: variable.id):
            with reading(f"the variable {variable.name()}"):
                self._variable(variable)
        self._scalars.append(Polynomial({}))
        self.builder.maximise = isinstance(problem.objective, cp.Maximize)
        with reading("the objective"):
            self.builder.objective = self._array(problem.objective.expr).item()
        for k, constraint in enumerate(problem.constraints):
            label = getattr(constraint, "label", None)
            with reading(f"constraint {label or k}", constraint):
                self._constraint(label or f"constraint {k}", constraint)

    def _variable(self, variable: cp.Variable) -> None:
        attributes = variable.attributes
        for attribute in ("complex", "imag", "hermitian", "PSD", "NSD"):
            if attributes[attribute]:
                raise InputError(f"it is declared {attribute}, which a quadratic program cannot state")
        shape = variable.shape
        lower, upper, integer = _domain(variable)
        is_free = np.ones(shape, dtype=bool)
        if attributes["diag"]:
            is_free &= np.eye(shape[-1], dtype=bool)
        elif variable.sparse_idx is not None:
            is_free = _mask(variable.sparse_idx, shape)
        elif attributes["symmetric"]:
            lower = np.maximum(lower, lower.swapaxes(-1, -2))
            upper = np.minimum(upper, upper.swapaxes(-1, -2))
            integer = integer | integer.swapaxes(-1, -2)
            is_free = np.triu(is_free)
        columns = np.full(shape, -1)
        for index in map(tuple, np.argwhere(is_free).tolist()):
            name = entry_name(variable.name(), index)
            columns[index] = len(self._scalars)
            self._scalars.append(self.builder.add_variable(name, lower[index], upper[index], integer=integer[index]))
        if attributes["symmetric"]:
            columns = np.maximum(columns, columns.swapaxes(-1, -2))
        if ((columns < 0) & ((lower > 0) | (upper < 0))).any():
            raise InputError("its bounds exclude 0, but some of its entries are always 0")
        self.columns[variable.id] = columns

    def _constraint(self, name: str, constraint: Any) -> None:
        if type(constraint) is cp.constraints.SOC:
            bounds, vectors = map(self._array, constraint.args)
            vectors = vectors.reshape(1, -1) if vectors.ndim < 2 else np.moveaxis(vectors, constraint.axis, -1)
            for k, (bound, entries) in enumerate(zip(bounds.flat, vectors, strict=True)):
                try:
                    self.builder.add_cone(entry_name(name, (k,)), list(entries), bound, bound)
                except NotQuadratic:
                    raise InputError("the arguments of a second-order cone must be affine") from None
            return
        if type(constraint) not in SIDES:
            raise InputError(f"it is a {type(constraint).__name__} constraint, which is not quadratic")
        is_vacuous = _vacuous_entries(constraint)
        if is_vacuous.any():
            left, right = (self._side(side, is_vacuous) for side in constraint.args)
            entries = _objects(left - right)
        else:
            entries = self._array(constraint.expr)
        for index, entry in np.ndenumerate(entries):
            if not is_vacuous[index]:
                self.builder.add_row(entry_name(name, index), entry, *SIDES[type(constraint)])

    def _side(self, side: Any, is_vacuous: np.ndarray) -> np.ndarray:
        """Return one side of an inequality, with zeros in place of its infinite entries."""
        return _numbers(np.where(is_vacuous, 0, _dense(side))) if side.is_constant() else self._array(side)

    def _array(self, expression: Any) -> np.ndarray:
        """Return the entries of an expression. One that occurs several times is read once."""
        if id(expression) not in self._arrays:
            try:
                entries = _objects(self._entries(expression)).reshape(expression.shape)
            except NotQuadratic:
                atom = type(expression).__name__
                raise InputError(f"the term {quoted(expression)}, of the atom {atom}, is not quadratic") from None
            # The expression is kept, so that no other takes its id.
            self._arrays[id(expression)] = expression, entries
        return self._arrays[id(expression)][1]

    def _entries(self, expression: Any) -> Any:
        if expression.is_constant():
            return _numbers(_dense(expression)) if expression.size else np.empty(expression.shape, dtype=object)
        if isinstance(expression, cp.Variable):
            columns = self.columns[expression.id]
            return [self._scalars[j] for j in columns.flat]
        # Atoms move between CVXPY's modules from release to release, so they are known by their classes' names.
        for kind in type(expression).__mro__:
            if not kind.__module__.startswith("cvxpy."):
                break
            if kind.__name__ in SELECTIONS:
                return self._selection(expression)
            if kind.__name__ in ATOMS:
                return ATOMS[kind.__name__](self, expression, *expression.args)
        raise NotQuadratic

    def _selection(self, atom: Any) -> np.ndarray:
        """Apply the atom to the positions of its arguments' entries. Position 0 holds the padding."""
        pool = [Polynomial({})]
        positions = []
        for argument in atom.args:
            positions.append(np.arange(len(pool), len(pool) + argument.size, dtype=float).reshape(argument.shape))
            pool.extend(self._array(argument).flat)
        return _objects([pool[int(k)] for k in np.ravel(atom.numeric(positions))])

    def _add(self, atom: Any, *arguments: Any) -> np.ndarray:
        return _reduced(total, np.stack([np.broadcast_to(self._array(a), atom.shape) for a in arguments]), 0)

    def _matmul(self, atom: Any, left: Any, right: Any) -> Any:
        if not left.ndim or not right.ndim:
            return self._array(left) * self._array(right)
        if max(left.ndim, right.ndim) <= 2 and left.is_constant():
            return _linear_map(_value(left), self._array(right))
        if max(left.ndim, right.ndim) <= 2 and right.is_constant():
            return _linear_map(_value(right).T, self._array(left).T).T
        rows = np.atleast_2d(self._array(left))[..., :, None, :]
        columns = self._array(right)
        columns = (columns[None] if right.ndim == 1 else columns.swapaxes(-1, -2))[..., None, :, :]
        rows, columns = np.broadcast_arrays(rows, columns)
        return [inner_product(list(rows[index]), list(columns[index])) for index in np.ndindex(rows.shape[:-1])]

    def _quad_form(self, atom: Any, x: Any, P: Any) -> Polynomial:
        if not P.is_constant():
            raise NotQuadratic
        entries = self._array(x).ravel()
        return inner_product(list(entries), list(_linear_map(_value(P), entries)))

    def _quad_over_lin(self, atom: Any, x: Any, y: Any) -> np.ndarray:
        divisor = self._array(y).item()
        if not divisor.degree and divisor.constant <= 0:
            raise InputError(f"the term {quoted(atom)} needs a positive divisor")
        return _reduced(_sum_of_squares, self._array(x), getattr(atom, "axis", None)) / _objects(divisor)

    def _power(self, atom: Any, base: Any) -> Any:
        exponent = float(_value(atom.p))
        if exponent == 2 and isinstance(base, cp.abs):
            base = base.args[0]
        elif exponent == 2 and isinstance(base, cp.atoms.Pnorm) and base.p == 2:
            return _reduced(_sum_of_squares, self._array(base.args[0]), base.axis)
        return [entry.power(exponent) for entry in self._array(base).flat]

    def _convolve(self, atom: Any, kernel: Any, signal: Any) -> list[Polynomial]:
        products = np.fliplr(np.outer(self._array(kernel).ravel(), self._array(signal).ravel()))
        return [total(products.diagonal(signal.size - 1 - k)) for k in range(atom.size)]


ATOMS: dict[str, Callable[..., Any]] = {
    "AddExpression": Reader._add,
    "NegExpression": lambda reader, atom, x: -reader._array(x),
    "multiply": lambda reader, atom, x, y: reader._array(x) * reader._array(y),
    "MulExpression": Reader._matmul,
    "DivExpression": lambda reader, atom, x, y: reader._array(x) / reader._array(y),
    "Sum": lambda reader, atom, x: _reduced(total, reader._array(x), atom.axis),
    "Trace": lambda reader, atom, x: _reduced(total, reader._array(x).diagonal(0, -2, -1), -1),
    "cumsum": lambda reader, atom, x: np.cumsum(reader._array(x), axis=atom.axis),
    "kron": lambda reader, atom, x, y: np.kron(reader._array(x), reader._array(y)),
    "conv": Reader._convolve,
    "convolve": Reader._convolve,
    "QuadForm": Reader._quad_form,
    "quad_over_lin": Reader._quad_over_lin,
    "Power": Reader._power,
}
# Releases before 1.8 have these names.
ATOMS |= {"trace": ATOMS["Trace"], "power": ATOMS["Power"]}


def value_of(leaf: Any) -> Any:
    """Return the value of a variable or a parameter, which may be sparse, or None."""
    return leaf.value if leaf.sparse_idx is None else leaf.value_sparse


def _value(constant: Any) -> Any:
    """Return the value of a constant expression, as a real array that may be sparse."""
    for parameter in constant.parameters():
        if value_of(parameter) is None:
            raise InputError(f"the parameter {parameter.name()} has no value")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Reading from a sparse CVXPY expression")
        value = constant.value
    if np.iscomplexobj(value):
        raise InputError(f"the constant {quoted(constant)} is complex, but must be real")
    return value if sparse.issparse(value) else np.asarray(value, dtype=float)


def _dense(constant: Any) -> np.ndarray:
    value = _value(constant) if isinstance(constant, cp.Expression) else constant
    return value.toarray() if sparse.issparse(value) else np.asarray(value, dtype=float)


def _domain(variable: cp.Variable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the lower and upper bound of each entry, and whether it is an integer."""
    attributes = variable.attributes
    shape = variable.shape
    lower, upper = (np.broadcast_to(_dense(side), shape) for side in variable.bounds or (-math.inf, math.inf))
    is_boolean = _mask(variable.boolean_idx, shape)
    lower = np.where(is_boolean | bool(attributes["nonneg"] or attributes["pos"]), np.maximum(lower, 0), lower)
    upper = np.where(is_boolean, np.minimum(upper, 1), upper)
    upper = np.where(bool(attributes["nonpos"] or attributes["neg"]), np.minimum(upper, 0), upper)
    return lower, upper, is_boolean | _mask(variable.integer_idx, shape)


def _mask(indices: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the entries that CVXPY's index marks. It has a sequence of positions for each axis."""
    mask = np.zeros(shape or (1,), dtype=bool)
    if len(indices):
        try:
            mask.flat[np.ravel_multi_index(tuple(indices), mask.shape)] = True
        except (TypeError, ValueError):
            raise InputError(f"the index {quoted(indices)} must have a sequence of positions for each axis") from None
    return mask.reshape(shape)


def _vacuous_entries(constraint: Any) -> np.ndarray:
    """Return the entries of a constraint that hold because a side is infinite, as in x <= inf."""
    mask = np.zeros(constraint.shape, dtype=bool)
    if type(constraint) is cp.constraints.Inequality:
        for side, infinity in zip(constraint.args, (-math.inf, math.inf), strict=True):
            if side.size and side.is_constant():
                mask |= _dense(side) == infinity
    return mask


def _objects(entries: Any) -> np.ndarray:
    return np.asarray(entries, dtype=object)


def _numbers(values: np.ndarray) -> np.ndarray:
    return _objects([Polynomial.number(value) for value in values.ravel().tolist()]).reshape(values.shape)


def _sum_of_squares(entries: list[Polynomial]) -> Polynomial:
    return inner_product(entries, entries)


def _reduced(function: Callable[[list[Polynomial]], Polynomial], array: np.ndarray, axis: Any) -> np.ndarray:
    """Apply the function along an axis or a tuple of axes, or to all entries if `axis` is None."""
    axes = list(range(array.ndim)) if axis is None else np.atleast_1d(axis).tolist()
    array = np.moveaxis(array, axes, range(-len(axes), 0))
    kept = array.shape[: array.ndim - len(axes)]
    return _objects([function(list(array[(*index, ...)].flat)) for index in np.ndindex(kept)]).reshape(kept)


def _linear_map(matrix: Any, array: np.ndarray) -> np.ndarray:
    """Return matrix @ array for a constant matrix or row, from its nonzero entries alone."""
    rows = sparse.csr_array(matrix.reshape(1, -1) if matrix.ndim < 2 else matrix)
    columns = array.T if array.ndim == 2 else array[None]
    result = np.empty((rows.shape[0], len(columns)), dtype=object)
    for i in range(rows.shape[0]):
        span = slice(rows.indptr[i], rows.indptr[i + 1])
        weights = [fraction(value) for value in rows.data[span].tolist()]
        for j, column in enumerate(columns):
            result[i, j] = combination(zip(weights, column[rows.indices[span]], strict=True))
    return result if array.ndim == 2 else result[:, 0]
