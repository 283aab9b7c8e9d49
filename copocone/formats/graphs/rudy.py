"""Weighted graphs as rudy writes them: `n m`, then m lines `i j w` with vertices counted from 1."""

import warnings

import numpy as np
import scipy.sparse

from copocone.errors import CopoconeError, InputError
from copocone.formats.graphs.edges import WeightedEdges
from copocone.formats.source import Source
from copocone.formats.text.cells import Row
from copocone.formats.text.decoding import encoding_of, quote
from copocone.formats.text.numerals import is_number, to_float, to_integer
from copocone.formats.text.sized import SizedText
from copocone.limits import check_nonzeros

LAYOUT = "the numbers of vertices and edges, 'n m'"
SNIFFED_BYTES = 1 << 16
SNIFFED_LINES = 5


def is_rudy(source: Source) -> bool:
    """Whether the file starts with `n m` and an edge, and is not a square matrix below its size."""
    head = source.data[:SNIFFED_BYTES]
    head = head.decode(encoding_of(head), "replace").encode()
    try:
        text = SizedText.of(Source(source.name, head), LAYOUT, widths=(2,), most=SNIFFED_LINES)
        n, m = (to_integer(cell, text.place) for cell in text.header)
        if not text.rows:
            return n > 0 and m == 0
        first = text.rows[0].cells
        if len(first) != 3 or not (first[0].isdigit() and first[1].isdigit() and is_number(first[2])):
            return False
        return n > 0 and (n != m or not _may_be_matrix(text, n))
    except CopoconeError:
        return False


def _may_be_matrix(text: SizedText, n: int) -> bool:
    """Below `3 3`, only a triangle that is no symmetric matrix counts as a graph."""
    if n > 3:
        return False
    cells = [[to_float(cell, row.place) for cell in row.cells] for row in text.rows]
    is_triangle = sorted(sorted(row[:2]) for row in cells) == [[1, 2], [1, 3], [2, 3]]
    return not is_triangle or cells == [list(column) for column in zip(*cells, strict=False)]


def read_qubo(source: Source) -> scipy.sparse.csr_array:
    """The symmetric Q of a Biq Mac QUBO, which lists one triangle with its diagonal in this layout."""
    matrix, edges = _listing(source)
    loops = np.equal(edges.tails, edges.heads)
    diagonal = np.zeros(matrix.shape[0])
    diagonal[np.asarray(edges.tails)[loops]] = np.asarray(edges.weights)[loops]
    return scipy.sparse.csr_array(matrix + scipy.sparse.diags_array(diagonal))


def _listing(source: Source) -> tuple[scipy.sparse.csr_array, WeightedEdges]:
    text = SizedText.of(source, LAYOUT, widths=(2,))
    n, m = (to_integer(cell, text.place) for cell in text.header)
    if n < 1 or m < 0:
        raise InputError(f"{text.place}: no graph has {quote(n)} vertices and {quote(m)} edges")
    check_nonzeros(n, f"{text.place}: the number of vertices is {quote(n)}")
    edges = WeightedEdges()
    for row, number in zip(text.rows, text.numbers, strict=True):
        edges.add(*_read_edge(row, n), number)
    matrix = edges.matrix(source, n)
    _check_count(source, text, edges, n, m)
    return matrix, edges


def read_rudy(source: Source) -> scipy.sparse.csr_array:
    """The symmetric matrix of weights, in float64. Loops are left out, with a warning."""
    weights, edges = _listing(source)
    if (loops := np.equal(edges.tails, edges.heads)).any():
        k = int(loops.argmax())
        warnings.warn(
            f"{source.place(edges.lines[k])}: vertex {edges.tails[k] + 1} has a loop. "
            "Loops are left out, since no cut holds one. If this is the diagonal of a QUBO, give --problem qubo.",
            stacklevel=2,
        )
    return weights


def _read_edge(row: Row, n: int) -> tuple[int, int, float]:
    cells = row.cells
    if len(cells) != 3:
        raise row.error(f"expected an edge and its weight, 'i j w', but found {quote(' '.join(cells))}")
    i, j = to_integer(cells[0], row.place), to_integer(cells[1], row.place)
    if i == 0 or j == 0:
        raise row.error("vertex 0: this format counts vertices from 1. Add 1 to every vertex.")
    if not (0 < i <= n and 0 < j <= n):
        raise row.error(f"vertex {quote(j if 0 < i <= n else i)} is not between 1 and {n}")
    return i - 1, j - 1, to_float(cells[2], row.place)


def _check_count(source: Source, text: SizedText, edges: WeightedEdges, n: int, m: int) -> None:
    """A repeated edge could add to the weight, so the count or a full mirror image must show that it does not."""
    listed = len(edges.lines)
    first = edges.first_listings(n)
    repeats = np.flatnonzero(first != np.arange(listed))
    if m == listed - len(repeats):
        return
    if m > listed:
        place = text.rows[-1].place if text.rows else text.place
        raise InputError(
            f"{place}: the file ends after {listed} of {quote(m)} edges. If it is complete, correct the count."
        )
    if not len(repeats):
        raise text.rows[m].error(f"{m} edges are declared, but {listed} are listed. Correct the count.")
    arcs = set(zip(edges.tails, edges.heads, strict=True))
    if not (m == listed == len(arcs) and all((j, i) in arcs for i, j in arcs)):
        k = int(repeats[0])
        raise source.error(
            f"{edges.describe_repeat(k, first[k])}. List each edge once, with its whole weight.", edges.lines[k]
        )
