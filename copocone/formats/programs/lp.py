"""Files in the CPLEX LP format, as CPLEX, Gurobi, SCIP, HiGHS, Pyomo, PuLP and dimod write them."""

import difflib
import math
from dataclasses import replace

from copocone.errors import InputError
from copocone.formats.programs.lp_tokens import LINEAR_TERM, PRODUCT_TERM, Token, Tokens
from copocone.formats.programs.program_data import ProgramData
from copocone.formats.programs.scan import SET_KINDS, Condition, Row, Scan, Sum, infinite_if_huge
from copocone.formats.programs.solution_file import LP_OBJECTIVE
from copocone.formats.source import Source
from copocone.formats.text.decoding import quote
from copocone.formats.text.numerals import to_float
from copocone.runtime.decimals import decimal_sum

UNSUPPORTED = {
    "lazy": "lazy constraints",
    "cuts": "user cuts",
    "functions": "general constraints",
    "piecewise": "piecewise-linear functions",
    "scenarios": "scenarios",
}
BREAKS = ("section", "eof")
REVERSED = {"<=": ">=", ">=": "<=", "=": "="}
KEYWORDS = ("bounds", "binaries", "binary", "generals", "general", "integers", "semi-continuous")


def read_lp(source: Source) -> ProgramData:
    return replace(_Scanner(source).run().program(), objective_variable=LP_OBJECTIVE)


