"""A table on its way to becoming load, what the user said of it, and what the reader found."""

from dataclasses import dataclass, field

import pandas as pd

from koopcast.data.names import folded
from koopcast.errors import KoopcastError, listing, suggestion


class NoRowsError(KoopcastError):
    def __str__(self) -> str:
        return f"{self.args[0]} has no rows of data."


@dataclass(frozen=True)
class ReadSettings:
    """The `data.*` settings. Empty ones are left to be detected."""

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
    literal: bool = False  # the reading that a format-1 model learned from: see `former.py`
    usual_step: int | None = None  # the fit's, in seconds, for a table with too few rows to show one
    usual_unit: str | None = None  # the fit's, for a table that states none
    usual_measure: str | None = None  # likewise, and for one that is too short to show a register
    usual_series: frozenset[str] = frozenset()  # the fit's, which stay series whatever their values are now
    usual_channels: dict[str, str] = field(default_factory=dict)  # the load that each was part of; "" for none
    usual_dates: str | None = None  # the order in the fit's data, for dates that leave it open
    usual_ends: str | None = None  # the fit's time headers, if its stamps were found to mark ends


@dataclass
class Findings:
    facts: dict[str, str] = field(default_factory=dict)  # for `inspect`
    notes: list[str] = field(default_factory=list)  # assumptions, which every command shows
    settings: dict[str, str | list[str]] = field(default_factory=dict)  # these would pin the reading
    habits: dict[str, str] = field(
        default_factory=dict
    )  # `ReadSettings` for later tables that are too short to show them
    duplicates: int = 0  # readings that appeared again, unchanged
    channels: dict[str, str] = field(default_factory=dict)  # `ReadSettings.usual_channels`, for later tables
    is_literal: bool = True  # whether a `literal` reading would surely be the same
    has_unused_columns: bool = False  # one of them may name the series, which only a model can tell

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def interpret(self, text: str) -> None:
        """Notes a step that a `literal` reading leaves out."""
        self.is_literal = False
        self.note(text)


@dataclass
class Table:
    """Cells under text headers. The index holds each row's line number, for messages."""

    name: str
    cells: pd.DataFrame
    separator: str | None = None
    revisable: bool = True  # whether a later table may replace its readings
    means_end_at_stamps: bool = False  # its means over an interval, such as of irradiance, are stamped with its end
    preamble: tuple[tuple[str, ...], ...] = ()  # the rows above the header
    # What a standard format states.
    load_column: str | None = None
    units: dict[str, str] = field(default_factory=dict)  # by header
    timezone: str | None = None  # where the load is

    def column(self, wanted: object, key: str) -> str:
        """The header that `wanted` means, whatever its case and spacing."""
        if str(wanted) in self.cells:
            return str(wanted)
        found = [header for header in self.cells if folded(header) == folded(str(wanted))]
        if len(found) != 1:
            raise KoopcastError(
                f"{key}: {self.name} has no column {str(wanted)!r}.{suggestion(str(wanted), self.cells)} "
                f"Its columns are {listing(self.cells, 20)}."
            )
        return found[0]

    def where(self, position: int) -> str:
        return f"row {self.cells.index[position]} of {self.name}"
