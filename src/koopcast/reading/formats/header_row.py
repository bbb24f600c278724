"""Finds the header and the first row of data, below any titles and account details."""

import re
from collections import Counter
from typing import NamedTuple

from koopcast.reading import cells
from koopcast.reading.table import NoRowsError

SAMPLE_ROWS = 400
_LONGEST_PREAMBLE = 60
_MOST_ROWS_LIKE_DATA = 6  # in a block of account details
_UNIT = re.compile(r"[\[(]?([kmg]?wh?|.?[cf]|%|\S+/\S+|utc|local)?[\])]?", re.IGNORECASE)


class Header(NamedTuple):
    names: list[str]  # as written
    first: int  # the position of the first row of data
    preamble: tuple[tuple[str, ...], ...]  # the rows above the names


def find_header(name: str, rows: list[list[str]]) -> Header:
    """From a table's first rows."""
    filled = [at for at, row in enumerate(rows) if any(cell.strip() for cell in row)]
    if len(filled) < 2:
        raise NoRowsError(name)
    body = _Body([rows[at] for at in filled[len(filled) // 2 :]])
    # A table with no dates or numbers, such as metadata, starts at once.
    first = _first_of_the_data([rows[at] for at in filled], body) if body.dated or body.numeric else 1
    above = [[" ".join(cell.split()) for cell in rows[at]] for at in filled[:first]]
    above = [row for row in above if not all(set(cell) <= set("-=_ ") for cell in row)]
    at, names = _names(above, body)
    return Header(names, filled[first], tuple(map(tuple, above[:at])))


class _Body:
    """What the rows of data look like."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.width = Counter(map(len, rows)).most_common(1)[0][0]
        self.used = max(sum(bool(cell.strip()) for cell in row) for row in rows)
        columns = [
            [row[at] for row in rows if at < len(row) and not cells.is_missing(row[at])]
            for at in range(min(self.width, 12))
        ]
        self.dated = [at for at, column in enumerate(columns) if cells.mostly(column, cells.is_date)]
        self.numeric = [at for at, column in enumerate(columns) if cells.mostly(column, cells.is_number)]

    def may_have(self, row: list[str]) -> bool:
        """Whatever its readings look like, so that a damaged first row is never taken for a title."""
        row = row + [""] * self.width
        return (
            cells.is_date(row[self.dated[0]])
            if self.dated
            else all(cells.is_number(row[at]) for at in self.numeric[:3])
        )

    def surely_has(self, row: list[str]) -> bool:
        row = row + [""] * self.width
        return self.may_have(row) and all(cells.is_number(row[at]) for at in self.numeric[:3])

    def may_be_headed_by(self, row: list[str]) -> bool:
        row = row + [""] * self.width
        texts = [row[at] for at in (*self.dated, *self.numeric[:3])]
        return not any(cells.is_missing(text) or cells.is_number(text) or cells.is_date(text) for text in texts)


def _first_of_the_data(rows: list[list[str]], body: _Body) -> int:
    def first_from(start: int) -> int | None:
        pairs = ((at, rows[at], rows[min(at + 1, len(rows) - 1)]) for at in range(start, len(rows)))
        return next((at for at, row, after in pairs if body.may_have(row) and body.may_have(after)), None)

    if (first := first_from(0)) is None:
        return 1
    # Account details hold dates and numbers too, but the header is still to come.
    for at in range(first + 1, min(first + _LONGEST_PREAMBLE, len(rows) // 2)):
        if body.surely_has(rows[at]) and body.surely_has(rows[at - 1]) and at - first > _MOST_ROWS_LIKE_DATA:
            break
        is_new = body.may_be_headed_by(rows[at]) and rows[at] not in rows[:at]
        is_headed = first > 0 and body.may_be_headed_by(rows[first - 1]) and body.surely_has(rows[first])
        if is_new and not is_headed:
            first = first_from(at) or first
    if first > 2 and body.dated and body.may_have(rows[first - 2]) and any(map(cells.is_number, rows[first - 1][:2])):
        return first - 2  # a damaged second row
    return first


def _names(above: list[list[str]], body: _Body) -> tuple[int, list[str]]:
    """The last wide row above the data, and its position. A row of units below it joins it."""

    def holds_units(row: list[str]) -> bool:
        return all(_UNIT.fullmatch(cell) or cell.startswith(("[", "(")) for cell in row)

    widest = min(max((sum(map(bool, row)) for row in above[-4:]), default=0), body.used + 1)
    for at in reversed(range(len(above))):
        if not (at and holds_units(above[at])) and 2 * sum(map(bool, above[at])) > widest:
            below = above[at + 1] + [""] * body.width if at + 1 < len(above) else []
            if not below or not holds_units(below):
                return at, above[at]
            return at, [f"{cell} {unit}".strip() for cell, unit in zip(above[at], below, strict=False)]
    return len(above), []


def named(headers: list[str], width: int) -> list[str]:
    """A distinct name for each column."""
    names, seen = [], Counter[str]()
    for at, header in enumerate((headers + [""] * width)[:width]):
        name = header or (f"Unnamed {at + 1}" if headers else f"column {at + 1}")
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names
