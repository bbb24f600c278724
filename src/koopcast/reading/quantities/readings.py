"""Every series' readings in one flat list, in order of series and time, before they are on any grid."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from koopcast.reading.quantities.grid import TimedReadings, clash, note_revisions, series_of
from koopcast.reading.table import Findings

DAY = 86400
_SAMPLED = 20_000


@dataclass(frozen=True)
class Readings:
    count: int  # of series
    owner: np.ndarray
    seconds: np.ndarray  # of the stamps themselves, since 1970
    values: np.ndarray
    source: np.ndarray  # the portion
    row: np.ndarray  # in that portion

    @classmethod
    def of(cls, portions: list[TimedReadings], blanks: bool = False) -> Self:
        """Those of one time are in the order of the files and their rows."""
        position, parts = {name: at for at, name in enumerate(series_of(portions))}, []
        for at, portion in enumerate(portions):
            is_kept = np.ones(portion.load.shape[::-1], dtype=bool) if blanks else ~np.isnan(portion.load.T)
            columns, rows = np.nonzero(is_kept)
            owners = np.array([[position.get(name, -1) for name in row] for row in portion.names], dtype=np.int32)
            seconds = (portion.instants + portion.ending).astype(np.int64)[rows]
            source = np.full(len(rows), at, dtype=np.int32)
            parts.append((owners[portion.ids[rows], columns], seconds, portion.load.T[is_kept], source, rows))
        readings = cls(len(position), *(parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))))
        keys = readings.keys
        return readings if (keys[1:] >= keys[:-1]).all() else readings[np.argsort(keys, kind="stable")]

    def __getitem__(self, chosen: np.ndarray) -> Self:
        if chosen.dtype == bool and chosen.all():
            return self
        return type(self)(self.count, *(getattr(self, field.name)[chosen] for field in fields(self)[1:]))

    def __len__(self) -> int:
        return len(self.owner)

    @cached_property
    def keys(self) -> np.ndarray:
        return (self.owner.astype(np.int64) << 38) + self.seconds

    @cached_property
    def continues(self) -> np.ndarray:
        """[reading]: whether the next is of the same series."""
        return np.append(self.owner[1:] == self.owner[:-1], False)[: len(self)]

    @cached_property
    def gaps(self) -> np.ndarray:
        """[reading]: seconds to the series' next; 0 for its last."""
        return np.diff(self.seconds, append=self.seconds[-1:]) * self.continues

    @cached_property
    def changes(self) -> np.ndarray:
        """[reading]: to the series' next; 0 for its last."""
        return np.where(self.continues, np.diff(self.values, append=self.values[-1:]), 0)

    @cached_property
    def firsts(self) -> np.ndarray:
        """The position of each series' first reading, bar series that have none."""
        return np.flatnonzero(np.append(True, ~self.continues[:-1])[: len(self)])

    def total(self, amounts: np.ndarray) -> np.ndarray:
        """[series]"""
        totals = np.zeros(self.count)
        totals[self.owner[self.firsts]] = np.add.reduceat(amounts, self.firsts, dtype=np.result_type(amounts, np.int64))
        return totals

    def quantile(self, amounts: np.ndarray, among: np.ndarray, level: float) -> np.ndarray:
        """[series]; 0 where there are none. A long series is sampled."""
        rows = np.flatnonzero(among)
        shortest = self.total(among)[self.owner[self.firsts]].min(initial=len(rows))
        rows = rows[:: int(shortest) // _SAMPLED | 1]
        found = pd.Series(amounts[rows]).groupby(self.owner[rows]).quantile(level, interpolation="lower")
        return found.reindex(range(self.count), fill_value=0).to_numpy(dtype=float)

    def each_once(self, portions: list[TimedReadings], may_differ: np.ndarray, findings: Findings) -> Self:
        """A later file's reading replaces an earlier one's. In one file they must agree, unless they `may_differ`."""
        twins = np.flatnonzero(self.continues & (self.gaps == 0))
        if not len(twins):
            return self
        differs, is_revised = np.nan_to_num(self.changes[twins]) != 0, self.source[twins] != self.source[twins + 1]
        if (clashes := differs & ~is_revised & ~may_differ[self.owner[twins]]).any():
            portion, at = portions[self.source[twins[clashes.argmax()]]], twins[clashes.argmax()]
            raise clash(portion, *portion.lines[self.row[[at, at + 1]]])
        for source, revised in zip(
            *np.unique(self.source[twins + 1][differs & is_revised], return_counts=True), strict=True
        ):
            note_revisions(portions[source].table, int(revised), int((self.source == source).sum()), findings)
        findings.duplicates += int((~differs).sum())
        # A blank replaces nothing.
        dropped = np.where(np.isnan(self.values[twins + 1]), twins + 1, twins)
        return self[np.delete(np.arange(len(self)), dropped)]
