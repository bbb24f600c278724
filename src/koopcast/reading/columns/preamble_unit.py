"""What the preamble, which is the lines above a table's header, says of the load's unit."""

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
    """The unit that the preamble names, or None if it names none or several.

    A unit with a label such as 'Unit:' comes first. A unit beside a number, as in a contract's size or a total, does
    not count.
    """
    units_by_labelled: dict[bool, set[str]] = {True: set(), False: set()}
    for above, row in itertools.pairwise([(), *table.preamble]):
        for column, cell in enumerate(row):
            unit = units.unit_in(cell.rpartition(":")[2]) or units.unit_in(cell)
            if not unit or _AMOUNT.search(cell) or units.is_of_something_else(cell):
                continue
            is_labelled = bool(
                _SAYS_UNIT.search(words(" ".join([*row[max(column - 1, 0) : column + 1], *above[column : column + 1]])))
            )
            beside = row[max(column - 1, 0) : column] if cell == unit else row[column + 1 : column + 2]
            is_a_figure = any(map(cells.is_number, beside)) or says_summary(cell)
            if is_labelled or not is_a_figure:
                units_by_labelled[is_labelled].add(unit)
    named = units_by_labelled[True] or units_by_labelled[False]
    return named.pop() if len(named) == 1 else None
