"""Finds the header and the first row of data, below any titles and account details."""

import re
from collections import Counter
from typing import NamedTuple

from koopcast.reading import cells
from koopcast.reading.table import NoRowsError

SAMPLE_ROWS = 400  # a table's layout is judged from this many rows at its top
_LONGEST_PREAMBLE = 60  # how many rows are searched for a header, below the first row that looks like data
_MOST_ROWS_LIKE_DATA = 6  # account details may look like data for this many rows
_OWN_HEADERS = frozenset(["series", "upper", "lower"])
_UNIT = re.compile(r"[\[(]?([kmg]?wh?|.?[cf]|%|\S+/\S+|utc|local)?[\])]?", re.IGNORECASE)


class Header(NamedTuple):
    names: list[str]  # as written
    first: int  # the position of the first row of data
    preamble: tuple[tuple[str, ...], ...]  # the rows above the names


def find_header(name: str, rows: list[list[str]]) -> Header:
    """The header, found among a table's first `rows`. `name` is the table's name, for messages."""
    filled = [position for position, row in enumerate(rows) if any(cell.strip() for cell in row)]
    if len(filled) < 2:
        raise NoRowsError(name)
    layout = _DataLayout([rows[position] for position in filled[len(filled) // 2 :]])
    if not layout.dated and (own := _own_header(rows[:_LONGEST_PREAMBLE], layout)) is not None:
        has_units = any(any(row) and _holds_units(row) for row in rows[own + 1 : own + 2] if row and not row[0])
        return Header(
            [" ".join(cell.split()) for cell in rows[own]], own + 1 + has_units, tuple(map(tuple, rows[:own]))
        )
    # Any other table with no dates or numbers has its header in the first row.
    first = _first_data_row([rows[position] for position in filled], layout) if layout.dated or layout.numeric else 1
    above = [[" ".join(cell.split()) for cell in rows[position]] for position in filled[:first]]
    above = [row for row in above if not all(set(cell) <= set("-=_ ") for cell in row)]
    position, names = _header_names(above, layout)
    return Header(names, filled[first], tuple(map(tuple, above[:position])))


class _DataLayout:
    """What the rows of data look like."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.width = Counter(map(len, rows)).most_common(1)[0][0]
        self.most_filled = max(sum(bool(cell.strip()) for cell in row) for row in rows)  # cells in one row
        columns = [
            [row[position] for row in rows if position < len(row) and not cells.is_missing(row[position])]
            for position in range(min(self.width, 12))
        ]
        # The positions of the columns of dates, and of numbers.
        self.dated = [position for position, column in enumerate(columns) if cells.mostly(column, cells.is_date)]
        self.numeric = [position for position, column in enumerate(columns) if cells.mostly(column, cells.is_number)]

    def may_be_data(self, row: list[str]) -> bool:
        """Only the date is checked, if there is one, so that a row with a damaged reading is not taken for a title."""
        row = row + [""] * self.width
        if self.dated:
            return cells.is_date(row[self.dated[0]])
        return all(cells.is_number(row[position]) for position in self.numeric[:3])

    def is_surely_data(self, row: list[str]) -> bool:
        row = row + [""] * self.width
        return self.may_be_data(row) and all(cells.is_number(row[position]) for position in self.numeric[:3])

    def may_be_header(self, row: list[str]) -> bool:
        """Whether the row has words in the columns where the data has dates and numbers."""
        row = row + [""] * self.width
        texts = [row[position] for position in (*self.dated, *self.numeric[:3])]
        return not any(cells.is_missing(text) or cells.is_number(text) or cells.is_date(text) for text in texts)


def _own_header(rows: list[list[str]], layout: _DataLayout) -> int | None:
    """The position of the header of a table that is written for koopcast, such as metadata or limits.

    Such a table has too few rows, or too few numbers, for its layout to show where the data starts.
    """
    for position, row in enumerate(rows):
        if _OWN_HEADERS.intersection(cell.strip().casefold() for cell in row):
            below = (other for other in rows[position + 1 :] if other != row)
            return None if layout.numeric and any(map(layout.may_be_header, below)) else position
    return None


def _first_data_row(rows: list[list[str]], layout: _DataLayout) -> int:
    """The position in `rows` at which the data starts."""

    def first_from(start: int) -> int | None:
        """The first row from `start` on that may be data, and whose next row may be data too, or repeats the header."""
        for position in range(start, len(rows)):
            next_row = rows[min(position + 1, len(rows) - 1)]
            is_header_again = position and next_row == rows[position - 1]
            if layout.may_be_data(rows[position]) and (layout.may_be_data(next_row) or is_header_again):
                return position
        return None

    if (first := first_from(0)) is None:
        return 1
    # Account details hold dates and numbers too, so look for a header further down.
    for position in range(first + 1, min(first + _LONGEST_PREAMBLE, len(rows) // 2)):
        if (
            layout.is_surely_data(rows[position])
            and layout.is_surely_data(rows[position - 1])
            and position - first > _MOST_ROWS_LIKE_DATA
        ):
            break
        is_new_header = layout.may_be_header(rows[position]) and rows[position] not in rows[:position]
        has_header = first > 0 and layout.may_be_header(rows[first - 1]) and layout.is_surely_data(rows[first])
        if is_new_header and not has_header:
            first = first_from(position) or first
    if (
        first > 2
        and layout.dated
        and layout.may_be_data(rows[first - 2])
        and any(map(cells.is_number, rows[first - 1][:2]))
    ):
        return first - 2  # the data starts two rows earlier, and its second row is damaged
    return first


def _header_names(above: list[list[str]], layout: _DataLayout) -> tuple[int, list[str]]:
    """The position and the cells of the last wide row above the data. Units in the next row are added to the names."""

    filled_counts = [sum(map(bool, row)) for row in above]
    widest = min(max(filled_counts[-4:], default=0), layout.most_filled + 1)
    for position in reversed(range(len(above))):
        is_unit_row = position > 0 and _holds_units(above[position])
        if not is_unit_row and 2 * filled_counts[position] > widest:
            below = above[position + 1] + [""] * layout.width if position + 1 < len(above) else []
            if not below or not _holds_units(below):
                return position, above[position]
            return position, [f"{cell} {unit}".strip() for cell, unit in zip(above[position], below, strict=False)]
    return len(above), []


def _holds_units(row: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) or cell.startswith(("[", "(")) for cell in row)


def named(headers: list[str], width: int) -> list[str]:
    """A distinct name for each column."""
    names, seen = [], Counter[str]()
    for position, header in enumerate((headers + [""] * width)[:width]):
        name = header or (f"Unnamed {position + 1}" if headers else f"column {position + 1}")
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names
