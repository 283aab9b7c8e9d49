"""Writing a model in standard form, as `model_file.py` reads it."""

from __future__ import annotations

import io
import json
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from copocone.formats.programs.model_file import VERSION
from copocone.limits import MEMORY

# About the bytes that a number takes on its way into JSON, and into an array.
JSON_BYTES = 16
ARRAY_BYTES = 8


def _json(C: np.ndarray, A: list[sparse.csr_array], b: np.ndarray, senses: list[str]) -> bytes:
    MEMORY.check(JSON_BYTES * len(A) * C.size, "unlike a .mat file, JSON holds every zero of A, and needs")
    matrices = ",\n".join(json.dumps(matrix.toarray().tolist()) for matrix in A)
    members = {
        "version": VERSION,
        "C": json.dumps(C.tolist()),
        "A": f"[{matrices}]",
        "b": json.dumps(b.tolist()),
        "senses": json.dumps(senses),
    }
    return ("{\n" + ",\n".join(f'"{key}": {text}' for key, text in members.items()) + "\n}\n").encode()


def _npz(C: np.ndarray, A: list[sparse.csr_array], b: np.ndarray, senses: list[str]) -> bytes:
    MEMORY.check(ARRAY_BYTES * len(A) * C.size, "unlike a .mat file, .npz holds every zero of A, and needs")
    stack = np.zeros((len(A), *C.shape))
    for k, matrix in enumerate(A):
        stack[k] = matrix.toarray()
    content = io.BytesIO()
    np.savez_compressed(content, version=VERSION, C=C, A=stack, b=b, senses=np.array(senses, dtype=str))
    return content.getvalue()


def _mat(C: np.ndarray, A: list[sparse.csr_array], b: np.ndarray, senses: list[str]) -> bytes:
    from scipy.io import savemat

    fields = {"version": VERSION, "C": C, "A": _cells([matrix.tocsc() for matrix in A]), "b": b}
    content = io.BytesIO()
    savemat(content, {**fields, "senses": _cells(senses)}, do_compression=True, oned_as="column")
    return content.getvalue()


def _cells(items: list[Any]) -> np.ndarray:
    cells = np.empty(len(items), dtype=object)
    for k, item in enumerate(items):
        cells[k] = item
    return cells


#: By suffix, the function that gives the file's content from C, A, b and the senses.
MODEL_WRITERS: dict[str, Callable[..., bytes]] = {".json": _json, ".npz": _npz, ".mat": _mat}
