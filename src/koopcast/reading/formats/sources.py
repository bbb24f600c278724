"""From a path, a database or a table in memory to `Table`s of cells. Chooses the reader for each file."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import pandas as pd
import pyarrow as pa

from koopcast.errors import KoopcastError, listing
from koopcast.reading.formats.database_source import DatabaseSource
from koopcast.reading.formats.delimited_text import text_table
from koopcast.reading.formats.encodings import decoded
from koopcast.reading.formats.epw import epw_table
from koopcast.reading.formats.files_and_archives import contents, files_at
from koopcast.reading.formats.json_records import is_json, json_table
from koopcast.reading.formats.open_meteo import is_open_meteo, open_meteo_table
from koopcast.reading.formats.parquet_folders import dataset_files, ids_in_path
from koopcast.reading.formats.unreadable import refuse_by_bytes, refuse_by_text
from koopcast.reading.headers import names_series
from koopcast.reading.table import Findings, NoRowsError, ReadSettings, Table

_NEM12 = re.compile(r'[\s,;]*"?(100"?[,;\t] ?"?NEM12|200"?[,;\t][^\r\n]*[\r\n]+"?300"?[,;\t]"?\d{8})', re.IGNORECASE)
_ENTSOE = re.compile(r"<(\w+:)?\w+_MarketDocument\b")
_EPW = re.compile(r"LOCATION,.*[\r\n]+DESIGN CONDITIONS", re.IGNORECASE)
_GREEN_BUTTON = re.compile(r"naesb\.org/espi|<(\w+:)?IntervalBlock\b")


class ArrowTable(Protocol):
    """A table with Arrow's stream interface, such as a pyarrow Table or a polars DataFrame."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Source: TypeAlias = str | Path | pd.DataFrame | pd.Series | ArrowTable

FormatReader: TypeAlias = Callable[[str, bytes, ReadSettings, Findings], list[Table]]


class OpenedTables(list[Table]):
    """Tables that a caller has already opened. They can take the place of any source."""


AnySource: TypeAlias = Source | DatabaseSource | OpenedTables


def open_tables(
    source: AnySource, settings: ReadSettings, findings: Findings, may_be_empty: bool = False
) -> list[Table]:
    """A table for each file or sheet of `source`. With `may_be_empty`, a file with no rows gives [], not an error."""
    try:
        return _open_tables(source, settings, findings)
    except NoRowsError:
        if may_be_empty:
            return []
        raise


def data_files(source: str, findings: Findings) -> list[Path]:
    """The files of a path, a folder, a Parquet dataset or a glob."""
    return dataset_files(Path(source).expanduser()) or files_at(source, findings)


def open_file_of(source: Path, file: Path, settings: ReadSettings, findings: Findings) -> list[Table]:
    """The tables of one of the source's `data_files`. In a dataset, they gain the ids that the file's folders give."""
    tables = _open_tables(file, settings, findings)
    if source not in file.parents[1:]:
        return tables
    ids = ids_in_path(file, source, settings.series)
    for at, table in enumerate(tables):
        # A file has only one id, which the reader would pass over under any header except the standard one.
        is_the_id = len(ids) == 1 and not settings.series and not any(map(names_series, table.cells))
        added = {"series" if is_the_id else key: one for key, one in ids.items() if key not in table.cells}
        tables[at] = replace(table, name=str(file.relative_to(source)), cells=table.cells.assign(**added))
    return tables


def as_frame(source: object) -> pd.DataFrame | None:
    """A pandas, polars or Arrow table as a pandas DataFrame; None for anything else."""
    if isinstance(source, pd.Series):
        return source.to_frame(source.name or "load")
    if isinstance(source, pd.DataFrame):
        return source
    if hasattr(source, "collect") and hasattr(source, "collect_schema") and not hasattr(source, "to_arrow"):
        source = source.collect()  # a polars LazyFrame
    if not hasattr(source, "__arrow_c_stream__"):
        return None
    try:
        return pa.table(source.to_arrow() if hasattr(source, "to_arrow") else source).to_pandas(date_as_object=False)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise KoopcastError(f"Cannot take this {type(source).__name__} for a table: {error}.") from None


