"""Files in the MPS format, free or fixed."""

import io
import math
import re
from contextlib import suppress
from dataclasses import replace

from copocone.errors import InputError
from copocone.formats.programs.mps_sets import SetReader
from copocone.formats.programs.program_data import ProgramData
from copocone.formats.programs.scan import Condition, Row, Scan, Sum
from copocone.formats.programs.solution_file import MPS_OBJECTIVE
from copocone.formats.source import Source
from copocone.formats.text.decoding import decode, quote
from copocone.formats.text.numerals import is_number, to_float
from copocone.runtime.decimals import decimal_sum

BOTH_TRIANGLES = ("QMATRIX", "QCMATRIX")
QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX")
# Each feature, and the field of a line below the keyword that names a row or a variable.
UNSUPPORTED = {
    "LAZYCONS": ("lazy constraints", 1),
    "DELAYEDROWS": ("lazy constraints", 1),
    "USERCUTS": ("user cuts", 1),
    "MODELCUTS": ("user cuts", 1),
    "GENCONS": ("general constraints", 1),
    "PWLOBJ": ("piecewise-linear functions", 0),
}
WITH_ARGUMENT = ("OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX")
WITHOUT_ARGUMENT = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "SOS", "SETS", "INDICATORS", "ENDATA")
SECTIONS = {*WITHOUT_ARGUMENT, *WITH_ARGUMENT, *QUADRATIC, *UNSUPPORTED}
SENSE = re.compile(r"(MIN|MAX)(?:IMI[SZ]E)?", re.IGNORECASE | re.ASCII)
COMMENT = re.compile(r"\*|\s*+(?:\*++|#)(?!\S)")
PULP_MAXIMISES = re.compile(r"\*\s*SENSE:\s*Max", re.IGNORECASE)
FIXED_FIELDS = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})\s*")
FIXED_WIDTH = 61
WITH_VALUE = ("LO", "UP", "FX", "LI", "UI", "SC", "SI")
WITHOUT_VALUE = ("FR", "MI", "PL", "BV")


def is_mps(text: str) -> bool:
    """Whether a text has the keywords that open and close an MPS file."""
    return all(re.search(rf"^[ \t]*+{word}[ \t]*+$", text, re.IGNORECASE | re.MULTILINE) for word in ("ROWS", "ENDATA"))


def read_mps(source: Source) -> ProgramData:
    return replace(_scan(source).program(), objective_variable=MPS_OBJECTIVE)


def _scan(source: Source) -> Scan:
    text = decode(source)
    if not text.strip():
        raise source.error("the file is empty")
    try:
        return _Scanner(source, fixed=False).run(text)
    except InputError:
        # Only names with spaces need the fixed columns.
        with suppress(InputError):
            return _Scanner(source, fixed=True).run(text)
        raise


