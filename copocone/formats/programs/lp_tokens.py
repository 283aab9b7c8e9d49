"""The words, numbers and signs of a file in the CPLEX LP format."""

import re
from collections import deque
from typing import NamedTuple

from copocone.formats.source import Source
from copocone.formats.text.decoding import decode, quote, split_lines
from copocone.formats.text.numerals import INFINITY, is_number, not_a_number

SECTIONS = {
    "min": r"min(?:imi[sz]e|imum)?",
    "max": r"max(?:imi[sz]e|imum)?",
    "rows": r"subject +to:?|such +that:?|s\.t\.:?|st\.?",
    "bounds": r"bounds?",
    "functions": r"gen(?:eral)? +constr(?:aint)?s?|gencons",
    "generals": r"gen(?:erals?)?",
    "integers": r"integers?",
    "binaries": r"bin(?:ary|aries)?",
    "semiintegers": r"semi[- ]?integers?",
    "semis": r"semi[- ]?continuous|semis?",
    "sos": r"sos[12]?",
    "lazy": r"lazy +constraints",
    "cuts": r"user +cuts",
    "piecewise": r"pwl(?:obj)?",
    "scenarios": r"scenario",
    "end": r"end",
}
# A keyword starts its line. Before a colon or a relation it is a name.
SECTION = re.compile(
    "(?:" + "|".join(f"(?P<{kind}>{words})" for kind, words in SECTIONS.items()) + r")(?![^\s\[])(?! *+[:<>=*^])",
    re.IGNORECASE,
)
OBJECTIVE = re.compile(rf"(?:(?P<min>{SECTIONS['min']})|(?P<max>{SECTIONS['max']}))(?: *+:|(?![^\s\[]))", re.I)
COMMENT = re.compile(r"\\.*")
COMMENT_LINE = re.compile(r"\n *+(?:[#%](?!\S)|//).*")
NAME_CHARACTER = r"[^\s\-+*^<>=:\[\]≤≥]"
# Gurobi writes indices in square brackets: x[1,2].
NAME_REST = rf"(?:{NAME_CHARACTER}|\[[^\s\[\]*^]*+\])*+"
PLAIN_NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
TOKEN = re.compile(
    rf"\s*+(?:(?P<label>[0-9]{NAME_REST}(?=:))|(?P<comma>[0-9]++,[0-9]++)"
    rf"|(?P<number>[0-9]*+\.[0-9]++[dD][+-][0-9]{{2,3}}|{PLAIN_NUMBER})"
    r"|(?P<arrow><?->|<-(?=\s))|(?P<relation>[<>=]=|=[<>]|[<>=≤≥])|(?P<sign>[-+])|(?P<mark>[*^:\[\]/])"
    rf"|(?P<name>(?![.,;]){NAME_CHARACTER}{NAME_REST})|(?P<other>\S))"
)
FORTRAN_OR_NAME = re.compile(r"[dD][+-][0-9]")
# The format allows most of these in a name, but whoever typed x/2 or x² meant arithmetic.
ARITHMETIC = re.compile(r"/[0-9.]++\)?$|[,;]$|^\((?![^()]*+\)$)|^\([0-9.]*+\)|[²³¹·×÷\u2014\u2070-\u207f\u2200-\u22ff]")
DIGIT_FIRST = re.compile(rf"[0-9]++[A-Za-z_]{NAME_REST}")
AFTER_A_DIGIT = re.compile(r"[0-9][A-DF-Za-df-z_]|[0-9][eE][^0-9+-]")

# Most of a large file is terms as programs write them. A run of those is matched at once, and never split into tokens.
_NAME = r"((?!(?i:inf|infinity|nan)\b)[A-Za-z_][A-Za-z0-9_.#]*+(?:\([A-Za-z0-9_,]*+\)|\[[A-Za-z0-9_,]*+\])?+)"
_FACTOR = rf"\s*+([-+]) *+(?:({PLAIN_NUMBER}) ++)?"
_ENDS = r"(?=\s*+[-+<>=\]]| *+\n(?!\s*+[:*^]))"
LINEAR_TERM = re.compile(rf"{_FACTOR}{_NAME}{_ENDS}")
PRODUCT_TERM = re.compile(rf"{_FACTOR}{_NAME} *+(?:\^ *+2(?![0-9.eE])|\* *+{_NAME}){_ENDS}")


class Token(NamedTuple):
    """`kind` is a group of TOKEN, the mark itself, 'infinity', 'section' or 'eof'."""

    kind: str
    text: str
    line: int
    start: int
    section: str = ""


