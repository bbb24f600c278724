"""Gathers rows of covariates into `Record`s: what was observed, and each forecast as it was issued."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data import limits
from koopcast.data.steps import Steps
from koopcast.data.timed_values import TimedValues
from koopcast.data.weather_records import NO_VALUES, UNDATED, Issue, Record

_MOST_FORECAST_VALUES = 500_000_000


class Rows(NamedTuple):
    """The rows of one station, issue and member."""

    station: str
    issued: float  # NaN for observations
    member: str
    readings: dict[str, TimedValues]  # by variable
    codes: dict[str, TimedValues]  # by variable: values such as -9999, which stand for a missing value


def records_of(all_rows: Sequence[Rows], grid: Steps) -> dict[tuple[str, str], Record]:
    """A record for each station and variable. A later table's values replace an earlier table's.

    `grid` is any stretch of the load's steps.
    """
    _check_forecast_size(all_rows, grid.length)
    observed: dict[tuple[str, str], TimedValues] = {}
    forecasts: dict[tuple[str, str], dict[float, dict[str, TimedValues]]] = {}
    for station, issued, member, by_variable, _ in all_rows:
        for key, readings in (((station, name), values) for name, values in by_variable.items() if len(values.values)):
            by_issue = forecasts.setdefault(key, {})
            if math.isnan(issued) and not member:
                observed[key] = readings.over(observed.get(key, NO_VALUES))
            else:
                members = by_issue.setdefault(UNDATED if math.isnan(issued) else issued, {})
                members[member] = readings.over(members.get(member, NO_VALUES))
    return {
        key: Record(
            observed.get(key, NO_VALUES), tuple(_issue(time, [*issues[time].values()], grid) for time in sorted(issues))
        )
        for key, issues in forecasts.items()
    }


def codes_of(all_rows: Sequence[Rows]) -> dict[tuple[str, str], np.ndarray]:
    """The codes for missing values, in the form of `WeatherRecords.codes`."""
    found: dict[tuple[str, str], list[np.ndarray]] = {}
    for rows in all_rows:
        issued = UNDATED if rows.member and math.isnan(rows.issued) else rows.issued
        for name, (times, _, values) in rows.codes.items():
            code_rows = np.column_stack([times, np.full(len(times), issued), values])
            found.setdefault((rows.station, name), []).append(code_rows)
    return {key: np.concatenate(parts) for key, parts in found.items()}


def _issue(issued: float, members: list[TimedValues], grid: Steps) -> Issue:
    """One forecast, with its members laid on the load's steps."""
    first = grid.first + grid.length * int((min(member.starts[0] for member in members) - grid.first) // grid.length)
    stop = max(member.reach for member in members)
    steps = Steps(first, grid.length, Steps(first, grid.length, 0).row(stop))
    limits.check_size("A weather forecast", steps.size * len(members), limits.MOST_STEPS, "values")
    values = np.array([member.on(steps) for member in members], dtype=np.float32)
    if len(members) > 1 and np.isnan(values).any():
        # A member that ends early is continued with the mean of the other members.
        values = np.where(np.isnan(values), pd.DataFrame(values).mean().to_numpy(np.float32), values)
    return Issue(issued, first, values)


def _check_forecast_size(all_rows: Sequence[Rows], step: int) -> None:
    """An issue takes memory for every step from its members' first time to their last, however few rows it has."""
    spans: dict[tuple[str, str, str], list[tuple[int, int]]] = {}
    for rows in all_rows:
        if not rows.member and np.isnan(rows.issued):
            continue
        for variable, readings in rows.readings.items():
            if len(readings.values):
                issue = rows.station, variable, str(rows.issued)
                spans.setdefault(issue, []).append((readings.starts[0], readings.ends[-1]))
    values = sum(len(member_spans) * (int(np.ptp(member_spans)) // step + 1) for member_spans in spans.values())
    fix = "Check their dates, or keep fewer issues or members."
    limits.check_size("The weather's forecasts", values, _MOST_FORECAST_VALUES, "values on the load's steps", fix)
