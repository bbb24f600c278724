"""Weather that the checks have set aside, and the words that name it. Times are in seconds from 1970."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data.gaps import SHORT_GAP_HOURS
from koopcast.data.load_data import LoadData
from koopcast.errors import listing
from koopcast.weather.checks.faults import Fault

_MOST_NAMED = 5  # further spells share one warning
_REASONS = {
    Fault.IMPOSSIBLE: "is not physically possible",
    Fault.STUCK: "is stuck",
    Fault.UNUSUAL: "is far outside the site's history for that time",
    Fault.JUMP: "comes with a faster change than the site's weather makes",
    Fault.CODE: "is a code for a missing value",
}


class SetAside(NamedTuple):
    """A spell of bad values of one variable: in a station's observations, in one issue, or in a column of the load."""

    first: int  # the times of the first and the last bad value, in seconds from 1970
    last: int
    value: float  # the first value that has the spell's most serious fault
    fault: Fault
    variable: str = ""
    series: tuple[str, ...] = ()  # the series that use this weather
    station: str | None = None  # None for a column of the load's own table
    issued: float = math.nan  # NaN unless it is part of an issue
    members: int = 0  # how many of an ensemble's members are bad
    is_superseded: bool = False  # later issues cover the whole spell

    @property
    def identity(self) -> tuple[object, ...]:
        """A key that is equal when the same spell is found again."""
        return self.variable, self.station, self.first, self.last, None if math.isnan(self.issued) else self.issued

    def described(self, load: LoadData) -> str:
        """The spell in words: its source, its times on the local clock, and its fault."""
        place = load.places[load.positions(self.series[:1])[0] if self.series else 0]

        def label(seconds: float) -> str:
            return str(place.iso(pd.DatetimeIndex([pd.Timestamp(int(seconds), unit="s", tz=load.start.tz)]))[0])

        source = repr(self.variable)
        if self.station:
            source += f" at station {self.station!r}"
        elif self.station is None and len(self.series) < len(load.series):
            source += f" of {listing(self.series, 3)}"
        if math.isfinite(self.issued):
            members = f"{self.members} member(s) of " if self.members else ""
            source += f" in {members}the issue of {label(self.issued)}"
        when = f"at {label(self.first)}"
        if self.last > self.first:
            when = f"from {label(self.first)} to {label(self.last)}"
        return f"{source} {when}, where {self.value:.6g} {_REASONS[self.fault]}"


def spells(times: np.ndarray, values: np.ndarray, faults: np.ndarray) -> list[SetAside]:
    """Groups the bad values into spells. Values that are at most `SHORT_GAP_HOURS` apart are in one spell."""
    bad = np.flatnonzero(faults)
    if not len(bad):
        return []
    bad = bad[np.argsort(times[bad], kind="stable")]
    found = []
    for spell in np.split(bad, np.flatnonzero(np.diff(times[bad]) > SHORT_GAP_HOURS * 3600) + 1):
        gravest = spell[faults[spell].argmin()]
        found.append(SetAside(int(times[spell[0]]), int(times[spell[-1]]), values[gravest], Fault(faults[gravest])))
    return found


def warnings_of(found: Sequence[SetAside], load: LoadData, consequence: str) -> list[str]:
    """A warning for each of the latest spells, so that a backtest which meets a spell again repeats the same words."""
    latest = sorted(found, key=lambda spell: -spell.last)
    warnings = [f"Weather is set aside: {spell.described(load)}. {consequence}" for spell in latest[:_MOST_NAMED]]
    if rest := latest[_MOST_NAMED:]:
        warnings.append(
            f"{len(rest):,} more spell(s) of weather are set aside. The earliest is {rest[-1].described(load)}. "
            "koopcast inspect lists the spells in a file."
        )
    return warnings


def reasons_of(found: Sequence[SetAside], load: LoadData) -> dict[str, str]:
    """By series, for `status.csv`: the latest spell of each variable."""
    by_series: dict[str, dict[str, str]] = {}
    for spell in sorted(found, key=lambda spell: spell.last):
        text = spell.described(load)
        for name in spell.series:
            by_series.setdefault(name, {})[spell.variable] = text
    return {name: "weather is set aside: " + "; ".join(by_variable.values()) for name, by_variable in by_series.items()}
