"""Parses columns of numbers, whatever their decimal mark, thousands separator and marks for missing values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from koopcast.errors import KoopcastError, listing
from koopcast.reading import cells
from koopcast.reading.table import Findings, ReadSettings, Table

DECIMAL_MARKS = {"point": ".", "comma": ","}
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def holds_numbers(column: pd.Series) -> bool:
    """Whether most of the filled cells are numbers. An empty column counts."""
    if pd.api.types.is_numeric_dtype(column):
        return True
    texts = cells.sample(column, 12)
    return not texts or cells.mostly(texts, cells.is_number)


def numbers(table: Table, headers: list[str], settings: ReadSettings, findings: Findings) -> np.ndarray:
    """[row, column], with NaN for what is missing."""
    parsed = np.empty((len(table.cells), len(headers)))
    chosen = table.cells[headers]
    is_typed = np.array([pd.api.types.is_numeric_dtype(dtype) for dtype in chosen.dtypes], dtype=bool)
    parsed[:, is_typed] = chosen.loc[:, is_typed].to_numpy(dtype=float, na_value=np.nan)
    text_columns = np.flatnonzero(~is_typed).tolist()
    if text_columns:
        parsed[:, text_columns] = _from_text(
            table, [headers[position] for position in text_columns], settings, findings
        ).T
    if np.isinf(parsed).any():
        row, column = np.argwhere(np.isinf(parsed))[0]
        message = f"{headers[column]!r} is infinite in {table.where(row)}. Mend or empty that cell."
        raise table.bad_cells(message, headers, np.isinf(parsed).T)
    return parsed


def optional_numbers(table: Table, names: Sequence[str], key: str) -> np.ndarray:
    """[row, name], for a table that needs at least one of these columns. A column that it lacks is NaN."""
    headers = {at: header for at, name in enumerate(names) if (header := table.optional_column(name))}
    if not headers:
        raise KoopcastError(
            f"{key}: {table.name} needs a column {' or '.join(map(repr, names))}. "
            f"Its columns are {listing(table.cells, 20)}."
        )
    values = np.full((len(table.cells), len(names)), np.nan)
    values[:, list(headers)] = numbers(table, list(headers.values()), ReadSettings(), Findings())
    return values


def _from_text(table: Table, headers: list[str], settings: ReadSettings, findings: Findings) -> np.ndarray:
    """Parses all the columns in one pass, and returns [column, row]."""
    columns = [table.cells[name] for name in headers]
    # Cells that a spreadsheet already holds as numbers have no decimal mark to infer.
    number_masks = [
        column.map(lambda cell: isinstance(cell, int | float)) if column.dtype == object else None for column in columns
    ]
    text = pa.concat_arrays(
        [
            cells.as_text(source if is_number is None else source.mask(is_number))
            for source, is_number in zip(columns, number_masks, strict=True)
        ]
    )
    original, characters = text, _characters(text)
    if characters - set("0123456789.,-"):
        text = _without_decoration(text)
    text = pc.if_else(pc.is_in(text, pa.array(sorted(cells.MISSING_MARKS))), None, text)
    mark = (
        DECIMAL_MARKS[settings.decimal]
        if settings.decimal
        else _decimal_mark(table, headers[0], text, characters, findings)
    )
    grouping = "." if mark == "," else ","
    wrong = pa.array(np.zeros(len(text), dtype=bool))
    if grouping in characters:
        grouped = pc.match_substring_regex(
            text, rf"^[-+]?\d{{1,3}}(\{grouping}\d{{2,3}})*\{grouping}\d{{3}}(\{mark}\d*)?$"
        )
        wrong = pc.and_not(pc.match_substring(text, grouping), grouped)
        text = pc.replace_substring(text, grouping, "")
    if mark == ",":
        text = pc.replace_substring(text, ",", ".")
        findings.facts["Numbers"], findings.settings["decimal"] = "with a decimal comma", "comma"
    try:
        values = text.cast(pa.float64())
    except pa.ArrowInvalid:
        values, wrong = None, pc.or_(wrong, pc.invert(pc.match_substring_regex(text, _PLAIN_NUMBER)))
    if values is None or pc.any(wrong).as_py():
        column, row = divmod(position := pc.index(wrong, True).as_py(), len(table.cells))
        raise table.bad_cells(
            f"{original[position].as_py()!r} in {headers[column]!r}, {table.where(row)}, is not a number like the "
            "others. Mend or empty that cell; or if the decimal mark was misread, set data.decimal=point or comma.",
            headers,
            wrong.fill_null(False).to_numpy(zero_copy_only=False).reshape(len(headers), -1),
        )
    parsed = values.to_numpy(zero_copy_only=False, writable=True).reshape(len(headers), -1)
    for row, source, is_number in zip(parsed, columns, number_masks, strict=True):
        if is_number is not None:
            row[is_number.to_numpy(dtype=bool)] = source[is_number].to_numpy(dtype=float)
    return parsed


def _characters(text: pa.Array) -> set[str]:
    """The distinct bytes in all the texts, as characters."""
    data = text.buffers()[2]
    return {chr(code) for code in np.flatnonzero(np.bincount(np.frombuffer(data or b"", np.uint8)))}


def _without_decoration(text: pa.Array) -> pa.Array:
    """Rewrites yes and no, other minus signs, spaced thousands, ="1", (1) and unit suffixes as plain numbers."""
    text = pc.utf8_lower(text)
    for pattern, replacement in (
        ("^(true|yes)$", "1"),
        ("^(false|no)$", "0"),
        ("\u2212", "-"),
        ("(\\d)[ \u00a0\u202f\u2009'\u2019](\\d\\d\\d)", r"\1\2"),
        ("(\\d)[ \u00a0\u202f\u2009'\u2019](\\d\\d\\d)", r"\1\2"),  # again, since matches cannot overlap
        (r'^="(.*)"$', r"\1"),
        (r"^\(([\d.,]+)\)$", r"-\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    units = pc.unique(pc.struct_field(pc.extract_regex(text, "\\d[ \u00a0]?(?P<unit>[kmg]wh?)$"), "unit")).drop_null()
    # If the cells have different units, the suffixes stay, and parsing then fails with a message.
    return pc.replace_substring_regex(text, f"[ \u00a0]?{units[0]}$", "") if len(units) == 1 else text


def _decimal_mark(table: Table, header: str, text: pa.Array, characters: set[str], findings: Findings) -> str:
    """The decimal mark, judged from these cells and then from the table's other columns.

    Only numbers like 1,234 and 1.234 leave doubt.
    """
    if not characters & {".", ","}:
        return "."
    if mark := _proven_mark(text[:2000]) or _proven_mark(text):
        return mark
    example = pc.filter(text, pc.match_substring_regex(text, r"\d[.,]\d"))
    if not len(example):
        return "."
    seen = "," if "," in example[0].as_py() else "."
    if seen == "." and table.separator != ";":
        return "."
    others = [
        cell for name in table.cells.columns[:40] for cell in cells.sample(table.cells[name]) if cells.is_number(cell)
    ]
    if table.separator and (mark := _proven_mark(pa.array(others, pa.string()))):
        return mark
    # 987 beside 1,012 shows that the mark groups thousands.
    hundreds = pc.any(pc.match_substring_regex(text, r"^-?[5-9]\d\d$")).as_py()
    if (hundreds and pc.any(pc.match_substring_regex(text, r"^-?1[.,]")).as_py()) or table.separator == ",":
        findings.note(f"Numbers like {example[0]} were read as thousands. If they are decimals, set data.decimal.")
        return "." if seen == "," else ","
    raise KoopcastError(
        f"{example[0]} in {header!r} of {table.name} could be a decimal or be in thousands. "
        "Say which mark is the decimal one: data.decimal=point or data.decimal=comma."
    )


def _proven_mark(text: pa.Array) -> str | None:
    """The decimal mark that most of the unambiguous numbers have, such as 1,5 or 0.123; None if there are none."""

    def proofs(mark: str, other: str) -> int:
        pattern = rf"\{mark}(\d\d?|\d{{4,}})(e.*)?$|(^-?0?|\d{{4}})\{mark}\d+$|\{other}\d{{3}}[{mark}{other}]\d"
        return pc.sum(pc.match_substring_regex(text, pattern)).as_py() or 0

    points, commas = proofs(".", ","), proofs(",", ".")
    return None if points == commas == 0 else "." if points >= commas else ","
