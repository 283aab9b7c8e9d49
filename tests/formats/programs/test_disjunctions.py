"""Indicator constraints, SOS sets and semicontinuous variables, in each dialect."""

import math

import highspy
import pytest
from formats.builders import text

from copocone.errors import InputError
from copocone.formats.programs.lp import read_lp
from copocone.formats.programs.mps import read_mps
from copocone.formats.programs.program_data import Indicator, OrderedSet
from copocone.formats.source import Source

pytestmark = pytest.mark.filterwarnings("error")

SETS = (OrderedSet(2, (1, 2, 0)), OrderedSet(1, (0, 2)))


def lp(rest):
    return read_lp(text(f"min\n x + y + s1 + z\nst\n r: x + y <= 9\n{rest}\nend\n"))


def mps(rest, third="s1"):
    columns = "".join(f" {name} obj 1 r 1\n" for name in ("x", "y", third))
    integers = " M 'MARKER' 'INTORG'\n z obj 1\n M 'MARKER' 'INTEND'\n"
    return read_mps(text(f"ROWS\n N obj\n L r\nCOLUMNS\n{columns}{integers}BOUNDS\n UP b z 1\n{rest}\nENDATA\n"))


@pytest.mark.parametrize(
    "sets",
    [
        "SOS\n a: S2:: x:3 y:-1.5 s1:2\n b: S1:: x:1 s1:2",
        "SOS\n s1: S2 :: x : 3 y : 1 s1 : 2\n s2: S1 :: x : 1\n s1 : 2",
        "SOS\n\na: S2::\n  x:3\n  y:1\n  s1:2\n\nb: S1::\n  x:1\n  s1:2\n",
        "SOS\nS2:: \n x: 3\n y: 1\n s1: 2\nS1:: \n x: 1\n s1: 2",
        "sos\n 1: s2:: x:3e0 y:1 s1:2\nsos\n sos2: s1:: x:1 s1:1",
        " a: S2:: x:3 y:1 s1:2\n c: 2 x >= 1\n b: S1:: x:1 s1:2\n x + y <= 1",
    ],
)
def test_lp_sets_are_ordered_by_weight(sets):
    assert lp(sets).ordered_sets == SETS


@pytest.mark.parametrize(
    "sets",
    [
        "SOS\n S2 a\n    x 3\n    y -1.5\n    s1 2\n S1 b\n    x 1\n    s1 2",
        "SOS\n S2 s1\n x 3\n y 1\n s1 2\nSOS\n S1 s2\n x 1\n s1 2",
        "SOS\n S2\n y\n s1\n x\n S1\n x\n s1",
        "SOS\n S2 SOS a 1\n a x 3\n a y 1\n a s1 2\n S1 SOS s1 2\n s1 x:1\n s1 s1:2",
        "SOS\n S2 a 5\n x:3\n y:1\n s1:2\n S1 b 5\n x:1\n s1:2",
        "SETS\n S2 a\n S1 b\n a x 3\n a y 1\n a s1 2\n b x 1\n b s1 2",
    ],
)
def test_mps_sets_are_ordered_by_weight(sets):
    assert mps(sets).ordered_sets == SETS


def test_a_variable_may_be_named_as_a_type_of_set_unless_a_line_has_two_readings():
    assert mps("SOS\n S1 a\n x 1\n S1 2", third="S1").ordered_sets == (OrderedSet(1, (0, 2)),)
    with pytest.raises(InputError, match="'S1' may open an SOS set here"):
        mps("SOS\n S1 a\n x\n S1\n y", third="S1")


@pytest.mark.parametrize(
    "row",
    [
        " i: z = 0 -> x - 2 y >= -1",
        " i: z=0->x-2y+1>=0",
        " z = 0 ->  +1 x\n -2 y >= -1",
        "General Constraints\n i: z = 0 -> x - 2 y >= -1",
    ],
)
def test_lp_indicator(row):
    data = lp(f"{row}\nbinaries\n z")
    assert data.indicators == (Indicator(1, 3, 0),)
    assert data.A.toarray()[1].tolist() == [1, -2, 0, 0]
    assert (data.row_lower[1], data.row_upper[1]) == (-1, math.inf)


def test_mps_indicator():
    assert mps("INDICATORS\n IF r z 0").indicators == (Indicator(0, 3, 0),)


@pytest.mark.parametrize(("keyword", "integer"), [("Semi-Continuous", False), ("semis", False), ("Semi-Integer", True)])
def test_lp_semicontinuous_section(keyword, integer):
    data = lp(f"bounds\n 2 <= y <= 5\n{keyword}\n y")
    assert (data.semicontinuous, data.lb[1], data.ub[1], data.integer[1]) == ((1,), 2, 5, integer)


def test_an_sc_bound_needs_its_value():
    with pytest.raises(InputError, match="line 13"):
        mps(" SC b x")


@pytest.mark.parametrize(("suffix", "reader"), [("lp", read_lp), ("mps", read_mps)])
def test_semicontinuous_variables_as_highs_writes_them(tmp_path, suffix, reader):
    kinds = highspy.HighsVarType
    columns = [(2, 5, kinds.kSemiContinuous), (1, 3, kinds.kContinuous), (2, math.inf, kinds.kSemiInteger)]
    highs = highspy.Highs()
    highs.silent()
    for lower, upper, kind in columns:
        highs.addVariable(lower, upper, 1, kind)
    highs.writeModel(str(tmp_path / f"p.{suffix}"))
    data = reader(Source.load(tmp_path / f"p.{suffix}"))
    assert data.semicontinuous == (0, 2)
    assert data.integer.tolist() == [False, False, True]
    assert (data.lb.tolist(), data.ub.tolist()) == ([2, 1, 2], [5, 3, math.inf])
