"""The arguments of MATLAB's quadprog: min x'Hx / 2 + f'x + cons with Ax <= b, Aeq x = beq and lb <= x <= ub."""

import difflib
import math
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from copocone.errors import InputError, shape_text
from copocone.formats.arrays import check_order, check_sparse_order, real_array
from copocone.formats.programs.keyed import from_json, read_keyed
from copocone.formats.programs.program_data import ProgramData
from copocone.formats.programs.scan import INFINITE
from copocone.formats.source import Source
from copocone.formats.text.decoding import quote
from copocone.limits import MEMORY, check_densifiable
from copocone.runtime.decimals import symmetric_part

KEYS = ("H", "f", "A", "b", "Aeq", "beq", "lb", "ub", "cons")
# MATLAB's problem structure and SciPy have names of their own.
SPELLINGS = {key.lower(): key for key in KEYS} | {"aineq": "A", "bineq": "b", "aub": "A", "bub": "b"}
# Other solvers' names for a part of the problem. To ignore one would give bounds for another problem.
FOREIGN = {
    "H": ("Q", "P"),
    "f": ("c", "q", "g", "obj"),
    "A": ("G", "Ain"),
    "b": ("rhs", "bin"),
    "lb": ("l", "lower", "xl", "xmin", "bounds"),
    "ub": ("u", "upper", "xu", "xmax"),
    "cons": ("constant", "offset", "c0", "f0", "objcon"),
}
UNSUPPORTED = ("intcon", "integrality", "vtype", "binary", "integer", "sense", "modelsense")
# The rest of MATLAB's problem structure
HARMLESS = ("x0", "options", "solver")
# What stands for null in JSON, which is how MATLAB writes an infinite number there.
ABSENT = {"lb": -math.inf, "ub": math.inf, "b": math.inf}
ASYMMETRY = 1e-9


def _key(name: str) -> str | None:
    return SPELLINGS.get(name.lower().replace("_", ""))


def holds_quadprog(names: list[str]) -> bool:
    keys = set(map(_key, names)) - {None}
    return "C" not in names and len(keys) > 1 and bool(keys & {"H", "f"})


def read_quadprog(source: Source) -> ProgramData:
    given = _Arguments(source)
    H, f = given.array("H"), given.array("f")
    if not H.size and not f.size:
        raise source.error("a quadratic program needs the key H or f, not empty")
    if H.size and (np.atleast_2d(H).ndim != 2 or len(set(np.atleast_2d(H).shape)) != 1):
        raise given.error("H", f"is {shape_text(H.shape)}, not a square matrix")
    n = len(np.atleast_2d(H)) if H.size else f.size
    (check_order if H.size else check_sparse_order)(n, source.place())
    reason = f"the program has {n} variables"
    H = H.reshape(n, n) if H.size else np.zeros((n, n))
    if np.abs(H / 2 - H.T / 2).max() > ASYMMETRY * np.abs(H).max():
        warnings.warn(f"{source.place()}: H is not symmetric, so (H + H')/2 is used, as in MATLAB", stacklevel=2)
    (A, b), (Aeq, beq) = given.rows("A", "b", n), given.rows("Aeq", "beq", n)
    return ProgramData(
        Q=symmetric_part(H) / 2,
        c=given.vector("f", n, reason),
        constant=float(given.vector("cons", 1, "must be one number")[0]),
        maximise=False,
        A=scipy.sparse.csr_array(np.vstack([A, Aeq])),
        row_lower=np.append(np.full(len(b), -math.inf), beq),
        row_upper=np.append(b, beq),
        lb=given.vector("lb", n, reason),
        ub=given.vector("ub", n, reason),
        integer=np.zeros(n, dtype=bool),
        names=[f"x{j + 1}" for j in range(n)],
        row_names=[f"c{i + 1}" for i in range(len(b) + len(beq))],
    )


class _Arguments:
    """`names` holds each key as the file spells it. A key that is absent is an empty array."""

    def __init__(self, source: Source) -> None:
        self.source, self.names = source, dict[str, str]()
        self.fields, self.binary = read_keyed(source, "the keys H, f, A, b, Aeq, beq, lb and ub", infinite=True)
        self._check_others([name for name in self.fields if _key(name) is None and name not in HARMLESS])
        for name in self.fields:
            if (key := _key(name)) is not None and self.names.setdefault(key, name) != name:
                raise source.error(
                    f"the keys {quote(self.names[key])} and {quote(name)} both stand for {key}. Keep one."
                )

    def _check_others(self, others: list[str]) -> None:
        absent = set(KEYS) - set(map(_key, self.fields))
        for name in others:
            if name.lower() in UNSUPPORTED:
                raise self.source.error(
                    f"quadprog minimises over real variables, and has no key {quote(name)}. Write an LP or MPS file."
                )
            meant = [key for key, names in FOREIGN.items() if key in absent and name in names]
            close = difflib.get_close_matches(name[:20].strip().lower(), SPELLINGS, n=1, cutoff=0.8)
            for key in (*meant, *map(SPELLINGS.get, close)):
                raise self.source.error(f"unknown key {quote(name)}. Did you mean {key!r}?")
        if others:
            listed = ", ".join(map(quote, others[:8])) + (", ..." if len(others) > 8 else "")
            warnings.warn(
                f"{self.source.place()}: quadprog has no such keys, so they are ignored: {listed}", stacklevel=2
            )

    def error(self, key: str, message: str) -> InputError:
        return self.source.error(f"{self.names.get(key, key)} {message}")

    def array(self, key: str) -> np.ndarray:
        value: Any = self.fields.get(self.names.get(key, ""))
        if value is None:
            return np.zeros(0)
        what = f"{self.source.place()}: {self.names[key]}"
        array = real_array(
            value if self.binary else from_json(value, what, ABSENT.get(key)), what, infinite=key in ABSENT
        )
        if scipy.sparse.issparse(array):
            MEMORY.check(8 * math.prod(array.shape), f"{what} needs")
            check_densifiable(min(array.shape), what)
            return array.toarray()
        return array

    def vector(self, key: str, length: int, reason: str) -> np.ndarray:
        array, absent = self.array(key), ABSENT.get(key, 0.0)
        if not array.size and not key.startswith("b"):
            return np.full(length, absent)
        if array.size != length or (array.size and array.squeeze().ndim > 1):
            raise self.error(key, f"is {shape_text(array.shape) if key in self.names else 'missing'}, but {reason}")
        if absent and (array * np.sign(absent) <= -INFINITE).any():
            raise self.error(key, f"holds {-absent}, which no value meets")
        return np.where(array.ravel() * np.sign(absent) >= INFINITE, absent, array.ravel())

    def rows(self, key: str, side: str, n: int) -> tuple[np.ndarray, np.ndarray]:
        A = self.array(key)
        A = A.reshape(-1, n) if not A.size or (A.ndim < 2 and n in (1, A.size)) else A
        if A.ndim != 2 or A.shape[1] != n:
            raise self.error(key, f"is {shape_text(A.shape)}, but the program has {n} variables")
        return A, self.vector(side, len(A), f"{self.names.get(key, key)} has {len(A)} rows")
