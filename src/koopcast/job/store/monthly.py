"""A table with a Parquet file for each month, so that a run reads and writes only the months that it needs."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from koopcast.job.store.files import DamagedFileError, read_parquet, seconds_of, write_parquet

_MONTH_FILE = re.compile(r"\d{4}-\d\d\.parquet")


@dataclass(frozen=True)
class MonthlyTable:
    folder: Path
    time: str  # the column that decides a row's month
    key: tuple[str, ...]  # new rows replace all the rows that have their key
    damaged: set[Path]  # the files that could not be read are added to this

    def files(self) -> list[Path]:
        """Oldest first."""
        return sorted(file for file in self.folder.glob("*.parquet") if _MONTH_FILE.fullmatch(file.name))

    def read(self, first: int | None = None) -> pd.DataFrame | None:
        """The rows from the time `first` on, in seconds from 1970. None if there are none."""
        months = (file for file in self.files() if first is None or file.stem >= _month(first))
        if not (tables := [table for file in months if (table := self._read(file)) is not None]):
            return None
        table = pd.concat(tables, ignore_index=True)
        table = table if first is None else table[seconds_of(table[self.time]) >= first]
        return table if len(table) else None

    def last_time(self) -> int | None:
        for file in self.files()[::-1]:
            if (table := self._read(file, [self.time])) is not None and len(table):
                return int(seconds_of(table[self.time]).max())
        return None

    def merge(self, rows: pd.DataFrame) -> None:
        months = seconds_of(rows[self.time]).astype("datetime64[s]").astype("datetime64[M]")
        for month in np.unique(months):
            file, new = self.folder / f"{month}.parquet", rows[months == month]
            if file.exists() and (old := self._read(file)) is not None:
                keys = pd.concat([old[list(self.key)], new[list(self.key)]], ignore_index=True)
                groups = keys.groupby(list(self.key), dropna=False, sort=False).ngroup().to_numpy()
                new = pd.concat([old[~np.isin(groups[: len(old)], groups[len(old) :])], new], ignore_index=True)
            elif file in self.damaged:
                set_aside(file)
            write_parquet(file, new.sort_values(list(self.key), kind="stable"))

    def drop_before(self, time: int) -> None:
        """Deletes the months that end by this time."""
        for file in self.files():
            if file.stem < _month(time):
                file.unlink()

    def _read(self, file: Path, columns: list[str] | None = None) -> pd.DataFrame | None:
        try:
            return read_parquet(file, columns)
        except DamagedFileError:
            self.damaged.add(file)
            return None


def set_aside(file: Path) -> None:
    """Renames a damaged file. The leading dot hides it from programs that read the whole folder."""
    if file.exists():
        file.replace(file.with_name(f".{file.name}.damaged"))


def _month(seconds: int) -> str:
    return str(np.datetime64(seconds, "s").astype("datetime64[M]"))