class Tokens:
    """A stream of tokens that can be looked into. Titles above the objective are left out."""

    def __init__(self, source: Source) -> None:
        self.source, self._text = source, _without_comments(decode(source))
        opening = _opening(source, self._text)
        self._position, self._line = opening.end(), self._text.count("\n", 0, opening.start()) + 1
        if (semicolon := re.compile(r"; *+\n").search(self._text, self._position)) is not None:
            line = self._text.count("\n", 0, semicolon.start()) + 1
            raise source.error("the line ends with ';', as in lp_solve's format. Write the CPLEX LP format.", line)
        self._odd_names = _digit_first_names(self._text[self._position :])
        self._ahead = deque([Token("section", opening[0], self._line, opening.start(), str(opening.lastgroup))])

    def peek(self, skip: int = 0) -> Token:
        while len(self._ahead) <= skip:
            self._ahead.append(self._next())
        return self._ahead[skip]

    def take(self) -> Token:
        return self._ahead.popleft() if self._ahead else self._next()

    def run_of(self, term: re.Pattern[str]) -> tuple[list[tuple[str, ...]], int]:
        """Take the plain terms that come next, each with its sign, and give their groups and the last one's line."""
        first = self.peek()
        if not (matches := list(iter(term.scanner(self._text, first.start).match, None))):  # type: ignore[attr-defined]
            return [], 0
        self._ahead.clear()
        self._position = matches[-1].end()
        self._line = first.line + self._text.count("\n", first.start, self._position)
        return [match.groups("") for match in matches], self._line

    def _next(self) -> Token:
        text = self._text
        if (match := TOKEN.match(text, self._position)) is None:
            return Token("eof", "", self._line, len(text))
        kind = str(match.lastgroup)
        start, word = match.start(kind), match[kind]
        breaks = text.count("\n", self._position, start)
        self._line, self._position = self._line + breaks, match.end()
        if kind == "name" and breaks and (keyword := SECTION.match(text, start)):
            self._position = keyword.end()
            return Token("section", keyword[0], self._line, start, str(keyword.lastgroup))
        if (
            kind == "number"
            and self._odd_names
            and (odd := DIGIT_FIRST.match(text, start))
            and odd[0] in self._odd_names
        ):
            self._position = odd.end()
            return Token("name", odd[0], self._line, start)
        if kind in ("comma", "number", "name"):
            self._check(kind, word, start)
        kind = "name" if kind == "label" else "infinity" if kind == "name" and INFINITY.fullmatch(word) else kind
        return Token(word if kind == "mark" else kind, word, self._line, start)

    def _check(self, kind: str, word: str, start: int) -> None:
        if kind == "comma":
            raise not_a_number(word, self.source.place(self._line))
        if kind == "number" and FORTRAN_OR_NAME.match(self._text, self._position):
            raise self.source.error(
                f"{quote(self._text[start : self._position + 3])} could be a number or a sum. "
                "Write an exponent with 'e', or a space before a variable.",
                self._line,
            )
        plain = kind != "name" or (word.isascii() and word.isalnum())
        # (a) is a name, but 2(a) is a product.
        is_factor = word[0] == "(" and self._text[start - 1].isdigit()
        if not plain and (is_factor or ARITHMETIC.search(word) or word.count("(") != word.count(")")):
            message = f"{quote(word)} is not a name. Write terms as '0.5 x', '[ x^2 ]' and '[ x * y ]'."
            raise self.source.error(message, self._line)


def _without_comments(text: str) -> str:
    return COMMENT_LINE.sub("\n", "\n" + COMMENT.sub("", text.replace("\t", " ")))[1:] + "\n"


def _opening(source: Source, text: str) -> re.Match[str]:
    """The keyword of the objective."""
    for number, line in split_lines(text, comments=()):
        if OBJECTIVE.match(line):
            start = len(text) - len(text.split("\n", number - 1)[-1].lstrip())
            opening = OBJECTIVE.match(text, start)
            assert opening is not None
            return opening
        if "<=" in line or ">=" in line or ((keyword := SECTION.fullmatch(line)) and keyword.lastgroup == "rows"):
            raise source.error(f"expected 'Minimize' or 'Maximize' above {quote(line)}", number)
    raise source.error("no line starts with 'Minimize' or 'Maximize'" if source.data.strip() else "the file is empty")


def _digit_first_names(text: str) -> set[str]:
    """The words such as `2nd` that the file shows to be variables, and not a number times a variable.

    Such a word follows a coefficient, or stands among the bounds and the integers while its tail stands nowhere.
    """
    if not AFTER_A_DIGIT.search(text):
        return set()
    word = rf"(?<![^\s*\[+=<>-])({DIGIT_FIRST.pattern})(?!:)"
    names = set(re.findall(rf"(?<![^\s\[+:-]){PLAIN_NUMBER} ++{word}", text))
    if lists := re.search(r"\n *+(?:bounds?|gen(?:erals?)?|integers?|bin(?:ary|aries)?) *+\n", text, re.IGNORECASE):
        words = set(re.findall(rf"(?<![^\s*\[+=<>:-])[A-Za-z_]{NAME_REST}", text))
        names |= {name for name in re.findall(word, text[lists.end() :]) if name.lstrip("0123456789") not in words}
    return {name for name in names if not is_number(name)}


def is_lp(text: str) -> bool:
    """Whether a text has the keywords that open and close an LP file."""
    opening = re.search(rf"^[ \t]*+(?:{OBJECTIVE.pattern})", text, re.IGNORECASE | re.MULTILINE)
    return bool(
        opening and re.compile(r"^[ \t]*+end[ \t]*+(?:\\|$)", re.IGNORECASE | re.MULTILINE).search(text, opening.end())
    )
