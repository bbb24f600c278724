"""From a path or a DataFrame to tables."""

from pathlib import Path
from typing import TypeAlias

import pandas as pd
import pyarrow as pa

from koopcast.data.reading import limits
from koopcast.data.reading.formats.delimited_text import text_table
from koopcast.data.reading.formats.files_and_archives import contents
from koopcast.data.reading.table import Findings, Request, Table
from koopcast.errors import KoopcastError, listing

Source: TypeAlias = str | Path | pd.DataFrame | pd.Series

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_tables(source: Source, request: Request, findings: Findings) -> list[Table]:
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "load")
    if isinstance(source, pd.DataFrame):
        return [_from_frame("the DataFrame", source)]
    if not isinstance(source, str | Path):
        raise KoopcastError(f"Expected a path or a DataFrame, not {type(source).__name__}.")
    tables = []
    for name, content in contents(source, findings):
        if content.startswith(b"PAR1"):
            tables.append(_from_frame(name, _parquet(name, content)))
            findings.facts["Format"] = "Parquet"
        elif content.startswith(_WORKBOOK_MARKS):
            from koopcast.data.reading.formats.workbooks import workbook_tables

            tables += workbook_tables(name, content, request.sheet, findings)
        else:
            tables.append(text_table(name, content, request.encoding, findings))
    if not tables:
        raise KoopcastError(f"{source} holds no data file.")
    return tables


def _parquet(name: str, content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        limits.check_size(name, file.metadata.num_rows * file.metadata.num_columns, limits.MOST_CELLS, "cells")
        return file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise KoopcastError(f"Cannot read {name} as Parquet: {error}") from None


def _from_frame(name: str, frame: pd.DataFrame) -> Table:
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if not pd.api.types.is_integer_dtype(frame.index) or any(frame.index.names):
        levels = [level or ("timestamp" if at == 0 else "series") for at, level in enumerate(frame.index.names)]
        if getattr(frame.index, "tz", None) is not None:  # a column of the same name may lack the zone
            frame = frame.drop(columns=levels, errors="ignore")
        frame = frame.rename_axis(levels).reset_index(drop=set(levels) <= set(frame))
    for header, dtype in frame.dtypes.items() if frame.columns.is_unique else ():
        if isinstance(dtype, pd.CategoricalDtype) and isinstance(dtype.categories, pd.DatetimeIndex):
            frame = frame.astype({header: dtype.categories.dtype})
    frame = frame.set_axis([str(header) for header in frame], axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
    if frame.columns.has_duplicates:
        raise KoopcastError(f"{name} has the columns {listing(frame.columns[frame.columns.duplicated()])} twice.")
    if frame.empty:
        raise KoopcastError(f"{name} has no rows of data.")
    return Table(name, frame)