class _Scanner:
    def __init__(self, source: Source, fixed: bool) -> None:
        self.scan = Scan(source)
        self.fixed = fixed
        self.section = ""
        self.sense = ""
        self.pulp_line = 0
        self.objective_name = ""
        self.rows: dict[str, Sum] = {}
        self.kinds: dict[str, str] = {}
        self.sides: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self.set_names: dict[str, str] = {}
        self.in_marker = False
        #: For each row with a quadratic section: its keyword, and the value and the line of each entry.
        self.squares: dict[str, tuple[str, dict[tuple[int, int], tuple[float, int]]]] = {}
        self.squared = ""
        self.negative_upper: dict[str, int] = {}
        self.conditions: dict[str, Condition] = {}
        self.sets = SetReader(self.scan)

    def run(self, text: str) -> Scan:
        for number, line in enumerate(io.StringIO(text), 1):
            if COMMENT.match(line):
                self.pulp_line = number if PULP_MAXIMISES.match(line) else self.pulp_line
            elif fields := line.split():
                self.scan.line = number
                if self.section == "ENDATA":
                    raise self.scan.error(f"found {quote(line.strip())} after 'ENDATA'")
                if not self.open_section(fields):
                    self.data(self.cut(line) if self.fixed and self.rows_begun() else fields)
        if not self.section:
            raise self.scan.source.error("no 'ROWS' section: this is not an MPS file")
        if self.section != "ENDATA":
            raise self.scan.error("the file stops without 'ENDATA'. Is it cut off?")
        self.assemble()
        self.settle_default_bounds()
        return self.scan

    @property
    def objective(self) -> str:
        """The row that OBJNAME gives, or else the first N row. Any other N row is free."""
        return self.objective_name or next((name for name, kind in self.kinds.items() if kind == "N"), "")

    def rows_begun(self) -> bool:
        return self.section not in ("", "NAME", "OBJSENSE")

    def cut(self, line: str) -> list[str]:
        if not (match := FIXED_FIELDS.fullmatch(line.rstrip().ljust(FIXED_WIDTH))):
            raise self.scan.error("the line does not keep to the fixed columns")
        return [field.strip() for field in match.groups() if field.strip()]

    def open_section(self, fields: list[str]) -> bool:
        keyword = fields[0].upper()
        keyword = "OBJSENSE" if keyword == "OBJSENS" else keyword
        if keyword == "NAME" and not self.rows and self.section != "OBJNAME":
            self.section = keyword
            return True
        if keyword == "CSECTION" and len(fields) > 1:
            raise self.scan.unsupported("cone constraints", f"the cone {quote(fields[1])}")
        if keyword not in SECTIONS or len(fields) > 1 + (keyword in WITH_ARGUMENT):
            return False
        self.section = keyword
        if keyword in QUADRATIC:
            self.squared = self.row(fields[1]) if len(fields) > 1 else self.objective
            if keyword == "QCMATRIX" and self.squared == self.objective:
                raise self.scan.error("QCMATRIX is for a constraint. Use QMATRIX or QUADOBJ for the objective.")
            if (earlier := self.squares.get(self.squared)) and earlier[1]:
                raise self.scan.error(f"the row {quote(self.squared)} already has a {earlier[0]} section. Keep one.")
            self.squares[self.squared] = keyword, {}
        elif len(fields) > 1:
            self.data(fields[1:])
        return True

    def data(self, fields: list[str]) -> None:
        # A dollar sign starts a comment, unless it starts a name.
        for k, field in enumerate(fields[2:], 2):
            if field[0] == "$" and field not in self.rows and field not in self.scan.columns:
                fields = fields[:k]
                break
        match self.section:
            case "" if not (len(fields) < 3 and SENSE.fullmatch(fields[-1])):
                pass  # a title
            case "OBJSENSE":
                if not (sense := SENSE.fullmatch(" ".join(fields))) or self.sense:
                    raise self.unexpected("one sense, MIN or MAX", fields)
                self.sense = sense[1].upper()
            case "OBJNAME" if not self.objective_name:
                self.objective_name = " ".join(fields)
            case section if section in UNSUPPORTED:
                feature, k = UNSUPPORTED[section]
                raise self.scan.unsupported(feature, quote(fields[k] if 0 <= k < len(fields) else " ".join(fields)))
            case "SOS" | "SETS":
                self.sets.read(fields)
            case section if section in ("", "NAME", "OBJNAME") or len(fields) == 1:
                raise self.scan.error(f"{quote(' '.join(fields))} is neither a known section nor a whole line of data")
            case "ROWS":
                self.add_row(fields)
            case "COLUMNS":
                self.add_entries(fields)
            case "RHS" | "RANGES":
                self.add_sides(fields)
            case "BOUNDS":
                self.add_bound(fields)
            case "INDICATORS":
                self.add_indicator(fields)
            case _:
                self.add_products(fields)

    def unexpected(self, what: str, fields: list[str]) -> InputError:
        return self.scan.error(f"expected {what} in {self.section}, but found {quote(' '.join(fields))}")

    def row(self, name: str) -> str:
        if name not in self.rows:
            raise self.scan.error(f"the row {quote(name)} is not declared in ROWS")
        return name

    def pairs(self, fields: list[str], layout: str) -> list[tuple[str, str]]:
        if len(fields) not in (3, 5):
            raise self.unexpected(layout, fields)
        return list(zip(fields[1::2], fields[2::2], strict=True))

    def check_set(self, name: str) -> None:
        if name and self.set_names.setdefault(self.section, name) != name:
            first = self.set_names[self.section]
            raise self.scan.error(f"{self.section} holds two sets, {quote(first)} and {quote(name)}. Keep one.")

    def add_row(self, fields: list[str]) -> None:
        kind, name = fields[0].upper(), fields[1]
        if kind == "N" and len(fields) > 2 and all(map(is_number, fields[2:])):
            raise self.scan.unsupported("several objectives", f"a weighted N row, {quote(name)}")
        if len(fields) != 2 or kind not in ("N", "L", "G", "E"):
            raise self.unexpected("N, L, G or E and a name", fields)
        if name in self.rows:
            raise self.scan.error(f"the row {quote(name)} is declared twice")
        self.rows[name], self.kinds[name] = Sum(), kind

    def add_entries(self, fields: list[str]) -> None:
        words = [field.strip("'\"‘’").upper() for field in fields]
        if "MARKER" in words[1:3] and not is_number(fields[-1]):
            if words[-1].startswith("SOS"):
                raise self.scan.unsupported("SOS sets between markers", quote(" ".join(fields[:-2])))
            if words[-1] != ("INTEND" if self.in_marker else "INTORG"):
                raise self.unexpected("'INTEND'" if self.in_marker else "'INTORG'", fields)
            self.in_marker = not self.in_marker
            return
        known, j = fields[0] in self.scan.columns, self.scan.column(fields[0])
        if known and self.in_marker != (j in self.scan.integers):
            raise self.scan.error(f"{quote(fields[0])} stands both inside and outside the integer markers")
        if self.in_marker:
            self.scan.integers.add(j)
        for name, token in self.pairs(fields, "'variable row value'"):
            entries, value = self.rows[self.row(name)].linear, to_float(token, self.scan.place)
            # SCIP writes a zero for each product in which the variable stands.
            if value and entries.get(j):
                raise self.scan.error(f"{quote(fields[0])} has two entries in the row {quote(name)}. Keep one.")
            entries[j] = value or entries.get(j, value)

    def add_sides(self, fields: list[str]) -> None:
        fields = fields if len(fields) % 2 else ["", *fields]
        sides = self.sides[self.section]
        for name, token in self.pairs(fields, "'set row value'"):
            if (row := self.row(name)) in sides:
                self.check_set(fields[0])
                raise self.scan.error(f"the row {quote(name)} has two entries in {self.section}. Keep one.")
            if self.kinds[row] == "N" and self.section == "RANGES":
                raise self.scan.error(f"{quote(name)} is the objective or a free row, and can have no range")
            sides[row] = value = to_float(token, self.scan.place) if row == self.objective else self.scan.limit(token)
            if self.section == "RHS":
                self.scan.check_sides(
                    name, value if self.kinds[row] in "GE" else 0, value if self.kinds[row] in "LE" else 0
                )
            if row in self.sides["RANGES"] and math.isinf(self.sides["RHS"].get(row, 0)):
                raise self.scan.error(f"the row {quote(name)} has a range, but no finite right-hand side")
        self.check_set(fields[0])

    def add_bound(self, fields: list[str]) -> None:
        kind, rest = fields[0].upper(), fields[1:]
        if kind in WITH_VALUE:
            has_set = len(rest) == 3
        else:
            has_set = len(rest) == 3 or (len(rest) == 2 and (rest[1] in self.scan.columns or not is_number(rest[1])))
        name, *values = rest[has_set:]
        if kind not in WITH_VALUE + WITHOUT_VALUE or not (kind in WITH_VALUE) <= len(values) <= 1:
            raise self.unexpected("a bound such as 'UP set variable value'", fields)
        value = self.scan.limit(values[0]) if values else 0.0
        self.check_set(rest[0] if has_set else "")
        lower = value if kind in ("LO", "LI", "FX") else -math.inf if kind in ("FR", "MI") else None
        upper = value if kind in ("UP", "UI", "SC", "SI", "FX") else math.inf if kind in ("FR", "PL") else None
        j = self.scan.bound(name, lower, upper)
        if kind in ("LI", "UI", "SI", "BV"):
            (self.scan.binaries if kind == "BV" else self.scan.integers).add(j)
        if kind in ("SC", "SI"):
            self.scan.semicontinuous.add(j)
        if kind in ("UP", "UI", "SC", "SI") and value < 0:
            self.negative_upper[name] = self.scan.line

    def add_indicator(self, fields: list[str]) -> None:
        if len(fields) != 4 or fields[0].upper() != "IF":
            raise self.unexpected("'IF row variable value'", fields)
        row = self.row(fields[1])
        if self.kinds[row] == "N":
            raise self.scan.error(f"{quote(row)} is the objective or a free row, and can have no indicator")
        if row in self.conditions:
            raise self.scan.error(f"the row {quote(row)} has two indicators. Write the row once for each.")
        j = self.scan.mentioned(fields[2], "is an indicator variable")
        self.conditions[row] = self.scan.condition(j, to_float(fields[3], self.scan.place))

    def add_products(self, fields: list[str]) -> None:
        keyword, entries = self.squares[self.squared]
        for name, token in self.pairs(fields, "'variable variable value'"):
            how = f"is in a product with {quote(name)}", f"is in a product with {quote(fields[0])}"
            i, j = self.scan.mentioned(fields[0], how[0]), self.scan.mentioned(name, how[1])
            # SCIP writes a constraint's square as two halves.
            earlier = entries.pop((i, j))[0] if keyword == "QCMATRIX" and (i, j) in entries else 0.0
            if (i, j) in entries or (keyword not in BOTH_TRIANGLES and (j, i) in entries):
                hint = "" if (i, j) in entries else f" {keyword} takes one triangle, and QMATRIX both."
                raise self.scan.error(f"the entry of {quote(fields[0])} and {quote(name)} is given twice.{hint}")
            entries[i, j] = decimal_sum(earlier, to_float(token, self.scan.place)), self.scan.line

    def add_squares(self, row: str, keyword: str, entries: dict[tuple[int, int], tuple[float, int]]) -> None:
        """QCMATRIX lists the P of x'Px. The other sections list the H of x'Hx / 2."""
        names, total = list(self.scan.columns), self.rows.setdefault(row, Sum())
        for (i, j), (value, line) in entries.items():
            if keyword == "QMATRIX" and (mirror := entries.get((j, i), (0.0, 0))[0]) != value:
                raise self.scan.source.error(
                    f"QMATRIX is not symmetric: the entry of {quote(names[i])} and {quote(names[j])} is {value}, "
                    f"but its mirror image is {mirror}. List both, or use QUADOBJ for one triangle.",
                    line,
                )
            whole = keyword == "QCMATRIX" or (keyword != "QMATRIX" and i != j)
            total.add_product(i, j, value if whole else value / 2)
        if not total.finite:
            raise self.scan.error(f"an entry of {keyword} is too large for floating point. Scale the data.")

    def ends(self, row: str) -> tuple[float, float]:
        kind, side, width = self.kinds[row], self.sides["RHS"].get(row, 0.0), self.sides["RANGES"].get(row)
        if kind == "E":
            return min(side, decimal_sum(side, width or 0)), max(side, decimal_sum(side, width or 0))
        if width is None:
            return (side, math.inf) if kind == "G" else (-math.inf, side)
        return (side, decimal_sum(side, abs(width))) if kind == "G" else (decimal_sum(side, -abs(width)), side)

    def assemble(self) -> None:
        if self.objective_name and self.kinds.get(self.objective_name) != "N":
            raise self.scan.source.error(f"OBJNAME is {quote(self.objective_name)}, which is not an N row")
        for row, (keyword, entries) in self.squares.items():
            self.add_squares(row, keyword, entries)
        self.scan.objective = self.rows.get(self.objective, Sum())
        self.scan.objective.constant = -self.sides["RHS"].get(self.objective, 0.0)
        constraints = [row for row, kind in self.kinds.items() if kind != "N"]
        self.scan.rows = [Row(row, self.rows[row], *self.ends(row), self.conditions.get(row)) for row in constraints]
        if self.pulp_line and not self.sense:
            self.scan.line, self.sense = self.pulp_line, "MAX"
            self.scan.doubt("maximising, as this comment of PuLP's says. Add an OBJSENSE section to settle the sense.")
        self.scan.maximise = self.sense == "MAX"

    def settle_default_bounds(self) -> None:
        """Solvers disagree on two defaults."""
        scan = self.scan
        for name, scan.line in self.negative_upper.items():
            if scan.columns[name] not in scan.lower:
                scan.doubt(
                    f"{quote(name)} has a negative upper bound and no lower one. It keeps 0, as in HiGHS and SCIP, "
                    "but CPLEX would take minus infinity. Add an MI or LO bound to settle that."
                )
        scan.line = 0
        if bare := scan.integers.difference(scan.lower, scan.upper, scan.binaries):
            scan.binaries |= bare
            others = f" (and so are {len(bare) - 1} more)" if len(bare) > 1 else ""
            scan.doubt(
                f"the integer variable {quote(list(scan.columns)[min(bare)])} has no bounds, and is taken as binary"
                f"{others}. Add a BV bound to confirm that, or a PL bound to lift it."
            )
