"""Columns as numbers."""

import numpy as np
import pandas as pd

from koopcast.data.reading.table import Findings, Table
from koopcast.errors import KoopcastError


def holds_numbers(column: pd.Series) -> bool:
    """Whether most of the filled cells are numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return True
    sample = column.dropna().head(500)
    return (
        not pd.api.types.is_datetime64_any_dtype(column) and pd.to_numeric(sample, errors="coerce").notna().mean() > 0.5
    )


def numbers(table: Table, headers: list[str], findings: Findings) -> np.ndarray:
    """[row, column], with NaN for what is missing."""
    cells = table.cells[headers]
    parsed = cells.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (unread := ~np.isfinite(parsed) & cells.notna().to_numpy(dtype=bool)).any():
        row, column = np.argwhere(unread)[0]
        raise KoopcastError(f"{cells.iat[row, column]!r} in {headers[column]!r}, {table.where(row)}, is not a number.")
    return parsed
