"""Gives a table's columns their roles, and hands on its readings with their instants."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from koopcast.config.durations import describe
from koopcast.data.places import offset_name
from koopcast.errors import KoopcastError
from koopcast.reading.columns.channels import MOST_CHANNELS, Channel
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.columns.numbers import numbers
from koopcast.reading.columns.preamble_unit import preamble_unit
from koopcast.reading.columns.roles import roles_of
from koopcast.reading.columns.row_groups import check_not_stacked
from koopcast.reading.columns.stated_units import column_unit, row_units, unit_symbol_in
from koopcast.reading.columns.timed_readings import TimedReadings
from koopcast.reading.table import Findings, ReadSettings
from koopcast.reading.time import snap
from koopcast.reading.time.change_days import LocalStamps
from koopcast.reading.time.combine_columns import TimedTable
from koopcast.reading.time.to_utc import to_utc, usual_step

_FEW_TIMES = 12  # this many distinct stamps, or fewer, cannot be trusted to show the data's step


class LoadTable:
    """A table whose columns have their roles, and whose readings are numbers.

    `load` is [row, column] and `covariates` is [row, covariate]. `ids` and `wall` are [row]. `names` and `channels` are
    [id, column]. `has_load` is False for a table that holds only covariates.
    """

    def __init__(self, timed: TimedTable, settings: ReadSettings, findings: Findings, has_load: bool) -> None:
        self.settings, self.findings = settings, findings
        roles = self.roles = roles_of(timed, settings, findings, has_load)
        self.timed, self.table, self.stamps = roles.timed, roles.timed.table, roles.timed.stamps
        self.targets, self.ids, self.series = roles.targets, roles.ids, roles.series
        self.wall = snap.to_the_minute(self.stamps.wall)
        if (
            has_load
            and settings.inferences.snap_stamps
            and (snapped := snap.to_the_grid(self.wall, self.ids)) is not None
        ):
            seconds_off, self.wall = np.abs(snapped - self.wall).max().astype(int), snapped
            findings.note_inference(f"Stamps up to {seconds_off} s off were moved onto their grid.")
        self.load, self.covariates = (
            numbers(self.table, names, settings, findings) for names in (self.targets, roles.covariates)
        )
        check_not_stacked(self.timed, self.ids, self.load if has_load else self.covariates)
        self.names = roles.names
        self.channels = self._channels()

    def _channels(self) -> list[list[Channel]]:
        """The channel of each id and column, laid out as `names` is."""
        roles, column_units = self.roles, []
        table_unit = preamble_unit(self.table) if self.targets and self.settings.inferences.read_preamble else None
        if table_unit:
            self.findings.note_inference()
        for column, header in enumerate(self.targets):
            default_unit = self._column_unit(header) or table_unit
            by_id: list[str | None] = [None] * len(self.names)
            if header in roles.unit_columns:
                by_id = row_units(self.table, roles.unit_columns[header], self.ids, self.load[:, column], self.findings)
            column_units.append([unit or default_unit for unit in by_id])
        return [
            [
                Channel(meter, label or header, header, column_units[column][id_number], roles.is_open)
                for column, header in enumerate(self.targets)
            ]
            for id_number, (meter, label) in enumerate(roles.labels)
        ]

    def _column_unit(self, header: str) -> str | None:
        symbol = unit_symbol_in(header)
        if not self.settings.inferences.find_units:
            return symbol
        unit = column_unit(self.table, header, len(self.targets) <= MOST_CHANNELS)
        if unit != symbol:
            self.findings.note_inference()
        return unit

    def reading_times(self) -> tuple[np.ndarray, np.ndarray]:
        """The stamps, less any offset, and the ids of the rows that have readings; or of all, if too few have."""
        has_reading = ~np.isnan(self.load).all(axis=1)
        chosen = has_reading if has_reading.sum() > 1 else slice(None)
        offset = 0 if self.stamps.offset is None else np.nan_to_num(self.stamps.offset).astype("timedelta64[s]")
        return (self.wall - offset)[chosen], self.ids[chosen]

    def step(self, usual_seconds: int | None) -> np.timedelta64:
        """The table's step. A table of only a few rows, such as corrections, takes the model's `usual_seconds`."""
        times, ids = self.reading_times()
        if usual_seconds and len(distinct_times := pd.unique(times)) <= _FEW_TIMES:
            step, gaps = np.timedelta64(usual_seconds, "s"), np.diff(np.sort(distinct_times))
            if not (gaps % step).any():
                if (gaps > step).any():
                    self.findings.note(f"The few readings were taken for {describe(pd.Timedelta(step))} ones.")
                return step
        return usual_step(times, ids)

    @property
    def stated_zone(self) -> str | None:
        """The zone that the file itself implies."""
        if self.table.timezone:
            return self.table.timezone
        if self.stamps.zone or self.stamps.offset is None:
            return self.stamps.zone or self.timed.clock
        offsets = pd.unique(self.stamps.offset)
        return offset_name(int(offsets[0]) // 60) if len(offsets) == 1 and offsets[0] else "UTC"

    def portions(self, metadata: Metadata, length: np.timedelta64) -> Iterator[TimedReadings]:
        """One portion for each clock, since a stamp with no zone is read on the clock of its series.

        `length` is how far a stamp that marks an interval's end lies after the interval's start.
        """
        clock, ending = self.settings.clock or self.timed.clock, length * self.timed.ends
        if self.stamps.offset is not None or clock or not metadata.given or not self.names:
            clocks = np.full(
                (max(len(self.names), 1), max(len(self.targets), 1)), clock or metadata.default.timezone or ""
            )
        else:
            clocks = np.array([[metadata.place(name).timezone or "" for name in row] for row in self.names])
        for zone in np.unique(clocks).tolist():
            rows = np.flatnonzero((clocks == zone).any(axis=1)[self.ids])
            columns = np.flatnonzero((clocks == zone).any(axis=0))
            load = self.load[rows][:, columns] if self.targets else self.load[rows]
            instants = self._instants(rows, load if self.targets else self.covariates[rows], zone, ending)
            is_real = ~np.isnat(instants)
            rows, names = rows[is_real], [[row[column] for column in columns] for row in self.names]
            lines = self.table.cells.index.to_numpy()[rows]
            yield TimedReadings(
                self.table,
                lines,
                instants[is_real],
                names,
                self.ids[rows],
                load[is_real],
                self.covariates[rows],
                ending,
                self.stamps.marks_start,
                zone if self.stamps.offset is None else None,
            )

    def _instants(self, rows: np.ndarray, content: np.ndarray, clock: str, ending: np.timedelta64) -> np.ndarray:
        """The start of each row's interval, in UTC if the zone is known. NaT for filler in a skipped hour."""
        stamps, wall = self.stamps.rows(rows), self.wall[rows]
        unstated = np.ones(len(rows), dtype=bool) if stamps.offset is None else np.isnan(stamps.offset)
        instants = wall - ending
        if stamps.offset is not None:
            instants -= np.nan_to_num(stamps.offset).astype("timedelta64[s]")
            self.findings.facts["Clock"] = "each stamp states its zone"
        if unstated.any() and clock:
            stamps = stamps.rows(unstated)
            local = LocalStamps(
                wall[unstated],
                self.ids[rows][unstated],
                content[unstated],
                stamps.repeat_flag,
                stamps.day if stamps.numbered else None,
            )
            instants[unstated] = to_utc(local, clock, ending, self.settings, self.findings)
            self.findings.facts["Clock"] = f"the stamps have no zone, and were read in {clock}"
            if clock == self.timed.clock and self.settings.clock is None:
                self.findings.settings["clock"] = clock
                self.findings.note(f"The stamps were read in {clock}, as the file says. If not so, set data.clock.")
        elif unstated.any() and not unstated.all():
            raise KoopcastError(
                f"Only some stamps state a zone; {self.table.where(rows[unstated][0])} has none. Set data.clock."
            )
        return instants
