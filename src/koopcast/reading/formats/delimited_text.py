"""Reads delimited text, such as CSV. The encoding and the separator are detected."""

import codecs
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
from koopcast.reading.formats.header_row import SAMPLE_ROWS, find_header, named
from koopcast.reading.table import Findings, Table

_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 2**21  # the layout is judged from this much of the start of the text
# Titles at the top of a file and notes at its end may be wider than the data.
_MOST_TITLE_ROWS = SAMPLE_ROWS // 8
_MOST_FOOTER_ROWS = 20
_MOST_LINE_BREAKS_IN_A_ROW = 5  # a row with more has swallowed the next rows, through an unclosed quotation mark


def text_table(name: str, text: str, encoding: str, findings: Findings) -> Table:
    separator = _separator(text[:_SAMPLE_BYTES])
    if separator == " ":
        # Aligned columns are split at runs of spaces. Otherwise any space splits, except one before a stamp's time.
        gaps = r" {2,}" if re.search(r"\d {2,}\S", text[:_SAMPLE_BYTES]) else r"(?<!\d) +| +(?!\d\d?:\d\d)"
        trimmed = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
        text, separator = re.sub(gaps, "\t", trimmed), "\t"
    if separator != "\t" and re.search(f'{re.escape(separator)} +"', text[:_SAMPLE_BYTES]):
        # A CSV parser does not see a quotation mark that follows a space.
        text = re.sub(f'(?<={re.escape(separator)}) +(?=")', "", text)
    rows = _rows(text[:_SAMPLE_BYTES], separator)
    headers, first, preamble = find_header(name, rows)
    width = max(Counter(len(row) for row in rows[first:] if row).most_common(1)[0][0], len(headers))
    # Short rows are padded, so a long header over many short lines makes a huge table from a small file.
    # A filled cell takes at least one character, so the length of the text bounds the number of filled cells.
    lines = max(text.count("\n"), text.count("\r"))
    limits.check_not_sparse(name, lines, width, filled=len(text))
    limits.check_shape(name, lines, width)
    frame = _frame(name, text, separator, width).iloc[first:]
    if headers and (surplus := (frame.iloc[:, len(headers) :].fillna("") != "").any(axis=1)).any():
        raise _too_wide_error(name, surplus.idxmax())
    findings.facts["Format"] = (
        f"text in {encoding}, separated by {_SEPARATOR_NAMES[separator]}; the data starts at row {first + 1}"
    )
    return Table(name, frame.set_axis(named(headers, width), axis=1), separator, preamble=preamble)


def decoded(name: str, content: bytes, encoding: str | None, findings: Findings) -> tuple[str, str]:
    """The text of a file, and the name of its encoding, which is detected if `encoding` is None."""
    if encoding is None:
        encoding = next((codec for mark, codec in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) // 4:
        # In UTF-16 without a byte order mark, every second byte of Latin text is zero.
        encoding = "utf-16-be" if content[:400:2].count(0) > content[1:400:2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise KoopcastError(f"Cannot read {name} as {encoding}: {error}. Set data.encoding.") from None
        text = content.decode("utf-8", errors="replace")
        valid_non_ascii = re.findall(r"[^\x00-\x7f\ufffd]", text[:_SAMPLE_BYTES])
        if len(valid_non_ascii) > text.count("\ufffd"):
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise KoopcastError(
                f"{name} is UTF-8, but row {line} has a stray byte. Mend it, or set data.encoding."
            ) from None
        # Digits are the same in every legacy code page, so only names can come out wrong.
        text, encoding = content.decode("cp1252", errors="replace"), "cp1252"
        findings.note(
            "The text is not UTF-8, so it was read as Western European. If names look wrong, set data.encoding."
        )
    return text.removeprefix("\ufeff").rstrip("\x00\x1a"), encoding or "utf-8"


def _separator(sample: str) -> str:
    """The separator that a `sep=` line states; else the first that splits the rows evenly; else a space."""
    if stated := re.match(r'"?sep=([\t;|,])', sample):
        return stated[1]

    def splits_evenly(separator: str) -> bool:
        """Whether over a quarter of the rows share the commonest width, and that width is more than one cell."""
        widths = [len(row) for row in _rows(sample, separator) if row]
        widths = widths[len(widths) // 3 :]  # the first rows may be titles
        width, count = Counter(widths or [0]).most_common(1)[0]
        return width > 1 and 4 * count > len(widths)

    return next(filter(splits_evenly, "\t;|,"), " ")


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
                raise _too_wide_error(name, number)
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


def _too_wide_error(name: str, row: int) -> KoopcastError:
    return KoopcastError(
        f"Row {row} of {name} has more cells than the header. If its numbers hold the separator, as in 1,234, "
        "save it again with quotes or with semicolons."
    )
