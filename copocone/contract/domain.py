"""A cone of vectors, other than the orthant, over which a matrix may be copositive."""

from __future__ import annotations

from typing import Any

import numpy as np

from copocone.errors import InputError, shape_text
from copocone.runtime import arguments


class Domain:
    """A cone of vectors over which a matrix may be [copositive](programs.md#copositivity-over-other-cones).

    It holds the x that meet all the given constraints. x is nonnegative only if G says so.

    Parameters
    ----------
    G : (k, n) array_like, optional
        The inequalities Gx >= 0.
    H : (m, n) array_like, optional
        The equations Hx = 0.
    lorentz : sequence of array_like
        Matrices R of n columns. Each requires that the first entry of Rx is at least the Euclidean norm of the rest.

    Raises
    ------
    InputError
        If the matrices differ in their number of columns.

    Examples
    --------
    >>> import numpy as np
    >>> import copocone as cc
    >>> cc.Domain(lorentz=[np.eye(3)])
    <Domain: 0 inequalities, 0 equations, 1 Lorentz cones>
    """

    def __init__(self, G: Any = None, H: Any = None, lorentz: Any = ()) -> None:
        one_matrix = getattr(lorentz, "ndim", 0) == 2
        try:
            cones = [lorentz] if one_matrix else list(() if lorentz is None else lorentz)
        except TypeError:
            raise InputError(f"lorentz is of type {type(lorentz).__name__}, but must be a list of matrices") from None
        given = {"G": G, "H": H, **{f"lorentz[{k}]": R for k, R in enumerate(cones)}}
        self._parts = {name: rows for name, value in given.items() if (rows := _matrix(value, name)) is not None}
        if self._parts:
            name, rows = next(iter(self._parts.items()))
            self.check_width(rows.shape[1], f"{name} has {rows.shape[1]}")

    def check_width(self, n: int, reason: str) -> None:
        """Refuse a width other than n. `reason` ends the message: 'the expression is 3 x 3'."""
        for name, rows in self._parts.items():
            if rows.shape[1] != n:
                raise InputError(f"the domain's {name} has {rows.shape[1]} columns, but {reason}")

    def matrices(self, n: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Copies of G, H and the R, for vectors of length n."""
        G, H = (self._parts.get(name, np.zeros((0, n))).copy() for name in "GH")
        return G, H, [rows.copy() for name, rows in self._parts.items() if name not in "GH"]

    def __repr__(self) -> str:
        G, H, lorentz = self.matrices(0)
        return f"<Domain: {len(G)} inequalities, {len(H)} equations, {len(lorentz)} Lorentz cones>"


def _matrix(value: Any, name: str) -> np.ndarray | None:
    if value is None or not (array := arguments.real_array(value, name)).size:
        return None
    if array.ndim > 2 or (array.ndim < 2 and name not in "GH"):
        raise InputError(f"{name} is {shape_text(array.shape)}, but must be a matrix")
    return np.atleast_2d(array)
