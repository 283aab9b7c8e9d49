"""The SOS section of an MPS file: a heading for each set, and a line for each member.

A heading is `S2 name`, `S2 name priority` or `S2 SOS name priority`, and the name may be left out. A member is `x 1`,
`x:1` or `x`, and the name of its set may stand before a member with a weight.
"""

from copocone.formats.programs.scan import SET_KINDS, Scan, WeightedSet
from copocone.formats.text.decoding import quote
from copocone.formats.text.numerals import is_number, to_float


class SetReader:
    """Collects the sets in `scan`."""

    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        self.named: dict[str, WeightedSet] = {}

    def read(self, fields: list[str]) -> None:
        if self.is_heading(fields):
            self.heading(fields)
        else:
            self.member(fields)

    def is_heading(self, fields: list[str]) -> bool:
        """Whether the line opens a set. Variables and sets are often named s1 or s2 themselves."""
        first, *rest = fields
        if first.upper() not in SET_KINDS:
            return False
        if not self.scan.sets:
            return True
        as_variable = first in self.scan.columns and len(rest) <= 1 and all(map(is_number, rest))
        as_set = first in self.named and self.names_member(rest)
        if first in SET_KINDS and (as_set or (as_variable and not rest)):
            raise self.scan.error(f"{quote(first)} may open an SOS set here, or be a name. Rename it.")
        return not as_variable and not as_set

    def names_member(self, fields: list[str]) -> bool:
        return bool(fields) and any(name in self.scan.columns for name in (fields[0], fields[0].rpartition(":")[0]))

    def heading(self, fields: list[str]) -> None:
        kind, *rest = fields
        if len(rest) > 1 and rest[0].upper() == "SOS":
            rest = rest[1:]
        if len(rest) > 2 or not all(map(is_number, rest[1:])):
            raise self.scan.error(f"expected a heading such as 'S1 name', but found {quote(' '.join(fields))}")
        listed = self.scan.open_set(rest[0] if rest else "", kind)
        self.named[listed.name] = listed

    def member(self, fields: list[str]) -> None:
        words = fields
        name, colon, weight = fields[-1].rpartition(":")
        if colon and fields[-1] not in self.scan.columns:
            words = [*fields[:-1], name, weight]
        listed = self.scan.sets[-1] if self.scan.sets else None
        if len(words) == 3:
            listed = self.named.get(words[0])
            words = words[1:]
        if listed is None or len(words) > 2:
            raise self.scan.error(f"expected 'S1 name', 'S2 name' or a member, but found {quote(' '.join(fields))}")
        # A new name may be a misspelt section or an unknown type of set, which would change the lines below it.
        if words[0] not in self.scan.columns:
            raise self.scan.error(f"{quote(words[0])} is neither a section, S1, S2 nor a variable that is used above")
        self.scan.add_member(listed, words[0], to_float(words[1], self.scan.place) if words[1:] else None)
