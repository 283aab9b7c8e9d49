"""A square matrix from a file of any supported form."""

import math
import warnings
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse

from copocone.errors import InputError, shape_text
from copocone.formats import archive
from copocone.formats.arrays import COMPLEX, check_order, check_sparse_order, real_array
from copocone.formats.graphs.dimacs import is_dimacs
from copocone.formats.matrices import mat, npy, xlsx
from copocone.formats.matrices.matrix_market import is_matrix_market, read_matrix_market
from copocone.formats.source import Source
from copocone.formats.text.decoding import quote
from copocone.formats.text.delimited import read_text_matrix

FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an .xls or encrypted workbook cannot be read. Save it as plain .xlsx or CSV.",
    b"\x89HDF": "an HDF5 file cannot be read. Save the matrix as .npy, CSV, or .mat with save -v7.",
    b"\xfd7zXZ": "this is an xz archive. Unpack it first.",
    b"BZh91AY": "this is a bzip2 archive. Unpack it first.",
    b"%PDF": "this is a PDF document, not a matrix",
}


def read_matrix(source: Source, exact: bool = False) -> np.ndarray:
    """A square float64 array or, if `exact`, an object array of Fractions. It need not be symmetric."""
    if source.data.startswith(npy.MAGIC):
        return _square(npy.read_npy(source), f"{source.place()}: the array", source, exact)
    if archive.is_zip(source):
        members = archive.unpack(source)
        if xlsx.is_workbook(members):
            return xlsx.read_xlsx(source, members, exact)
        if "content.xml" in members:
            raise source.error("an OpenDocument file cannot be read. Save it as .xlsx or CSV.")
        variables = npy.read_npz(source, members)
        if {"format", "shape", "data"} <= variables.keys():
            raise source.error("the files of scipy.sparse.save_npz cannot be read. Use scipy.io.mmwrite.")
        return _only_matrix(variables, source, exact)
    for magic, message in FOREIGN.items():
        if source.data.startswith(magic):
            raise source.error(message)
    # MATLAB and Octave also write plain text under the suffix .mat.
    if mat.is_mat(source) or (source.suffix == ".mat" and b"\0\0\0\0" in source.data[:128]):
        return _only_matrix(mat.read_mat(source), source, exact)
    if is_matrix_market(source):
        return read_matrix_market(source, exact)
    if source.suffix == ".mtx" and source.data.strip():
        # Three lines of 'row column value' would pass for a matrix.
        raise source.error("a Matrix Market file starts with '%%MatrixMarket matrix'", 1)
    if is_dimacs(source):
        raise source.error("this is a DIMACS graph, not a matrix")
    return read_text_matrix(source, exact)


def _only_matrix(variables: dict[str, Any], source: Source, exact: bool) -> np.ndarray:
    """The one square variable. Scalars, such as the order saved beside it, do not compete."""
    shapes: dict[str, Any] = {name: getattr(value, "shape", ()) for name, value in variables.items()}
    names = [name for name, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1]
    # A variable that we cannot read may be the matrix that was meant.
    names += [name for name, value in variables.items() if value is COMPLEX or value is npy.PICKLED]
    names = names or list(variables)
    if len(names) == 1:
        if others := [name for name, shape in shapes.items() if name != names[0] and math.prod(shape) > 1]:
            ignored = ", ".join(map(quote, others[:6]))
            warnings.warn(f"{source.place()}: only the matrix {quote(names[0])} is read, not {ignored}", stacklevel=2)
        return _square(variables[names[0]], f"{source.place()}: {quote(names[0])}", source, exact)
    listed = ", ".join(map(quote, names[:6])) + (", ..." if len(names) > 6 else "")
    raise source.error(f"expected one square matrix, but found {listed or 'no variable'}. Save the matrix alone.")


def _square(value: Any, what: str, source: Source, exact: bool) -> np.ndarray:
    if hasattr(value, "shape"):
        if len(value.shape) != 2 or not value.shape[0] == value.shape[1] > 0:
            raise InputError(f"{what} is {shape_text(value.shape)}, not a square matrix")
        (check_sparse_order if scipy.sparse.issparse(value) else check_order)(value.shape[0], source.place(), exact)
    matrix = real_array(value, what)
    if scipy.sparse.issparse(matrix):
        value = matrix = real_array(matrix.toarray(), what)
    if not exact:
        return matrix
    # From the stored values, since an integer past 2**53 is rounded in float64.
    entries = [Fraction(*entry.as_integer_ratio()) for entry in value.ravel().tolist()]
    return np.array(entries, dtype=object).reshape(matrix.shape)
