"""The tables that a job reads whole on each run, such as its events. The store keeps the last good copy of each."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from koopcast.errors import KoopcastError
from koopcast.job.causes import Cause, explained
from koopcast.job.store.store import Store
from koopcast.reading import cells
from koopcast.reading.formats.sources import OpenedTables, open_tables
from koopcast.reading.side_tables import READERS
from koopcast.reading.table import Findings, ReadSettings, Table


class WholeTables:
    def __init__(self, store: Store, data: dict[str, Any], causes: list[Cause]) -> None:
        self.store, self.data, self.causes = store, data, causes
        self.hashes: dict[str, str] = {}  # of each table that is in use
        self._changed: dict[str, pd.DataFrame] = {}

    def read(self, key: str, check: Callable[[OpenedTables], None]) -> OpenedTables | None:
        """The table of `data.KEY`, or its last good copy if it cannot be read or fails the `check`. None for none."""
        if key not in self.data:
            return None
        kept = self.store.kept_table(key)
        try:
            # An empty file is a failed feed if the table has had rows, and otherwise a table that has none yet.
            tables = open_tables(self.data[key], ReadSettings(), Findings(), key in READERS and kept is None)
            check(tables := OpenedTables(tables))
        except Exception as error:
            if not self.store.has_data:  # on a first run, it is more likely a mistake than a failure
                raise error if isinstance(error, KoopcastError) else KoopcastError(explained(error)) from None
            instead = "is not used" if kept is None else "cannot be read, so its last good copy is used"
            self.causes.append(Cause(f"data.{key} {instead}. {explained(error)}", widens=False))
            if kept is None:
                return None
            self.hashes[key] = _hash(kept)
            return OpenedTables([Table(f"the store's copy of data.{key}", kept.set_axis(range(1, len(kept) + 1)))])
        if tables:
            copy = pd.concat([table.cells for table in tables], ignore_index=True).apply(_as_kept)
            self.hashes[key] = _hash(copy)
            if kept is None or _hash(kept) != self.hashes[key]:
                self._changed[key] = copy
        return tables

    def keep(self) -> None:
        for key, table in self._changed.items():
            self.store.keep_table(key, table)


def _as_kept(column: pd.Series) -> pd.Series:
    """Times stay times, since a date at midnight means something else as text. All else becomes text."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return column.dt.as_unit("us")
    return pd.Series(cells.as_text(column).to_pylist(), dtype=object)


def _hash(table: pd.DataFrame) -> str:
    return f"{list(table)} {pd.util.hash_pandas_object(table.astype(str)).sum()}"
