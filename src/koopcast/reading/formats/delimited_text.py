"""Reads delimited text, such as CSV. The separator is detected."""

import csv
import io
import itertools
import re
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from koopcast.data import limits
from koopcast.errors import KoopcastError
from koopcast.reading import cells
from koopcast.reading.formats.header_row import SAMPLE_ROWS, find_header, named
from koopcast.reading.formats.unreadable import refusal, stacked_error
from koopcast.reading.table import Findings, Table

_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_BYTES = 2**21  # the layout is judged from this much of the start of the text
# Titles at the top of a file and notes at its end may be wider than the data.
_MOST_TITLE_ROWS = SAMPLE_ROWS // 8
_MOST_FOOTER_ROWS = 20
_FIXED_WIDTH = re.compile(r"(?:\S{30}[^\r\n]*[\r\n]+){2}")  # no cell of a table with spaces is this long
_MOST_LINE_BREAKS_IN_A_ROW = 5  # a row with more has swallowed the next rows, through an unclosed quotation mark


def text_table(name: str, text: str, encoding: str, findings: Findings) -> Table:
    separator = _separator(text[:_SAMPLE_BYTES])
    if separator == " ":
        if _FIXED_WIDTH.match(text):
            raise refusal(name, "fixed-width text, with nothing between its fields", "Download the data as CSV.")
        # Aligned columns are split at runs of spaces. Otherwise any space splits, except one before a stamp's time.
        gaps = r" {2,}" if re.search(r"\d {2,}\S", text[:_SAMPLE_BYTES]) else r"(?<!\d) +| +(?!\d\d?:\d\d)"
        trimmed = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
        text, separator = re.sub(gaps, "\t", trimmed), "\t"
    if separator != "\t" and re.search(f'{re.escape(separator)} +"', text[:_SAMPLE_BYTES]):
        # A CSV parser does not see a quotation mark that follows a space.
        text = re.sub(f'(?<={re.escape(separator)}) +(?=")', "", text)
    rows = _rows(text[:_SAMPLE_BYTES], separator)
    headers, first, preamble = find_header(name, rows)
    width = max(_commonest_width([row for row in rows[first:] if row])[0], len(headers))
    # Short rows are padded, so a long header over many short lines makes a huge table from a small file.
    # A filled cell takes at least one character, so the length of the text bounds the number of filled cells.
    lines = max(text.count("\n"), text.count("\r"))
    limits.check_not_sparse(name, lines, width, filled=len(text))
    limits.check_shape(name, lines, width)
    frame = _frame(name, text, separator, width).iloc[first:]
    if headers and (surplus := (frame.iloc[:, len(headers) :].fillna("") != "").any(axis=1)).any():
        raise _too_wide_error(name, surplus.idxmax(), frame.loc[surplus.idxmax()].dropna().tolist())
    findings.facts["Format"] = (
        f"text in {encoding}, separated by {_SEPARATOR_NAMES[separator]}; the data starts at row {first + 1}"
    )
    return Table(name, frame.set_axis(named(headers, width), axis=1), separator, preamble=preamble)


def _separator(sample: str) -> str:
    """The separator that a `sep=` line states; else the one that gives the most consistent table; else a space."""
    if stated := re.match(r'"?sep=([\t;|,])', sample):
        return stated[1]
    tables = {separator: [row for row in _rows(sample, separator) if row] for separator in "\t;|,"}
    even = {separator: rows for separator, rows in tables.items() if _splits_evenly(rows)}
    if len(even) < 2:
        return next(iter(even), " ")
    # In a tie the first wins, because a comma is the most likely to be part of a cell.
    return max(even, key=lambda separator: _consistency(even[separator], even.keys() - {separator}))


def _data_rows(rows: list[list[str]]) -> list[list[str]]:
    return rows[len(rows) // 3 :]  # the first rows may be titles


def _commonest_width(rows: list[list[str]]) -> tuple[int, int]:
    """That width, and how many rows have it."""
    return Counter(map(len, rows or [[]])).most_common(1)[0]


def _splits_evenly(rows: list[list[str]]) -> bool:
    """Whether over a quarter of the rows share the commonest width, and that width is more than one cell."""
    width, count = _commonest_width(data := _data_rows(rows))
    return width > 1 and 4 * count > len(data)


def _consistency(rows: list[list[str]], other_separators: set[str]) -> tuple[bool, int]:
    """Ranks a way to split the rows. It should not cut through quoted text, which leaves quotation marks in cells.

    After that, a header should name each column, and no other separator should be left over, except in a number.
    """
    data = _data_rows(rows)
    texts = [cell for row in data[:20] for cell in row[:50]]
    cuts_quotes = sum(cell.count('"') % 2 or '","' in cell for cell in texts) > len(data[:20]) / 2
    has_leftovers = any(other_separators.intersection(cell) and not cells.is_number(cell) for cell in texts)
    has_names = len(rows) > 1 and len(find_header("", rows).names) >= _commonest_width(data)[0]
    return not cuts_quotes, has_names + (not has_leftovers)


def _rows(text: str, separator: str) -> list[list[str]]:
    """The first `SAMPLE_ROWS` rows, split into cells."""
    try:
        return list(itertools.islice(csv.reader(io.StringIO(text, newline=""), delimiter=separator), SAMPLE_ROWS))
    except csv.Error:  # a cell is impossibly long, so this is not the separator
        return []


def _frame(name: str, text: str, separator: str, width: int) -> pd.DataFrame:
    """Every row as text, indexed by its row number. Rows of another width, such as titles, are padded or cut."""
    ragged: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        ragged[row.number] = row.text
        return "skip"

    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        raise KoopcastError(f"Cannot read {name}: {error}. A quotation mark may be left open.") from None
    numbers = np.arange(1, table.num_rows + len(ragged) + 1)
    if ragged:
        rows = {number: next(iter(_rows(line, separator)), [line]) for number, line in ragged.items()}
        for number, row in rows.items():
            if any(row[width:]) and _MOST_TITLE_ROWS < number < len(numbers) - _MOST_FOOTER_ROWS:
                raise _too_wide_error(name, number, row)
            if ragged[number].count("\n") > _MOST_LINE_BREAKS_IN_A_ROW:
                raise KoopcastError(f"A quotation mark is left open in row {number} of {name}. Remove it.")
        # A row that is too wide keeps its surplus in its last cell, where it cannot pass for a number.
        fitted = [
            [*row[: width - 1], " | ".join(filter(None, row[width - 1 :]))]
            if len(row) > width
            else row + [""] * (width - len(row))
            for row in rows.values()
        ]
        padded = pa.table([pa.array(column, pa.string()) for column in zip(*fitted, strict=True)], names=names)
        regular_numbers = np.delete(numbers, np.array(list(rows)) - 1)
        order = np.argsort(np.concatenate([regular_numbers, list(rows)]), kind="stable")
        table = pa.concat_tables([table, padded]).take(order)
    return table.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow")).set_axis(numbers)


def _too_wide_error(name: str, row: int, texts: list[str]) -> KoopcastError:
    if not any(cells.is_number(text) or cells.is_date(text) for text in texts):
        return stacked_error(name, [row])
    return KoopcastError(
        f"Row {row} of {name} has more cells than the header. If its numbers hold the separator, as in 1,234, "
        "save it again with quotes or with semicolons."
    )