class _Scanner:
    """A recursive-descent parser. It takes from `tokens`, and collects the program in `scan`."""

    def __init__(self, source: Source) -> None:
        self.scan = Scan(source)
        self.tokens = Tokens(source)
        self.peek = self.tokens.peek
        #: The variables under 'Integers'.
        self.listed: dict[str, int] = {}
        #: The line of the objective's first bracket with no '/ 2', or 0 if there is none.
        self.undivided = 0

    def run(self) -> Scan:
        self.scan.maximise = self.take().section == "max"
        if self.peek().text.lower() == "multi" and self.peek(2).text.lower().startswith("objective"):
            raise self.scan.unsupported("several objectives", f"a list of them, from {quote(self.peek(3).text)} on")
        self.scan.objective = self.objective()
        while (keyword := self.keyword()).section != "end":
            while self.peek().kind not in BREAKS:
                self.statement(keyword.section)
        if (surplus := self.take()).kind != "eof":
            raise self.scan.error(f"found {quote(surplus.text)} after 'End'")
        self.note_disputed_bounds()
        return self.scan

    def take(self) -> Token:
        token = self.tokens.take()
        self.scan.line = token.line
        return token

    def accept(self, kind: str) -> bool:
        """Take the next token if it is of this kind, and return whether it was."""
        return self.peek().kind == kind and bool(self.take())

    def expect(self, kind: str, what: str) -> str:
        if self.peek().kind != kind:
            raise self.unexpected(what)
        return self.take().text

    def unexpected(self, what: str) -> InputError:
        before = self.scan.line
        if (token := self.take()).kind == "eof":
            return self.scan.error("the file stops without 'End'. Is it cut off?")
        after = f" after line {before}" if token.line != before else ""
        hint = " Products and squares go in square brackets." if token.kind in ("*", "^") else ""
        return self.scan.error(f"expected {what}{after}, but found {quote(token.text)}.{hint}")

    def keyword(self) -> Token:
        if self.peek().kind != "section":
            raise self.unexpected("'+', '-' or a section such as 'Subject To'")
        token = self.take()
        if token.text in self.scan.columns:
            raise self.scan.error(f"{quote(token.text)} is both a keyword and a variable. Rename the variable.")
        if token.section in ("min", "max"):
            raise self.scan.unsupported("several objectives", f"a second one, {quote(self.label() or token.text)}")
        return token

    def statement(self, section: str) -> None:
        if section == "sos" or (section == "rows" and self.at_set()):
            self.ordered_set()
        elif section == "rows" or (section == "functions" and self.at_indicator()):
            self.row()
        elif section == "bounds":
            self.bound()
        elif section in UNSUPPORTED:
            raise self.scan.unsupported(UNSUPPORTED[section], quote(self.take().text))
        else:
            self.declare(section)

    def declare(self, section: str) -> None:
        line, name = self.scan.line, self.expect("name", "a variable")
        # A misspelt keyword would change the meaning of the names below it.
        alone = line != self.scan.line != self.peek().line
        if alone and name not in self.scan.columns and difflib.get_close_matches(name.lower(), KEYWORDS, 1, 0.75):
            raise self.scan.error(f"{quote(name)} is neither a section nor a variable that is used above")
        j = self.scan.mentioned(name, "is declared semicontinuous" if section == "semis" else "is declared integer")
        if section in ("semis", "semiintegers"):
            self.scan.semicontinuous.add(j)
        if section != "semis":
            (self.scan.binaries if section == "binaries" else self.scan.integers).add(j)
        if section == "integers":
            self.listed[name] = self.scan.line

    def at_label(self) -> bool:
        return self.peek().kind in ("name", "number", "infinity") and self.peek(1).kind == ":"

    def label(self) -> str:
        if not self.at_label():
            return ""
        name = self.take().text
        self.take()
        return name

    def objective(self) -> Sum:
        self.label()
        total = self.expression()
        if self.at_label():
            name = quote(self.take().text)
            raise self.scan.error(
                f"several objectives are not supported. If {name} is a row, put 'Subject To' above it."
            )
        if not total.finite:
            raise self.scan.error("a coefficient in the objective is too large for floating point. Scale the data.")
        if self.undivided:
            self.scan.doubts.append(
                f"{self.scan.source.place(self.undivided)}: the objective's bracket has no '/ 2'. It is taken as "
                "written, as in Gurobi and HiGHS, but CPLEX would halve it. Double its terms and add '/ 2'."
            )
        return total

    def expression(self) -> Sum:
        total = Sum()
        if self.peek().kind in (*BREAKS, "relation"):
            return total
        while True:
            if self.plain_terms(total) and self.peek().kind != "sign":
                return total
            sign = self.sign()
            if self.accept("["):
                self.bracket(total, sign)
            elif self.peek().kind != "number":
                total.add(self.variable(), sign)
            else:
                value = sign * self.number()
                if self.accept("*") or (self.peek().kind == "name" and not self.at_label()):
                    total.add(self.variable(), value)
                else:
                    total.constant = decimal_sum(total.constant, value)
            if self.peek().kind != "sign":
                return total

    def plain_terms(self, total: Sum) -> bool:
        terms, line = self.tokens.run_of(LINEAR_TERM)
        self.scan.line, known = line or self.scan.line, self.scan.columns
        for sign, number, name in terms:
            total.add(known[name] if name in known else self.scan.column(name), float(sign + (number or "1")))
        return bool(terms)

    def plain_products(self) -> list[tuple[int, int, float]]:
        terms, line = self.tokens.run_of(PRODUCT_TERM)
        self.scan.line, column = line or self.scan.line, self.scan.column
        return [(column(a), column(b or a), float(sign + (number or "1"))) for sign, number, a, b in terms]

    def bracket(self, total: Sum, factor: float) -> None:
        terms: list[tuple[int, int, float]] = []
        while not self.accept("]"):
            if plain := self.plain_products():
                terms += plain
                continue
            if terms and self.peek().kind != "sign":
                raise self.unexpected("'+', '-' or ']'")
            value = self.sign()
            if self.peek().kind == "number":
                value *= self.number()
                self.accept("*")
            i = j = self.variable()
            if self.accept("^"):
                self.two("the exponent")
            else:
                self.expect("*", "'^ 2' or '* variable', since brackets hold only squares and products")
                j = self.variable()
            terms.append((i, j, value))
        if self.accept("/"):
            self.two("the divisor after ']'")
            factor /= 2
        elif terms:
            self.undivided = self.undivided or self.scan.line
        for i, j, value in terms:
            total.add_product(i, j, factor * value)

    def two(self, what: str) -> None:
        if (value := self.number()) != 2:
            raise self.scan.error(f"{what} is {value:g}, but must be 2")

    def sign(self) -> float:
        sign = 1.0
        while self.peek().kind == "sign":
            sign = -sign if self.take().text == "-" else sign
        return sign

    def number(self) -> float:
        return to_float(self.expect("number", "a number"), self.scan.place)

    def variable(self) -> int:
        if self.peek().text.lower() == "nan":
            to_float(self.take().text, self.scan.place)
        return self.scan.column(self.expect("name", "a term"))

    def limit(self) -> float:
        sign = self.sign()
        return sign * self.scan.limit(self.take().text if self.peek().kind == "infinity" else self.side_number())

    def side_number(self) -> str:
        return self.expect("number", "a number, with all variables on the other side")

    def relation(self) -> str:
        text = self.expect("relation", "'+', '-', '<=', '>=' or '='")
        return "<=" if "<" in text or text == "≤" else ">=" if ">" in text or text == "≥" else "="

    def left_side(self) -> dict[str, float]:
        """The `2 <=` in `2 <= x`, as a relation on x."""
        skip = int(self.peek().kind == "sign")
        if self.peek(skip).kind not in ("number", "infinity") or self.peek(skip + 1).kind != "relation":
            return {}
        value = self.limit()
        return {REVERSED[self.relation()]: value}

    def right_side(self, name: str, sides: dict[str, float]) -> None:
        if sides and self.peek().kind != "relation":
            return
        relation = self.relation()
        if sides and {relation, *sides} != {"<=", ">="}:
            raise self.scan.error(f"the two relations of {quote(name)} must both be '<=' or both be '>='")
        sides[relation] = self.limit()

    def row(self) -> None:
        if self.peek().kind == "relation":
            raise self.unexpected("the start of a row")
        name = self.label() or f"c{len(self.scan.rows) + 1}"
        total, sides = self.constraint(name)
        condition = None
        if self.peek().kind == "arrow":
            condition = self.condition(name, total, sides)
            total, sides = self.constraint(name)
        if self.peek().line == self.scan.line and self.peek().kind != "eof" and not self.at_label():
            raise self.unexpected(f"the end of the row {quote(name)}, with all variables on the left")
        if not total.finite:
            raise self.scan.error(f"a number in the row {quote(name)} is too large for floating point. Scale the data.")
        for relation, value in sides.items():
            side = infinite_if_huge(decimal_sum(value, -total.constant))
            lower = -math.inf if relation == "<=" else side
            upper = math.inf if relation == ">=" else side
            self.scan.check_sides(name, lower, upper)
            self.scan.rows.append(Row(name, total, lower, upper, condition))

    def constraint(self, name: str) -> tuple[Sum, dict[str, float]]:
        """An expression, and its side for each relation."""
        sides = self.left_side()
        total = self.expression()
        if total.linear or total.products or not sides:
            self.right_side(name, sides)
        else:  # In `0 >= -1` the first number is the expression, and the second is the side.
            ((relation, value),) = sides.items()
            sides, total.constant = {REVERSED[relation]: total.constant}, value
        return total, sides

    def at_indicator(self) -> bool:
        skip = 2 * self.at_label()
        kinds = ("name", "relation", "number", "arrow")
        return all(self.peek(skip + k).kind == kind for k, kind in enumerate(kinds))

    def condition(self, name: str, total: Sum, sides: dict[str, float]) -> Condition:
        """Take the arrow of an indicator constraint, and return what stands before it."""
        if (arrow := self.take().text) != "->":
            # The converse asks for a strict inequality, whose feasible set is not closed.
            raise self.scan.unsupported(f"indicator constraints with {quote(arrow)}", f"the row {quote(name)}")
        is_variable = list(total.linear.values()) == [1] and not total.products and not total.constant
        if not is_variable or list(sides) != ["="]:
            raise self.scan.error(f"the indicator constraint {quote(name)} must start as 'z = 1 ->' or 'z = 0 ->'")
        return self.scan.condition(next(iter(total.linear)), sides["="])

    def at_set_kind(self, skip: int = 0) -> bool:
        return self.peek(skip).text.upper() in SET_KINDS and self.peek(skip + 1).kind == self.peek(skip + 2).kind == ":"

    def at_set(self) -> bool:
        return self.at_set_kind() or (self.at_label() and self.at_set_kind(2))

    def ordered_set(self) -> None:
        """`name: S2:: x:1 y:2`, where the name may be left out."""
        if not self.at_set():
            raise self.unexpected("an SOS set such as 'name: S1:: x:1 y:2'")
        name = "" if self.at_set_kind() else self.label()
        listed = self.scan.open_set(name, self.label())
        self.take()
        while self.at_member():
            self.scan.add_member(listed, self.label(), self.sign() * self.number())

    def at_member(self) -> bool:
        """Whether `x:1` comes next, and not a row that starts as `c: 1 x`."""
        weight = 2 + (self.peek(2).kind == "sign")
        if not self.at_label() or self.peek(weight).kind != "number":
            return False
        ends_line = self.peek(weight + 1).line > self.peek(weight).line or self.peek(weight + 1).kind == "eof"
        return ends_line or self.peek(weight + 2).kind == ":"

    def bound(self) -> None:
        sides = self.left_side()
        name = self.expect("name", "a bound on one variable")
        if not sides and self.peek().text.lower() == "free":
            self.take()
            sides = {">=": -math.inf, "<=": math.inf}
        elif not sides and self.peek().kind != "relation":
            raise self.scan.error(f"{quote(name)} is neither a section nor the start of a bound such as 'x <= 1'")
        else:
            self.right_side(name, sides)
        self.scan.bound(name, sides.get("=", sides.get(">=")), sides.get("=", sides.get("<=")))

    def note_disputed_bounds(self) -> None:
        scan = self.scan
        for name, scan.line in [
            (name, line) for name, line in self.listed.items() if scan.columns[name] not in scan.upper
        ][:1]:
            scan.doubt(
                f"{quote(name)} stands under 'Integers' with no upper bound. It gets none, as in Gurobi, HiGHS and "
                "SCIP, but CPLEX would take 1. Write 'Generals' or 'Binaries' to settle that."
            )
        scan.line = 0
        for name, j in scan.columns.items():
            if scan.upper.get(j, 0) < 0 and j not in scan.lower:
                scan.doubt(f"{quote(name)} has a negative upper bound, but keeps the default lower bound of 0")
