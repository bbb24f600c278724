"""The record of what was issued. Each table has a file for each run, in a folder for each day. No file ever changes."""

import re
import shutil
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

import pandas as pd

from koopcast.job.store.files import TIME_NAME, DamagedFileError, name_of_time, read_parquet, time_of_name

# A run's file in `runs` is put in place last, so it shows that the run's other files are there.
TABLES = ("forecasts", "peaks", "totals", "parts", "status", "runs")
_DAY = 86400
_START_TOLERANCE_SECONDS = 5400  # a daily run may start this much later than usual, as when the clocks change


class IssueRecord:
    """A run is known by its time of issue, in seconds from 1970."""

    def __init__(self, folder_of: Callable[[str], Path], damaged: set[Path]) -> None:
        self.folder_of, self.damaged = folder_of, damaged  # `folder_of` gives each table's folder

    def path(self, table: str, issued: int) -> Path:
        name = name_of_time(issued)
        return self.folder_of(table) / name[:10] / f"{name}.parquet"

    def has(self, issued: int) -> bool:
        return self.path("runs", issued).exists()

    def issues(self, first: int | None = None) -> list[int]:
        """The runs from the time `first` on, oldest first."""
        days = [day for day in self._days() if first is None or day >= name_of_time(first)[:10]]
        return [issued for day in days for issued in self._issues_on(day) if first is None or issued >= first]

    def newest(self) -> int | None:
        return next((issues[-1] for day in self._days()[::-1] if (issues := self._issues_on(day))), None)

    def daily(self, before: int, days: int) -> list[int]:
        """For each of the earlier days, the last run up to the same time of day as `before`. Oldest first.

        A job that runs every few minutes is judged by these alone, so that its runs do not slow as its record grows.
        """
        ends = [before - day * _DAY + _START_TOLERANCE_SECONDS for day in range(days, 0, -1)]
        names = sorted(
            name for day in range(days + 2) for name in self._names_on(name_of_time(ends[0] + (day - 1) * _DAY)[:10])
        )
        chosen: list[int] = []
        for end in ends:
            first, exact, last = (name_of_time(time) for time in (end - _DAY, end - _START_TOLERANCE_SECONDS, end))
            in_day = [name for name in names if first < name <= last]
            on_time = [
                name for name in in_day if name <= exact and time_of_name(name) > end - 2 * _START_TOLERANCE_SECONDS
            ]
            chosen += map(time_of_name, (on_time or in_day)[-1:])
        return chosen

    def read(self, table: str, issues: Iterable[int], columns: list[str] | None = None) -> pd.DataFrame | None:
        """The table's rows for these runs; None if there are none. A damaged file is left out."""
        tables = []
        for path in (self.path(table, issued) for issued in issues):
            try:
                tables += [read_parquet(path, columns)] if path.exists() else []
            except DamagedFileError:
                self.damaged.add(path)
        return pd.concat(tables, ignore_index=True) if tables else None

    def drop_before(self, time: int, spared: Collection[int]) -> None:
        """Deletes the days that end by this time, except those of the `spared` runs."""
        kept = {name_of_time(issued)[:10] for issued in spared}
        for table in TABLES[::-1]:
            for day in self._days(table):
                if day < name_of_time(time)[:10] and day not in kept:
                    shutil.rmtree(self.folder_of(table) / day)

    def _days(self, table: str = "runs") -> list[str]:
        names = (day.name for day in self.folder_of(table).glob("*"))
        return sorted(name for name in names if re.fullmatch(r"\d{4}-\d\d-\d\d", name))

    def _names_on(self, day: str) -> list[str]:
        names = (file.stem for file in (self.folder_of("runs") / day).glob("*.parquet"))
        return sorted(name for name in names if re.fullmatch(TIME_NAME, name))

    def _issues_on(self, day: str) -> list[int]:
        return [time_of_name(name) for name in self._names_on(day)]