def _open_tables(source: AnySource, settings: ReadSettings, findings: Findings) -> list[Table]:
    if isinstance(source, OpenedTables):
        return source
    if isinstance(rows := DatabaseSource.of(source) or source, DatabaseSource):
        from koopcast.reading.formats.database import database_frame

        return [table_of_frame(rows.name, database_frame(rows, findings))]
    if (frame := as_frame(source)) is not None:
        return [table_of_frame("the DataFrame", frame)]
    if not isinstance(source, str | Path):
        raise KoopcastError(f"Expected a path, a DataFrame or an Arrow table, not {type(source).__name__}.")
    if files := dataset_files(folder := Path(source).expanduser()):
        return [table for file in files for table in open_file_of(folder, file, settings, findings)]
    tables = []
    for name, content in contents(source, findings):
        refuse_by_bytes(name, content)
        reader = next(reader for start, reader in _FORMATS.items() if content.startswith(start))
        tables += reader(name, content, settings, findings)
    if not tables:
        raise KoopcastError(" ".join([f"{source} holds no data file.", *findings.notes]))
    return tables


def _text(name: str, content: bytes, settings: ReadSettings, findings: Findings) -> list[Table]:
    text, encoding = decoded(name, content, settings, findings)
    if is_open_meteo(text):
        return [open_meteo_table(name, text, findings)]
    if _NEM12.match(text):
        from koopcast.reading.formats.nem12 import nem12_table

        return [nem12_table(name, text, findings)]
    if text[:4096].lstrip().startswith("<") and _GREEN_BUTTON.search(text, 0, 2**16):
        from koopcast.reading.formats.green_button import green_button_tables

        return green_button_tables(name, text, findings)
    if text[:4096].lstrip().startswith("<") and _ENTSOE.search(text, 0, 4096):
        from koopcast.reading.formats.entsoe import entsoe_table

        return [entsoe_table(name, text, findings)]
    if _EPW.match(text):
        return [epw_table(name, text, findings)]
    if is_json(text):
        return [json_table(name, text, findings)]
    refuse_by_text(name, text)
    return [text_table(name, text, encoding, findings)]


def _workbook(name: str, content: bytes, settings: ReadSettings, findings: Findings) -> list[Table]:
    from koopcast.reading.formats.workbooks import workbook_tables

    return workbook_tables(name, content, settings.sheet, findings)


def _parquet(name: str, content: bytes, settings: ReadSettings, findings: Findings) -> list[Table]:
    from koopcast.reading.formats.parquet import parquet_frame

    findings.facts["Format"] = "Parquet"
    return [table_of_frame(name, parquet_frame(name, content))]


# The reader for each format, by the bytes that a file starts with. The first match wins.
# A file's name matters only in a folder, a glob or a zip: see `_NEVER_DATA` in `files_and_archives.py`.
_FORMATS: dict[bytes, FormatReader] = {
    b"PAR1": _parquet,
    b"PK\x03\x04": _workbook,  # xlsx or ods; any other zip has been unpacked by now
    b"\xd0\xcf\x11\xe0": _workbook,  # xls
    b"": _text,
}


def table_of_frame(name: str, frame: pd.DataFrame) -> Table:
    """The frame as a `Table`. Its index becomes columns, unless the index only numbers the rows."""
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if not pd.api.types.is_integer_dtype(frame.index) or any(frame.index.names):
        levels = [
            level or ("timestamp" if position == 0 else "series") for position, level in enumerate(frame.index.names)
        ]
        # An index with a time zone replaces a column of the same name, which may lack the zone.
        if any(getattr(level, "tz", None) for level in getattr(frame.index, "levels", [frame.index])):
            frame = frame.drop(columns=levels, errors="ignore")
        frame = frame.rename_axis(levels).reset_index(drop=set(levels) <= set(frame))
    for header, dtype in frame.dtypes.items() if frame.columns.is_unique else ():
        if isinstance(dtype, pd.CategoricalDtype) and isinstance(dtype.categories, pd.DatetimeIndex):
            frame = frame.astype({header: dtype.categories.dtype})
    frame = frame.set_axis([str(header) for header in frame], axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
    if frame.columns.has_duplicates:
        raise KoopcastError(f"{name} has the columns {listing(frame.columns[frame.columns.duplicated()])} twice.")
    if frame.empty:
        raise NoRowsError(name)
    return Table(name, frame)
