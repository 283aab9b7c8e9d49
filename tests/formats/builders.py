"""Small files of each format, built in memory."""

import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import scipy.io

from copocone.formats.source import Source

M = np.array([[1.5, -2, 0], [-2, 4, 0.25], [0, 0.25, 7]])


def text(content, name="m.txt"):
    return Source(name, content.encode())


def written(name, write):
    file = io.BytesIO()
    write(file)
    return Source(name, file.getvalue())


def npy(array):
    return written("m.npy", lambda file: np.save(file, array))


def npz(**variables):
    return written("m.npz", lambda file: np.savez_compressed(file, **variables))


def mat(compress=False, **variables):
    source = written("m.mat", lambda file: scipy.io.savemat(file, variables, do_compression=compress))
    return Source(source.name, b"MATLAB 5.0 MAT-file".ljust(116) + source.data[116:])  # without the date


def mtx(matrix, **options):
    return written("m.mtx", lambda file: scipy.io.mmwrite(file, matrix, **options))


def cell(*entries):
    cells = np.empty(len(entries), dtype=object)
    for k, entry in enumerate(entries):
        cells[k] = entry
    return cells


def xlsx(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return written("m.xlsx", book.save)


def zipped(members, name="m.xlsx"):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, data in members.items():
                archive.writestr(member, data)

    return written(name, write)


def binary_graph(adjacency):
    preamble = f"c a graph\np edge {len(adjacency)} {int(np.tril(adjacency).sum())}\n".encode()
    rows = [np.packbits(row[: i + 1].astype(np.uint8)).tobytes() for i, row in enumerate(adjacency)]
    return Source("g.clq.b", b"%d\n" % len(preamble) + preamble + b"".join(rows))


def sample(name, old="", new=""):
    """A file in the folder of samples, with one piece of its text replaced."""
    content = (Path(__file__).parent / "samples" / name).read_text()
    assert old in content
    return Source(name, content.replace(old, new, 1).encode())


def objective(data, x):
    return x @ data.Q @ x + data.c @ x + data.constant
