"""Every series' readings in one flat list, in order of series and time, before they are on any grid."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from koopcast.reading.columns.timed_readings import TimedReadings
from koopcast.reading.quantities.grid import clash, note_revisions, series_of
from koopcast.reading.table import WHOLE_ROWS, Findings

DAY = 86400  # seconds
_QUANTILE_SAMPLE = 20_000  # about this many readings of a series are enough for a quantile


@dataclass(frozen=True)
class Readings:
    """Each array is [reading]."""

    series_count: int
    series: np.ndarray  # the position of the reading's series
    seconds: np.ndarray  # the stamp, in seconds since 1970, whether it marks the start or the end of an interval
    values: np.ndarray
    source: np.ndarray  # the position of the portion that the reading came from
    row: np.ndarray  # the reading's row in that portion

    @classmethod
    def of(cls, portions: list[TimedReadings], blanks: bool = False) -> Self:
        """Readings with the same stamp keep the order of the files and their rows. `blanks` keeps NaN values too."""
        position = {name: number for number, name in enumerate(series_of(portions))}
        parts = []
        for number, portion in enumerate(portions):
            is_kept = np.ones(portion.load.shape[::-1], dtype=bool) if blanks else ~np.isnan(portion.load.T)
            columns, rows = np.nonzero(is_kept)
            series = np.array([[position.get(name, -1) for name in row] for row in portion.names], dtype=np.int32)
            seconds = (portion.instants + portion.ending).astype(np.int64)[rows]
            source = np.full(len(rows), number, dtype=np.int32)
            parts.append((series[portion.ids[rows], columns], seconds, portion.load.T[is_kept], source, rows))
        arrays = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        readings = cls(len(position), *arrays)
        keys = readings.keys
        return readings if (keys[1:] >= keys[:-1]).all() else readings[np.argsort(keys, kind="stable")]

    def __getitem__(self, chosen: np.ndarray) -> Self:
        if chosen.dtype == bool and chosen.all():
            return self
        return type(self)(self.series_count, *(getattr(self, field.name)[chosen] for field in fields(self)[1:]))

    def __len__(self) -> int:
        return len(self.series)

    @cached_property
    def keys(self) -> np.ndarray:
        """[reading]: the series and the stamp as one integer, which sorts by series and then by time."""
        return (self.series.astype(np.int64) << 38) + self.seconds

    @cached_property
    def continues(self) -> np.ndarray:
        """[reading]: whether the next reading belongs to the same series."""
        return np.append(self.series[1:] == self.series[:-1], False)[: len(self)]

    @cached_property
    def gaps(self) -> np.ndarray:
        """[reading]: the seconds until the next reading; 0 for the last reading of a series."""
        return np.diff(self.seconds, append=self.seconds[-1:]) * self.continues

    @cached_property
    def changes(self) -> np.ndarray:
        """[reading]: the next value minus this value; 0 for the last reading of a series."""
        return np.where(self.continues, np.diff(self.values, append=self.values[-1:]), 0)

    @cached_property
    def firsts(self) -> np.ndarray:
        """The position of each series' first reading. Series with no readings are left out."""
        return np.flatnonzero(np.append(True, ~self.continues[:-1])[: len(self)])

    def total(self, amounts: np.ndarray) -> np.ndarray:
        """[series]: the sum of `amounts`, which is [reading]."""
        totals = np.zeros(self.series_count)
        totals[self.series[self.firsts]] = np.add.reduceat(
            amounts, self.firsts, dtype=np.result_type(amounts, np.int64)
        )
        return totals

    def quantile(self, amounts: np.ndarray, among: np.ndarray, level: float) -> np.ndarray:
        """[series]: a quantile of the `amounts` where `among` is true, or 0 if none is. Long series are sampled."""
        rows = np.flatnonzero(among)
        shortest = self.total(among)[self.series[self.firsts]].min(initial=len(rows))
        stride = (int(shortest) // _QUANTILE_SAMPLE) | 1  # always odd, and so at least 1
        rows = rows[::stride]
        found = pd.Series(amounts[rows]).groupby(self.series[rows]).quantile(level, interpolation="lower")
        return found.reindex(range(self.series_count), fill_value=0).to_numpy(dtype=float)

    def without_duplicates(self, portions: list[TimedReadings], may_differ: np.ndarray, findings: Findings) -> Self:
        """One reading for each series and stamp. A later file's reading replaces an earlier file's.

        Within one file, repeated readings must agree, except in the series for which `may_differ` is true.
        """
        repeated = np.flatnonzero(self.continues & (self.gaps == 0))
        if not len(repeated):
            return self
        differs = np.nan_to_num(self.changes[repeated]) != 0
        is_revised = self.source[repeated] != self.source[repeated + 1]
        if (clashes := differs & ~is_revised & ~may_differ[self.series[repeated]]).any():
            first = repeated[clashes.argmax()]
            portion = portions[self.source[first]]
            in_portion = repeated[clashes & (self.source[repeated] == self.source[first])]
            lines = portion.lines[self.row[[in_portion, in_portion + 1]]]
            raise clash(portion, lines[0, 0], lines[1, 0], {WHOLE_ROWS: lines.ravel()})
        sources, counts = np.unique(self.source[repeated + 1][differs & is_revised], return_counts=True)
        for source, revised in zip(sources, counts, strict=True):
            note_revisions(portions[source].table, int(revised), int((self.source == source).sum()), findings)
        findings.duplicates += int((~differs).sum())
        # The later reading is kept, unless it is blank.
        dropped = np.where(np.isnan(self.values[repeated + 1]), repeated + 1, repeated)
        return self[np.delete(np.arange(len(self)), dropped)]
