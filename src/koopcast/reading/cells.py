"""What a single cell looks like."""

import re
from collections.abc import Callable

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MISSING_MARKS = frozenset(
    [
        *("", "-", "--", "---", ".", "..", "...", "?", "*", "\u2013", "\u2014", "no data", "not available", "missing"),
        *("n/a", "na", "n.a.", "n.a", "nan", "nat", "nd", "n.d.", "n/d", "n/e", "null", "none", "nil", "k.a."),
        *("unavailable", "unknown", "undefined", "no reading", "invalid"),
        *("#n/a", "#nv", "#na", "#value!", "#div/0!", "#num!", "#ref!"),
    ]
)

_NUMBER = re.compile(r"['(]?[-+\u2212]?[\d.,'\u2019\s]*\d[.,]?(e[-+]?\d+)?\s*([kmg]wh?|[-)])?", re.IGNORECASE)
_DATE = re.compile(
    r"['\s]*([^\W\d]+\.?,?\s+)?(\d{1,4}\s?[-/.]\s?\d{1,2}\s?[-/.]\s?\d{1,4}(?![\d.,]*,\d+$)(?!\d|\.\d{3}$)"
    r"|\d{1,2}(st|nd|rd|th|\.)?[-/\s]*[^\W\d]{3,}\.?[-/,\s]*\d{2,4}|[^\W\d]{3,}\.?\s+\d{1,2}(st|nd|rd|th)?,?\s+\d{4}"
    r"|\d{8}[T\s:]\d|\d{4}[-/][^\W\d]{3,}[-/]\d)"
)
_GROUPED = re.compile(r"-?\d{1,3}(\.\d{3})+")  # 1.234.567 is a number in thousands, and not a date
_TIME = re.compile(r"\d{1,2}([:h]\d\d|\s*[ap]\.?m)", re.IGNORECASE)


def is_missing(text: str) -> bool:
    return text.strip().casefold() in MISSING_MARKS


def is_date(text: str) -> bool:
    return bool(_DATE.match(text)) and not _GROUPED.fullmatch(text.strip())


def is_time_of_day(text: str) -> bool:
    return bool(_TIME.match(text.strip()))


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.strip())) and not is_date(text)


def sample(column: pd.Series, count: int = 40) -> list[str]:
    """Some filled cells from all along the column, as text."""
    for stride in (max(len(column) // count, 1), 1):
        cells = column.iloc[::stride].dropna()
        cells = cells.unique()[:count] if stride == 1 else cells.to_numpy()
        if texts := [str(cell).strip() for cell in cells if not is_missing(str(cell))]:
            break
    return texts


def mostly(texts: list[str], test: Callable[[str], bool]) -> bool:
    """Whether more than half of the texts pass the test."""
    return 2 * sum(map(test, texts)) > len(texts)


def as_text(column: pd.Series) -> pa.Array:
    """Trimmed text, with "" for an empty cell."""
    if not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).where(column.notna(), "").map(_cell_text)
    text = pa.array(column, from_pandas=True)
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    return pc.utf8_trim(text.cast(pa.string()).fill_null(""), " \t\u00a0\u202f\u200b\ufeff'")


def _cell_text(cell: object) -> str:
    """The cell as text, with a whole number written as 3 and not as 3.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
