"""Finds a table's time, as it is written."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopcast.data.reading.table import Findings, Table
from koopcast.errors import KoopcastError, listing

_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d"


@dataclass
class Stamps:
    columns: list[str]
    wall: np.ndarray  # datetime64[s], as on the file's clock
    offset: np.ndarray | None = None  # timedelta64[s] from UTC, where the stamps state it
    zone: str | None = None  # where the column's type states it


def find_stamps(table: Table, time: str | None, findings: Findings) -> Stamps:
    found = [table.column(time, "data.time")] if time else [name for name in table.cells if _is_time(table.cells[name])]
    if len(found) != 1:
        raise KoopcastError(
            f"Cannot tell which column of {table.name} holds the time: {listing(found or table.cells)}. Set data.time."
        )
    column = table.cells[found[0]]
    zone = getattr(getattr(column.dtype, "tz", None), "key", None)
    text = column.astype(str).str.replace(r"(Z|[+-]\d\d:?\d\d)$", "", regex=True)
    wall = pd.to_datetime(text, format="ISO8601", errors="coerce")
    if wall.isna().any():
        row = int(wall.isna().argmax())
        raise KoopcastError(f"{column.iloc[row]!r} in {table.where(row)} is not an ISO 8601 timestamp.")
    stamps = Stamps(found, wall.to_numpy().astype("datetime64[s]"), zone=zone)
    if pd.Timestamp(column.iloc[0]).tz:
        utc = pd.to_datetime(column, format="ISO8601", utc=True).dt.tz_localize(None)
        stamps.offset = stamps.wall - utc.to_numpy().astype("datetime64[s]")
    return stamps


def _is_time(column: pd.Series) -> bool:
    return bool(column.head(20).astype(str).str.match(_ISO).any())
