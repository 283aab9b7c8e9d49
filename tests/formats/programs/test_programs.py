"""One program in three formats, and the public files of each."""

import codecs
import csv

import numpy as np
import pytest
import scipy.optimize
from formats.builders import objective, sample

from copocone.errors import InputError, TooLargeError
from copocone.formats.programs.lp import read_lp
from copocone.formats.programs.mps import read_mps
from copocone.formats.programs.qplib import read_qplib
from copocone.formats.source import Source

pytestmark = pytest.mark.filterwarnings("error")

READERS = {"mixed.lp": read_lp, "mixed.mps": read_mps, "mixed.qplib": read_qplib}
SAVED = {
    "plain": str.encode,
    "utf-8 mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "title in a code page": lambda text: f"Modèle de Zoë\n\n{text}".encode("cp1252"),
    "old line ends and blank lines": lambda text: text.replace("\n", " \r\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "unicode minus": lambda text: text.replace("-", "−").encode(),
    "fortran": lambda text: text.replace("1.5", "0.15D+01").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", READERS)
def test_sample_gives_the_program_worked_out_by_hand(name, saved, capfd):
    data = READERS[name](Source(name, SAVED[saved](sample(name).data.decode())))
    assert data.Q.tolist() == [[2, -1.5, 0], [-1.5, 0, 0.25], [0, 0.25, 0]]
    assert (data.c.tolist(), data.constant, data.maximise) == ([1.5, -2, 1], 7, True)
    assert data.A.toarray().tolist() == [[1, 2, 0], [1, 0, -1], [0, 1, 1]]
    assert (data.row_lower.tolist(), data.row_upper.tolist()) == ([-np.inf, -1, 3], [10, np.inf, 3])
    assert (data.lb.tolist(), data.ub.tolist(), data.integer.tolist()) == ([-1, 0, 0], [4.5, 6, 1], [False, True, True])
    assert " ".join(data.names + data.row_names).lower() == "x y z cap need link"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", READERS)
def test_file_cut_after_any_line_is_refused(name):
    lines = sample(name).data.splitlines(keepends=True)
    for kept in range(2, len(lines)):
        with pytest.raises(InputError, match=f"line {kept}:"):
            READERS[name](Source(name, b"".join(lines[:kept])))


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("wrong", ["1,5", "nan", "1.5.1", "1e999"])
def test_coefficient_that_is_no_number_is_refused_with_its_line(name, wrong):
    with pytest.raises(InputError, match=r"line \d+"):
        READERS[name](sample(name, "1.5", wrong))


@pytest.mark.parametrize("name", READERS)
def test_memory_limit_applies_to_variables(name, monkeypatch):
    monkeypatch.setenv("COPOCONE_MAX_MEMORY", "1000")
    with pytest.raises(TooLargeError):
        READERS[name](sample(name))


@pytest.mark.corpus
def test_convex_public_files_have_their_published_optima(data):
    with open(data / "optima.csv") as file:
        optima = {row[0]: float(row[3]) for row in csv.reader(file) if row[1].endswith("_convex")}
    assert optima
    for name, optimum in optima.items():
        program = (read_lp if name.endswith(".lp") else read_mps)(Source.load(data / name))
        A, low, high = program.A.toarray(), program.row_lower, program.row_upper
        found = scipy.optimize.minimize(
            lambda x, p=program: (objective(p, x), 2 * p.Q @ x + p.c),
            np.clip(0, program.lb, program.ub),
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(program.lb, program.ub),
            constraints=[
                scipy.optimize.LinearConstraint(A[rows], low[rows], high[rows])
                for rows in (low == high, low != high)
                if rows.any()
            ],
            options={"ftol": 1e-10, "maxiter": 500},
        )
        assert found.fun == pytest.approx(optimum, rel=1e-5), name
