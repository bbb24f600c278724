"""Delimited text, in whatever encoding and with whatever separator."""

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

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}  # first wins a tie
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 2**21


def text_table(name: str, text: str, encoding: str, findings: Findings) -> Table:
    separator = _separator(text[:_SAMPLE_BYTES])
    if separator == " ":
        gaps = r" {2,}" if re.search(r"\d {2,}\S", text[:_SAMPLE_BYTES]) else r"(?<!\d) +| +(?!\d\d?:\d\d)"
        text, separator = re.sub(gaps, "\t", re.sub(r"(?m)^ +| +(?=\r?$)", "", text)), "\t"
    if separator != "\t" and re.search(f'{re.escape(separator)} +"', text[:_SAMPLE_BYTES]):
        text = re.sub(f'(?<={re.escape(separator)}) +(?=")', "", text)
    rows = _rows(text[:_SAMPLE_BYTES], separator)
    headers, first, preamble = find_header(name, rows)
    width = max(Counter(len(row) for row in rows[first:] if row).most_common(1)[0][0], len(headers))
    # Short rows are padded, so a long header over many short lines is a large table. Each cell takes a character.
    lines = max(text.count("\n"), text.count("\r"))
    limits.check_not_sparse(name, lines, width, filled=len(text))
    limits.check_shape(name, lines, width)
    frame = _frame(name, text, separator, width).iloc[first:]
    if headers and (surplus := (frame.iloc[:, len(headers) :].fillna("") != "").any(axis=1)).any():
        raise _too_wide(name, surplus.idxmax())
    findings.facts["Format"] = (
        f"text in {encoding}, separated by {_SEPARATORS[separator]}; the data starts at row {first + 1}"
    )
    return Table(name, frame.set_axis(named(headers, width), axis=1), separator, preamble=preamble)


def decoded(name: str, content: bytes, encoding: str | None, findings: Findings) -> tuple[str, str]:
    if encoding is None:
        encoding = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) // 4:
        encoding = "utf-16-be" if content[:400:2].count(0) > content[1:400:2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise KoopcastError(f"Cannot read {name} as {encoding}: {error}. Set data.encoding.") from None
        text = content.decode("utf-8", errors="replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", text[:_SAMPLE_BYTES])) > text.count("\ufffd"):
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
    if stated := re.match(r'"?sep=([\t;|,])', sample):
        return stated[1]

    def regularity(separator: str) -> float:
        widths = [len(row) for row in _rows(sample, separator) if row]
        width, count = Counter(widths[len(widths) // 3 :] or [0]).most_common(1)[0]
        return (width > 1) * round(2 * count / max(len(widths) - len(widths) // 3, 1))

    scores = {separator: regularity(separator) for separator in "\t;|,"}
    best = max(scores, key=lambda separator: bool(scores[separator]))
    return best if scores[best] else " "


def _rows(text: str, separator: str) -> list[list[str]]:
    try:
        return list(itertools.islice(csv.reader(io.StringIO(text, newline=""), delimiter=separator), SAMPLE_ROWS))
    except csv.Error:  # a cell too long to be one: this is not the separator
        return []


def _frame(name: str, text: str, separator: str, width: int) -> pd.DataFrame:
    """Every row as text, under its row number. Rows of another width, such as titles, are padded."""
    ragged: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        ragged[row.number] = row.text
        return "skip"

    names = [str(at) for at in range(width)]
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
            if any(row[width:]) and number > SAMPLE_ROWS // 8 and number < len(numbers) - 20:
                raise _too_wide(name, number)
            if ragged[number].count("\n") > 5:
                raise KoopcastError(f"A quotation mark is left open in row {number} of {name}. Remove it.")
        # A row that is too wide keeps its surplus in its last cell, where it cannot pass for a number.
        fitted = [
            [*row[: width - 1], " | ".join(filter(None, row[width - 1 :]))]
            if len(row) > width
            else row + [""] * (width - len(row))
            for row in rows.values()
        ]
        padded = pa.table([pa.array(column, pa.string()) for column in zip(*fitted, strict=True)], names=names)
        order = np.argsort(np.concatenate([np.delete(numbers, np.array(list(rows)) - 1), list(rows)]), kind="stable")
        table = pa.concat_tables([table, padded]).take(order)
    return table.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow")).set_axis(numbers)


def _too_wide(name: str, row: int) -> KoopcastError:
    return KoopcastError(
        f"Row {row} of {name} has more cells than the header. If its numbers hold the separator, as in 1,234, "
        "save it again with quotes or with semicolons."
    )
