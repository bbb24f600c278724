"""From a file or a DataFrame to tables."""

from pathlib import Path
from typing import TypeAlias

import pandas as pd

from koopcast.data.reading.table import Findings, Table
from koopcast.errors import KoopcastError, listing

Source: TypeAlias = str | Path | pd.DataFrame | pd.Series


def open_tables(source: Source, findings: Findings) -> list[Table]:
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "load")
    if isinstance(source, pd.DataFrame):
        return [_from_frame("the DataFrame", source)]
    path = Path(source).expanduser()
    try:
        with path.open("rb") as stream:
            magic = stream.read(4)
        packing = "gzip" if magic[:2] == b"\x1f\x8b" else None
        frame = pd.read_parquet(path) if magic == b"PAR1" else pd.read_csv(path, compression=packing)
    except (OSError, ValueError, EOFError) as error:
        raise KoopcastError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    return [_from_frame(path.name, frame)]


def _from_frame(name: str, frame: pd.DataFrame) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        levels = [level or "timestamp" for level in frame.index.names]
        frame = frame.rename_axis(levels).reset_index(drop=set(levels) <= set(frame))
    frame = frame.rename(columns=str).set_axis(pd.RangeIndex(1, len(frame) + 1))
    if frame.columns.has_duplicates:
        raise KoopcastError(f"{name} has the columns {listing(frame.columns[frame.columns.duplicated()])} twice.")
    if frame.empty:
        raise KoopcastError(f"{name} has no rows of data.")
    return Table(name, frame)
