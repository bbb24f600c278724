"""Limits on the size of weather, which is laid out on the load's steps for each station, issue and member."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from koopcast.data.limits import check_size

if TYPE_CHECKING:
    from koopcast.reading.weather_tables import Rows

MOST_STATIONS = 20_000  # one for each series that one process is meant for
MOST_MEMBERS = 1000  # the largest public ensembles have about 100
MOST_FORECASTS = 2_000_000  # ten years of daily issues, for 50 members at 10 stations
MOST_FORECAST_VALUES = 500_000_000


def check_weather_labels(name: str, stations: Sequence[str], members: Sequence[str], group: np.ndarray) -> None:
    """`group` numbers each row's station, issue and member together."""
    check_size(name, len(stations), MOST_STATIONS, "stations", "Keep only the stations near the load.")
    check_size(name, len(members), MOST_MEMBERS, "members", "Keep only the first 48, which are all that are used.")
    fix = "Keep fewer issues: one or two a day is enough."
    check_size(name, int(group.max(initial=0)) + 1, MOST_FORECASTS, "forecasts (stations, issues and members)", fix)


def check_forecast_values(all_rows: Sequence["Rows"], step: int) -> None:
    """Each issue is held from its members' first time to their last, however few rows it has."""
    spans: dict[tuple[str, str, str], list[tuple[int, int]]] = {}
    for rows in all_rows:
        for variable, one in rows.readings.items() if rows.member or not np.isnan(rows.issued) else ():
            if len(one.values):
                spans.setdefault((rows.station, variable, str(rows.issued)), []).append((one.starts[0], one.ends[-1]))
    values = sum(len(own) * (int(np.ptp(own)) // step + 1) for own in spans.values())
    fix = "Check their dates, or keep fewer issues or members."
    check_size("The weather's forecasts", values, MOST_FORECAST_VALUES, "values on the load's steps", fix)
