import numpy as np
import pytest
from formats.builders import sample, text

from copocone.errors import InputError
from copocone.formats.programs.mps import read_mps

pytestmark = pytest.mark.filterwarnings("error")

TRIANGLE = "QUADOBJ\n x x 4\n x y -3\n y z 0.5\n"


def changed(old="", new=""):
    return read_mps(sample("mixed.mps", old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (TRIANGLE, "QMATRIX\n x x 4\n x y -3\n y x -3\n y z 0.5\n z y 0.5\n"),
        (TRIANGLE, "QSECTION gain\n x x 4 y -3\n z y 0.5\n"),
        ("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE\nOBJNAME gain"),
        (
            " x need 1\n M1 'MARKER' 'INTORG'\n",
            " M1 'MARKER' 'INTORG'\n M 'MARKER' 'INTEND'\nx need 1\nM MARKER INTORG\n",
        ),
        (" z link 1\n", " z link 1 $ a remark\n"),
        (" rhs need", " need"),
        (" BV bnd z", " BV z"),
        (" BV bnd z", " BV bnd z 1"),
        (" BV bnd z", " UI z 1"),
        ("ENDATA", "SOS\nENDATA\n* the end"),
    ],
)
def test_other_spelling_gives_the_same_program(old, new):
    data, clean = changed(old, new), changed()
    assert (data.A != clean.A).nnz == 0
    for field in ("Q", "c", "constant", "maximise", "row_lower", "row_upper", "lb", "ub", "integer"):
        assert np.array_equal(getattr(data, field), getattr(clean, field)), field


def test_range_extends_a_row_as_its_kind_and_sign_say():
    data = changed("BOUNDS", "RANGES\n rng cap -4 need 2\n rng link -1\nBOUNDS")
    assert (data.row_lower.tolist(), data.row_upper.tolist()) == ([6, -1, 2], [10, 1, 3])


def test_a_further_n_row_is_free():
    data = changed(" L cap", " N cap")
    assert data.row_names == ["need", "link"] and data.c.tolist() == [1.5, -2, 1]


@pytest.mark.parametrize(
    ("old", "new", "doubt"),
    [
        ("ENDATA", " w w 1\nENDATA", "line 31: 'w' is in a product with 'w', but occurs nowhere else"),
        ("UP bnd y 6", "UP bnd y 6\n UP bnd w 6", "line 26: 'w' has a bound, but occurs nowhere else"),
        ("UP bnd y 6", "UP bnd y -6", "line 25: 'y' has a negative upper bound"),
    ],
)
def test_doubtful_line_gives_a_warning(old, new, doubt):
    with pytest.warns(UserWarning, match=doubt):
        changed(old, new)


def test_bound_after_fr_is_kept():
    data = changed(" LO bnd x -1", " FR bnd x")
    assert (data.lb[0], data.ub[0]) == (-np.inf, 4.5)


def test_marked_integer_without_bounds_is_binary_with_a_warning():
    with pytest.warns(UserWarning, match="'y' has no bounds"):
        assert changed(" UP bnd y 6\n").ub[1] == 1
    assert changed(" UP bnd y 6", " PL bnd y").ub[1] == np.inf


def test_sense_in_a_comment_of_pulp_is_followed_with_a_warning():
    with pytest.warns(UserWarning, match="line 3: maximising"):
        assert changed("OBJSENSE\n    MAX", "*SENSE:Maximize").maximise


def test_names_in_fixed_columns_may_hold_spaces():
    data = read_mps(
        text(
            "NAME\nROWS\n N  cost\n L  row 1\nCOLUMNS\n"
            "    my x      cost               2.0   row 1              3.0\n"
            "RHS\n              row 1              4.0\nENDATA\n"
        )
    )
    assert (data.names, data.row_names, data.c[0], data.A[0, 0], data.row_upper[0]) == (["my x"], ["row 1"], 2, 3, 4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ENDATA", "SOS\n x 1\nENDATA", "line 32: expected 'S1 name'"),
        ("ENDATA", "SOS\n S1 a\n x 1\n S3 b\nENDATA", "line 34: 'S3' is neither"),
        ("ENDATA", "SOS\n S1 a\n b x 1\nENDATA", "line 33: expected 'S1 name'"),
        ("ENDATA", "SOS\n S2 a\n x 1\n y\n z 2\nENDATA", "line 32: .* has no order"),
        ("'INTORG'", "'SOSORG'", "SOS sets .* 'M1'"),
        ("ENDATA", "INDICATORS\n IF cap x 1\nENDATA", "line 32: 'x' is the indicator variable of 'cap', but"),
        ("ENDATA", "INDICATORS\n IF cap z\nENDATA", "line 32: expected 'IF row variable value'"),
        ("ENDATA", "INDICATORS\n IF cap z 1\n IF cap z 0\nENDATA", "line 33: the row 'cap' has two indicators"),
        ("ENDATA", "GENCONS\n MAX g\n x\n y\nENDATA", "general constraints .* 'g'"),
        ("ENDATA", "CSECTION k 0.0 QUAD\n x\n y\nENDATA", "cone constraints .* 'k'"),
        ("COLUMNS", "LAZYCONS\n L late\nCOLUMNS", "lazy constraints .* 'late'"),
        ("BOUNDS", "LIMITS", "line 22: 'LIMITS' is neither"),
        ("OBJSENSE", "OBJSENCE", "line 3: 'OBJSENCE' is neither"),
        (" E link", " E cap", "line 9: the row 'cap' is declared twice"),
        ("x need 1", "x ned 1", "line 12: the row 'ned' is not declared"),
        ("x need 1", "x cap 1", "line 12: 'x' has two entries"),
        ("z link 1", "y need 1", "line 18: 'y' stands both inside and outside"),
        ("rhs need", "other need", "line 21: RHS holds two sets"),
        ("QUADOBJ", "QMATRIX", "line 29: QMATRIX is not symmetric"),
        ("y z 0.5", "y x -3", "line 30: .* given twice"),
        ("ENDATA", "ENDATA\nQUADOBJ", "line 32: found 'QUADOBJ' after"),
    ],
)
def test_refusal_names_the_cause(old, new, message):
    with pytest.raises(InputError, match=message):
        changed(old, new)
