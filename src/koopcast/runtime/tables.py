"""Output tables as CSV that is safe to open in a spreadsheet."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from koopcast.runtime.files import replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Writes the table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    columns, quoted = [], False
    for _, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            columns.append(pa.array(column, from_pandas=True))
            continue
        codes, distinct = pd.factorize(column)
        texts = [_without_formula(str(text)) for text in distinct]
        quoted |= any(_needs_quotes(text) for text in texts)
        columns.append(pa.array(texts, pa.string()).take(pa.array(codes, mask=np.asarray(codes) < 0)))
    names = [_without_formula(str(name)) for name in table.columns]
    header = ",".join('"' + name.replace('"', '""') + '"' if _needs_quotes(name) else name for name in names)
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="needed" if quoted else "none")
    with replacing(path) as stream:
        stream.write(header.encode() + b"\n")
        pyarrow.csv.write_csv(pa.table(columns, names=names), stream, options)


def _without_formula(text: str) -> str:
    return "'" + text if text.startswith(_FORMULA_STARTS) or text.lstrip().startswith("=") else text


def _needs_quotes(text: str) -> bool:
    # Semicolons and tabs separate cells in some spreadsheets, which could expose a formula.
    return any(mark in text for mark in ',;"\n\r\t')
