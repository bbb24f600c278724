"""Finds the header and the first row of data, below any titles."""

import re
from collections import Counter

from koopcast.data.reading import cells
from koopcast.errors import KoopcastError

SAMPLE_ROWS = 400
_UNIT = re.compile(r"[\[(]?([kmg]?wh?|.?[cf]|%|\S+/\S+|utc|local)?[\])]?", re.IGNORECASE)


def find_header(name: str, rows: list[list[str]]) -> tuple[list[str], int]:
    """The headers as written, and the position of the first row of data, from a table's first rows."""
    filled = [at for at, row in enumerate(rows) if any(cell.strip() for cell in row)]
    if len(filled) < 2:
        raise KoopcastError(f"{name} has no rows of data.")
    body = [rows[at] for at in filled[len(filled) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    columns = [
        [row[at] for row in body if at < len(row) and not cells.is_missing(row[at])] for at in range(min(width, 12))
    ]
    dated = [at for at, column in enumerate(columns) if cells.mostly(column, cells.is_date)]
    numeric = [at for at, column in enumerate(columns) if cells.mostly(column, cells.is_number)]

    def is_data(row: list[str]) -> bool:
        row = row + [""] * width
        if dated:
            readable = [cells.is_number(row[at]) or cells.is_missing(row[at]) for at in numeric]
            others = [at for at, column in enumerate(columns) if len(column) == len(body)]
            return (
                cells.is_date(row[dated[0]])
                and (any(readable) or not numeric)
                and 2 * sum(bool(row[at].strip()) for at in others) >= len(others)
            )
        return all(cells.is_number(row[at]) for at in numeric[:3])

    # A table with no dates or numbers, such as metadata, starts at once.
    first = next((at for at in filled if is_data(rows[at])), filled[1]) if dated or numeric else filled[1]
    above = [rows[at] for at in filled if at < first]
    return (_headers(above, width) if above else []), first


def _headers(above: list[list[str]], width: int) -> list[str]:
    """The last wide row above the data. A row of units below it joins it."""
    above = [
        [" ".join(cell.split()) for cell in row] for row in above if not all(set(cell) <= set("-=_ ") for cell in row)
    ]
    widest = max((sum(map(bool, row)) for row in above[-4:]), default=0)
    for at in reversed(range(len(above))):
        units = at and all(_UNIT.fullmatch(cell) or cell.startswith(("[", "(")) for cell in above[at])
        if not units and 2 * sum(map(bool, above[at])) > widest:
            below = above[at + 1] + [""] * width if at + 1 < len(above) else []
            if not below or not all(_UNIT.fullmatch(cell) or cell.startswith(("[", "(")) for cell in below):
                return above[at]
            return [f"{cell} {unit}".strip() for cell, unit in zip(above[at], below, strict=False)]
    return []


def named(headers: list[str], width: int) -> list[str]:
    """A distinct name for each column."""
    names, seen = [], Counter[str]()
    for at, header in enumerate((headers + [""] * width)[:width]):
        name = header or (f"Unnamed {at + 1}" if headers else f"column {at + 1}")
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names
