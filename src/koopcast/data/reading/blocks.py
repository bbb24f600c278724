"""From one table to blocks of timed readings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopcast.data.places import offset_name
from koopcast.data.reading.clocks import Rows, to_utc, usual_step
from koopcast.data.reading.columns import find_series, find_targets
from koopcast.data.reading.grid import Block
from koopcast.data.reading.metadata import Metadata
from koopcast.data.reading.numbers import numbers
from koopcast.data.reading.stamps import find_stamps
from koopcast.data.reading.table import Findings, Table
from koopcast.errors import KoopcastError


@dataclass(frozen=True)
class Request:
    """What the user said of the data. None leaves it to be detected."""

    time: list[str]
    targets: list[str]
    series: str | None
    clock: str | None
    stamp: str | None
    covariates: list[str]


class Sheet:
    """A table whose columns have their roles."""

    def __init__(self, table: Table, request: Request, findings: Findings, has_load: bool = True) -> None:
        self.request, self.findings = request, findings
        self.stamps = find_stamps(table, request.time[0] if request.time else None, findings)
        self.table = table
        known = [table.column(name, "data.covariates") for name in request.covariates]
        self.targets = [table.column(name, "data.target") for name in request.targets if has_load]
        if both := set(known) & set(self.targets):
            raise KoopcastError(f"{both.pop()!r} is the load, so it cannot be a covariate that is known ahead.")
        free = [name for name in table.cells if name not in {*self.stamps.columns, *known, *self.targets}]
        if request.series is not None and (has_load or request.series in table.cells):
            self.series: str | None = table.column(request.series, "data.series")
        else:
            self.series = find_series(table, free, self.stamps.wall)
        if has_load and not self.targets:
            free = [name for name in free if name != self.series]
            self.targets = find_targets(table, free, self.series is not None, findings)
        self.ids, self.names = self._series_names()
        self.load, self.covariates = numbers(table, self.targets, findings), numbers(table, known, findings)

    @property
    def step(self) -> np.timedelta64:
        stamps = self.stamps
        return usual_step(stamps.wall if stamps.offset is None else stamps.wall - stamps.offset, self.ids)

    @property
    def stated_zone(self) -> str | None:
        """The zone that the stamps themselves imply."""
        if self.stamps.zone or self.stamps.offset is None:
            return self.stamps.zone
        offsets = pd.unique(self.stamps.offset.astype(np.int64))
        return offset_name(int(offsets[0]) // 60) if len(offsets) == 1 and offsets[0] else "UTC"

    def blocks(self, metadata: Metadata, step: np.timedelta64) -> Iterator[Block]:
        """One block for each clock, since stamps with no zone are read on each series' own."""
        stamps, clock = self.stamps, self.request.clock
        ending = step * (self.request.stamp == "end")
        if stamps.offset is not None or clock or not metadata.given or not self.names:
            clocks = np.full(
                (max(len(self.names), 1), max(len(self.targets), 1)), clock or metadata.default.timezone or ""
            )
        else:
            clocks = np.array([[metadata.place(name).timezone or "" for name in row] for row in self.names])
        for shared in np.unique(clocks):
            rows = np.flatnonzero((clocks == shared).any(axis=1)[self.ids])
            columns = np.flatnonzero((clocks == shared).any(axis=0))
            load = self.load[np.ix_(rows, columns)] if self.targets else self.load[rows]
            if stamps.offset is not None:
                instants = stamps.wall - stamps.offset - ending
            elif shared:
                content = load if self.targets else self.covariates[rows]
                instants = to_utc(
                    Rows(stamps.wall[rows], self.ids[rows], content),
                    str(shared),
                    bool(clock),
                    ending,
                    self.findings,
                )
            else:
                instants = stamps.wall[rows] - ending
            real = ~np.isnat(instants)
            rows = rows[real]
            names = [[row[column] for column in columns] for row in self.names]
            lines = self.table.cells.index.to_numpy()[rows]
            yield Block(
                self.table.name,
                lines,
                instants[real],
                names,
                self.ids[rows],
                load[real],
                self.covariates[rows],
            )

    def _series_names(self) -> tuple[np.ndarray, list[list[str]]]:
        if self.series is None:
            return np.zeros(len(self.table.cells), dtype=np.int64), [self.targets] if self.targets else []
        codes, values = pd.factorize(self.table.cells[self.series])
        if (codes < 0).any():
            raise KoopcastError(f"{self.series!r} is empty in {self.table.where(int(codes.argmin()))}. Fill it in.")
        merged, labels = pd.factorize(np.array([str(value).strip() for value in values], dtype=object))
        several = len(self.targets) > 1
        return merged[codes], [[f"{label}/{name}" for name in self.targets] if several else [label] for label in labels]
