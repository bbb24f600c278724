"""What the lines above a table's header say of its unit and its clock."""

import itertools
import re

from koopcast.data import units
from koopcast.data.names import words
from koopcast.reading import cells
from koopcast.reading.headers import says_summary
from koopcast.reading.table import Table

_AMOUNT = re.compile(r"(?<![\w.,])(?!(19|20)\d\d\b)\d[\d.,]*\s*([kmg]?w|kilo|mega)", re.IGNORECASE)
_SAYS_UNIT = re.compile(r"\b(units?|uom|unite|unita|unidade?|einheit|eenheid|enhet)\b")


def preamble_unit(table: Table) -> str | None:
    """The only one that is named for itself. One beside a number, as a contract's or a total's is, does not count."""
    found: dict[bool, set[str]] = {True: set(), False: set()}
    for above, row in itertools.pairwise([(), *table.preamble]):
        for at, cell in enumerate(row):
            unit = units.unit_in(cell.rpartition(":")[2]) or units.unit_in(cell)
            if not unit or _AMOUNT.search(cell) or units.is_of_something_else(cell):
                continue
            is_labelled = bool(_SAYS_UNIT.search(words(" ".join([*row[max(at - 1, 0) : at + 1], *above[at : at + 1]]))))
            beside = row[max(at - 1, 0) : at] if cell == unit else row[at + 1 : at + 2]
            is_a_figure = any(map(cells.is_number, beside)) or says_summary(cell)
            if is_labelled or not is_a_figure:
                found[is_labelled].add(unit)
    named = found[True] or found[False]
    return named.pop() if len(named) == 1 else None
