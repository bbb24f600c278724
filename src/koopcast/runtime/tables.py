"""Output tables: as CSV that is safe to open in a spreadsheet, or as Parquet."""

import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from koopcast.runtime.files import replacing

PART_FILES = "part-*.parquet"  # a fleet's table is a folder of these
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_TIME_COLUMNS = ("timestamp", "origin", "issued", "peak_time", "time")


def in_format(name: str, table_format: str | None) -> str:
    """The name of a table, such as forecast.csv, with the ending that the key `format` asks for."""
    return f"{name.removesuffix('.csv')}.parquet" if table_format == "parquet" and name.endswith(".csv") else name


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Writes the table in the format that the path's ending names. Its times are ISO text."""
    if path.suffix != ".parquet":
        _write_csv(path, table)
        return
    if path.is_dir():
        remove_table(path)
    with replacing(path) as stream:
        pq.write_table(pa.table({str(name): _typed(column) for name, column in table.items()}), stream)


def columns_of(path: Path) -> list[str]:
    """The columns of a table that was written here; none if it is absent or is no table."""
    with suppress(OSError, pa.ArrowException, StopIteration):
        if path.suffix == ".parquet":
            return list(pq.read_schema(next(path.glob(PART_FILES)) if path.is_dir() else path).names)
        with path.open(errors="replace") as stream:
            return stream.readline(2**16).strip().split(",")
    return []


def remove_table(path: Path) -> None:
    """Removes a table's file, or a folder that holds nothing except a table's parts."""
    with suppress(OSError):
        if not path.is_dir():
            path.unlink()
        elif set(path.iterdir()) == set(path.glob(PART_FILES)):
            shutil.rmtree(path)


def _typed(column: pd.Series) -> pa.Array:
    """Times become timestamps, which are in UTC if their text has an offset."""
    if pd.api.types.is_numeric_dtype(column):
        return pa.array(column, from_pandas=True)
    codes, distinct = pd.factorize(column)
    texts = [str(text) for text in distinct]
    values = pa.array(texts, pa.string())
    if column.name in _TIME_COLUMNS:
        is_zoned = not texts or pd.Timestamp(texts[0]).tz is not None
        values = values.cast(pa.timestamp("us", "UTC" if is_zoned else None))
    return values.take(pa.array(codes, mask=np.asarray(codes) < 0))


def _write_csv(path: Path, table: pd.DataFrame) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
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
