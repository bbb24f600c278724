"""The types that all the reader's stages share: the table, the user's settings, and what the reader found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from koopcast.data.names import folded
from koopcast.errors import KoopcastError, listing, suggestion


class NoRowsError(KoopcastError):
    def __str__(self) -> str:
        return f"{self.args[0]} has no rows of data."


class BadCellsError(KoopcastError):
    """Some cells of a table cannot be read. A job sets those cells aside, and reads the rest.

    `lines` gives their line numbers, by column. A name that is not a header stands for whole rows.
    """

    def __init__(self, message: str, table: str = "", lines: Mapping[str, np.ndarray] | None = None) -> None:
        super().__init__(message)
        self.table, self.lines = table, lines or {}


WHOLE_ROWS = ""  # a key of `BadCellsError.lines`


@dataclass(frozen=True)
class Inferences:
    """The reader's optional inferences, each of which a caller can switch off.

    Code that makes one of them calls `Findings.note_inference` whenever the inference may have changed the result.
    """

    snap_stamps: bool = True  # move stamps that are slightly off onto their grid
    compare_time_columns: bool = True  # choose among time columns by their values, and not only by their headers
    count_rows_at_clock_changes: bool = True  # trust the rows' order where the stamps put a change in the wrong hour
    read_preamble: bool = True  # take the unit, the clock and "hour ending" from the lines above the header
    find_units: bool = True  # look further than a symbol such as kWh in the load's header
    tell_channels_apart: bool = True  # leave out export, gas and the like, and find a meter's tariffs
    find_unaligned_series: bool = True  # find an id column even if the series share no stamps
    join_id_spellings: bool = True  # take ids that differ only in letter case or Unicode form for one series
    detect_scripts: bool = True  # decode legacy text as Japanese, Chinese, Korean or Cyrillic, if it looks so
    screen_columns: bool = True  # leave out empty columns, temperatures, and the rows of gas or water
    split_successive_meters: bool = True  # take unlike meters that follow one another for separate series
    mend_registers: bool = True  # recognise a register that falls, and a small blip in one that rises
    spread_longer_steps: bool = True  # let an hourly reading among 15-minute readings fill its four quarters
    examine_weather: bool = True  # judge the weather's clock, running sums and column names


@dataclass(frozen=True)
class ReadSettings:
    """The `data.*` settings. The reader detects the value of any that is empty."""

    time: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    series: str | None = None
    timezone: str | None = None
    clock: str | None = None
    stamp: str | None = None
    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    resample: str | None = None
    unit: str | None = None
    measure: str | None = None
    weather_clock: str | None = None
    weather_station: str | None = None
    inferences: Inferences = Inferences()
    # The `usual_*` fields describe the data that a model was fitted on. They settle what a later table leaves open.
    usual_step: int | None = None  # in seconds; for a table with too few rows to show its step
    usual_unit: str | None = None  # for a table that states no unit
    usual_measure: str | None = None  # for a table that states no measure, or is too short to show a register
    usual_series: frozenset[str] = frozenset()  # these stay series, whatever their values look like now
    usual_channels: dict[str, str] = field(default_factory=dict)  # the load that each channel joined; "" if left out
    usual_dates: str | None = None  # the order of day, month and year, for dates that could be read either way
    usual_ends: str | None = None  # the words of the time headers, if the stamps were found to mark intervals' ends
    usual_resample: str | None = None  # the model's step, once its data has become finer than that
    usual_weather_clock: str | None = None  # for weather whose stamps state no zone, and are too few to show one
    usual_weather_station: str | None = None  # the header of the weather's station column


@dataclass
class Findings:
    """What the reader finds out. Every stage adds to it."""

    facts: dict[str, str] = field(default_factory=dict)  # by label, for `koopcast inspect` to print
    notes: list[str] = field(default_factory=list)  # assumptions, which every command shows
    settings: dict[str, str | list[str]] = field(default_factory=dict)  # `data.*` values that state what was detected
    habits: dict[str, str] = field(default_factory=dict)  # settings to remember, since a short table cannot show them
    duplicates: int = 0  # the number of readings that appeared again, unchanged
    channels: dict[str, str] = field(default_factory=dict)  # becomes `ReadSettings.usual_channels` for later tables
    guessed_encoding: str = ""  # the note that says so, which an error repeats if it quotes names that may be garbled
    has_inferences: bool = False  # see `note_inference`
    has_empty_load: bool = False  # a column that is named like a load is empty, so the others may be no load
    has_unused_columns: bool = False  # such a column may hold the series' ids, which only a model's names can show

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_inference(self, note: str | None = None) -> None:
        """Records that an inference may have changed the result, so that it is not just the cells as they stand."""
        self.has_inferences = True
        if note:
            self.note(note)


@dataclass
class Table:
    """Cells under text headers. The index holds each row's line number, for messages."""

    name: str
    cells: pd.DataFrame
    separator: str | None = None  # of delimited text
    revisable: bool = True  # whether a later table may replace this table's readings
    means_end_at_stamps: bool = False  # whether means, such as irradiance, are stamped at their interval's end
    preamble: tuple[tuple[str, ...], ...] = ()  # the rows above the header
    breaks: tuple[int, ...] = ()  # the lines of any titles and repeated headers among the rows of data
    # Only a standard format, such as NEM12, states the following.
    load_column: str | None = None
    units: dict[str, str] = field(default_factory=dict)  # by header
    timezone: str | None = None  # where the load is

    def column(self, name: object, key: str) -> str:
        """The header that matches `name`, whatever its case and spacing. `key` is the setting to name in an error."""
        if str(name) in self.cells:
            return str(name)
        found = [header for header in self.cells if folded(header) == folded(str(name))]
        if len(found) != 1:
            raise KoopcastError(
                f"{key}: {self.name} has no column {str(name)!r}.{suggestion(str(name), self.cells)} "
                f"Its columns are {listing(self.cells, 20)}."
            )
        return found[0]

    def optional_column(self, name: str) -> str | None:
        """As `column`, but None if there is none."""
        return next((header for header in self.cells if folded(header) == folded(name)), None)

    def bad_cells(self, message: str, headers: Sequence[str], is_bad: np.ndarray) -> BadCellsError:
        """The error for the cells where `is_bad` [column of `headers`, row] is true."""
        lines = {
            name: self.cells.index.to_numpy()[rows] for name, rows in zip(headers, is_bad, strict=True) if rows.any()
        }
        return BadCellsError(message, self.name, lines)

    def where(self, position: int) -> str:
        """Names the row at this position, for a message."""
        return f"row {self.cells.index[position]} of {self.name}"
