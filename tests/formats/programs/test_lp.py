import re
import warnings

import numpy as np
import pytest
from formats.builders import objective, sample, text

from copocone.errors import InputError
from copocone.formats.programs.lp import read_lp

pytestmark = pytest.mark.filterwarnings("error")


def program(goal="x + y", rest=""):
    return read_lp(text(f"min\n obj: {goal}\nst\n{rest}\nend\n"))


@pytest.mark.parametrize(
    ("goal", "value"),
    [
        ("x + [ x^2 + 4 x*y ]/2", 16),
        ("x + [ x ^ 2 + 4 x * y ]", 30),
        ("x - [ x^2 - y^2 ] / 2", 4.5),
        ("[x*y + 3 y*x + x*x]/2 + [y^2]", 23),
        ("x + x - 3 + 2y - - 4", 11),
        ("2 * x + 1e1y", 34),
        ("1e-15 x + 1e25 y + [ 1e18 x*y ]", 3e25 + 6e18),
        ("x[1,2] + [x[1,2]*y(a_b)]", 8),
        ("2 inflow + nancy", 7),
        ("- (a) + 2 (0,1) + [ (a) * (0,1) ]", 10),
        ("3 1st + y + [ 2e-16 1st * y - 1st^2 ]/2", 7),
        ("\n+ x\n+2 y\n+ [\n+2 x ^ 2\n-1 x *\n y\n] / 2 + 3\n", 12),
    ],
)
def test_objective_has_the_value_of_its_formula_at_2_3(goal, value):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = program(goal)
    assert len(caught) == bool(re.search(r"(?<![0-9])\](?! ?/)|[ *]y \]$|\^2\]$", goal))
    assert objective(data, np.array([2, 3])) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("row", "A", "lower", "upper"),
    [
        ("x + 2 <= 5", [[1, 0]], [-np.inf], [3]),
        ("c: x + x + y - y => 1", [[2, 0]], [1], [np.inf]),
        ("c: 4 >= x\n - y", [[1, -1]], [-np.inf], [4]),
        ("c: -1 <= x + y\n <= 3", [[1, 1], [1, 1]], [-1, -np.inf], [np.inf, 3]),
        ("c: 1e18 x ≤ 1e30", [[1e18, 0]], [-np.inf], [np.inf]),
        ("c: 0 >= 1", [[0, 0]], [1], [np.inf]),
        ("1st: 1e-300 x - 0.1 <= 0.2", [[1e-300, 0]], [-np.inf], [0.2 + 0.1 - 2**-54]),
        ("end: x = 1 \\ a remark", [[1, 0]], [1], [1]),
    ],
)
def test_row_keeps_its_meaning(row, A, lower, upper):
    data = program(rest=row)
    assert (data.A.toarray().tolist(), data.row_lower.tolist(), data.row_upper.tolist()) == (A, lower, upper)


@pytest.mark.parametrize(
    ("bounds", "lb", "ub"),
    [
        ("x free", -np.inf, np.inf),
        ("x free\n x <= 2", -np.inf, 2),
        ("-INF <= x <= -1", -np.inf, -1),
        ("x = 2", 2, 2),
        ("5 >= x >= -1e20", -np.inf, 5),
        ("-3 <= x <= 5\nbinary\n x", 0, 1),
        ("x >= 1\nbinary\n x\nsemi\nsos", 1, 1),
    ],
)
def test_bound_keeps_its_meaning(bounds, lb, ub):
    data = program(rest=f"bounds\n {bounds}")
    assert (data.lb[0], data.ub[0]) == (lb, ub)


@pytest.mark.parametrize(
    ("bound", "doubt"),
    [
        ("X <= 1", "line 5: 'X' has a bound, but occurs nowhere else"),
        ("x <= -1", "default lower bound"),
        ("x <= 1\n x <= 2", "line 6: 'x' has two upper bounds"),
        ("generals\n x\n yy", "line 7: 'yy' is declared integer, but occurs nowhere else"),
        ("integers\n x", "line 6: 'x' stands under 'Integers'"),
    ],
)
def test_doubtful_bound_gives_a_warning(bound, doubt):
    with pytest.warns(UserWarning, match=doubt):
        program(rest=f"bounds\n {bound}")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("y + z = 3", "z = 1 <-> y <= 3", "line 7: indicator constraints with '<->' .* 'link'"),
        ("y + z = 3", "z = 1 <- y <= 3", "line 7: indicator constraints with '<-' .* 'link'"),
        ("y + z = 3", "z = 2 -> y <= 3", "line 7: .* 'z' is compared with 2"),
        ("y + z = 3", "z >= 1 -> y <= 3", "line 7: .* 'link' must start as"),
        ("y + z = 3", "2 z = 1 -> y <= 3", "line 7: .* 'link' must start as"),
        ("y + z = 3", "x = 1 -> y <= 3", "line 7: 'x' is the indicator variable of 'link', but is not binary"),
        ("End", "SOS\n s1: S3:: x:1 y:2\nEnd", "line 16: expected an SOS set"),
        ("End", "SOS\n s1: S1:: x y\nEnd", "line 16: expected an SOS set"),
        ("End", "SOS\n s1: S1:: x:1 x:2\nEnd", "line 16: 'x' stands twice"),
        ("End", "SOS\n s1: S2:: x:1 y:2 z:1\nEnd", "line 16: .* has no order"),
        ("Bounds", "Lazy Constraints\n late: x <= 1\nBounds", "lazy constraints .* 'late'"),
        ("End", "General Constraints\n g: x = MAX ( y , z )\nEnd", "general constraints .* 'g'"),
        ("Maximize", "Maximize multi-objectives", "several objectives .* 'gain'"),
        ("Subject To", "Minimize\n loss: x\nSubject To", "several objectives .* 'loss'"),
        ("Subject To\n", "", "line 4: .* put 'Subject To' above"),
        ("Maximize", "Maximze", "line 4: expected 'Minimize' or 'Maximize'"),
        ("Binaries", "Binarys", "line 13: 'Binarys' is neither"),
        ("End", "End\n x <= 1", "line 16: found 'x' after 'End'"),
        ("<= 10", "<= 10 + y", "line 5: expected the end of the row"),
        ("<= 10", "<= y", "line 5: expected a number"),
        ("<= 10", "<= 10;", "line 5: .*lp_solve"),
        (">= -1", ">= 1e30", "line 6: no value of 'need'"),
        ("4 x^2", "4 x^3", "line 3: the exponent is 3"),
        ("4 x^2", "4 x", "line 3: .*only squares and products"),
        ("/ 2", "/ 4", "line 3: the divisor"),
        ("1.5 x", "x^2", "line 3: .*square brackets"),
        ("1.5 x", "x/2", "line 3: 'x/2' is not a name"),
        ("1.5 x", "x²", "line 3: 'x²' is not a name"),
        ("1.5 x", "2(x + y)", "line 3: .* is not a name"),
        ("1.5 x", "2(x)", "line 3: .* is not a name"),
        ("1.5 x", "(1/2)x", "line 3: .* is not a name"),
        ("1.5 x", "(x/2)", "line 3: .* is not a name"),
        ("1.5 x", "(2)", "line 3: .* is not a name"),
        ("1.5 x", "2d+3 x", "line 3: .* a number or a sum"),
        ("1.5 x", "1.5 x + bin\n + 2\n bin", "line 5: 'bin' is both a keyword and a variable"),
    ],
)
def test_refusal_names_the_cause(old, new, message):
    with pytest.raises(InputError, match=message):
        read_lp(sample("mixed.lp", old, new))
