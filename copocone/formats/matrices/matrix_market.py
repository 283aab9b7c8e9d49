"""Matrix Market files, in array or coordinate form."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from copocone.formats.arrays import check_order, check_sparse_order
from copocone.formats.source import Source
from copocone.formats.text.decoding import Line, encoding_of, lines, quote
from copocone.formats.text.numerals import to_float, to_fraction, to_integer

FIELDS = ("real", "double", "integer", "unsigned-integer")
MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def is_matrix_market(source: Source) -> bool:
    head = source.data[:256].decode(encoding_of(source.data), "ignore")
    return head.lstrip("\ufeff \t\r\n%").lower().startswith("matrixmarket")


def read_matrix_market(source: Source, exact: bool) -> np.ndarray:
    content = lines(source, comments=())
    banner = next(content)
    coordinate, pattern, mirror = _read_banner(source, banner)
    content = (line for line in content if line.text[0] not in "%#")
    size = next(content, None)
    if size is None:
        raise source.error("the file ends before the line that gives the size", banner.number)
    n, count = _read_size(source, size, coordinate, mirror)
    (check_sparse_order if coordinate else check_order)(n, source.place(size.number), exact)

    convert = to_fraction if exact else to_float
    width = 1 if not coordinate else 2 if pattern else 3
    matrix = np.full((n, n), Fraction(0), dtype=object) if exact else np.zeros((n, n))
    seen = np.zeros((n, n), dtype=bool)
    positions = _column_by_column(n, mirror)
    found, number, name = 0, size.number, source.place()
    for found, (number, text) in enumerate(content, 1):
        place, fields = f"{name}, line {number}", text.split(maxsplit=3)
        if found > count:
            raise source.error(f"line {size.number} promises {count} entries, but there are more", number)
        if len(fields) != width:
            layout = ("one value", "'row column'", "'row column value'")[width - 1]
            raise source.error(f"expected {layout}, but found {quote(text)}", number)
        if coordinate:
            i, j = to_integer(fields[0], place) - 1, to_integer(fields[1], place) - 1
            if not (0 <= i < n and 0 <= j < n):
                raise source.error(f"the indices in {quote(text)} must run from 1 to {n}", number)
            if seen[i, j]:  # Some programs add repeated entries and others keep the last.
                twice = "twice, directly or by symmetry" if mirror else "twice"
                raise source.error(f"entry ({i + 1}, {j + 1}) is given {twice}", number)
            seen[i, j] = True
            seen[j, i] |= bool(mirror)
        else:
            i, j = next(positions)
        matrix[i, j] = value = convert("1" if pattern else fields[-1], place)
        if mirror:
            if i == j and value != mirror * value:
                raise source.error("a skew-symmetric matrix has a zero diagonal", number)
            matrix[j, i] = mirror * value
    if found < count:
        raise source.error(f"the file ends after {found} of {count} entries. Is it cut off?", number)
    return matrix


def _read_banner(source: Source, banner: Line) -> tuple[bool, bool, int]:
    """Whether entries carry indices, whether they lack values, and the sign of their mirror image."""
    match banner.text.lower().lstrip("% ").split()[1:]:
        case ["matrix", _, "complex", _]:
            raise source.error("the matrix is complex, but entries must be real", banner.number)
        case ["matrix", "coordinate", "pattern", symmetry] if symmetry in MIRROR:
            return True, True, MIRROR[symmetry]
        case ["matrix", "array" | "coordinate" as form, field, symmetry] if field in FIELDS and symmetry in MIRROR:
            return form == "coordinate", False, MIRROR[symmetry]
    raise source.error(
        f"expected, say, '%%MatrixMarket matrix array real general', but found {quote(banner.text, 70)}",
        banner.number,
    )


def _read_size(source: Source, line: Line, coordinate: bool, mirror: int) -> tuple[int, int]:
    """The order, and the number of entries that follow."""
    fields = line.text.split(maxsplit=3)
    if len(fields) != 2 + coordinate:
        layout = "rows columns entries" if coordinate else "rows columns"
        raise source.error(f"expected {layout!r}, but found {quote(line.text)}", line.number)
    n, columns, *count = (to_integer(field, source.place(line.number)) for field in fields)
    if n != columns:
        raise source.error(f"the matrix is {quote(n)} x {quote(columns)}, not square", line.number)
    if n < 1 or (count and not 0 <= count[0] <= n * n):
        raise source.error(f"no matrix has the size {quote(line.text)}", line.number)
    return n, count[0] if coordinate else n * (n + mirror) // 2 if mirror else n * n


def _column_by_column(n: int, mirror: int) -> Iterator[tuple[int, int]]:
    return ((i, j) for j in range(n) for i in range(j + (mirror < 0) if mirror else 0, n))
