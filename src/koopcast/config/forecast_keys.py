"""Checks the keys that say what to forecast: `days`, `issued` and `periods`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config.names import as_names
from koopcast.errors import KoopcastError, one_of

PERIODS = ("week", "month", "year", "all")

LONGEST_HORIZON_DAYS = 366


def checked_days(days: Any) -> list[int] | None:
    """The `days` setting as [first, last], or None if it is not set."""
    if days is None:
        return None
    ends = list(days) if isinstance(days, Sequence | np.ndarray) else [days]
    whole = all(hasattr(day, "__index__") and not isinstance(day, bool) for day in ends)
    # A longer list is accepted if its days are consecutive.
    in_order = ends and whole and (ends[0] <= ends[-1] if len(ends) <= 2 else set(np.diff(ends)) == {1})
    if not (in_order and ends[0] >= 0 and ends[-1] < LONGEST_HORIZON_DAYS):
        raise KoopcastError(
            f"days must be one day, or the first and the last, from 0 to {LONGEST_HORIZON_DAYS - 1}: as in days=1 for "
            f"tomorrow, or days=[1,7] for a week from tomorrow. It cannot be {days!r}."
        )
    return [int(ends[0]), int(ends[-1])]


def refuse_days_with_horizon(days: object, horizon_was_given: bool) -> None:
    if days is not None and horizon_was_given:
        raise KoopcastError("days takes the place of horizon, so they cannot both be set. Leave out one of them.")


def parsed_issue(issued: object) -> pd.Timestamp:
    """The time of issue. Only ISO 8601 and `now` are accepted, because other forms may confuse day and month."""
    if str(issued).casefold() == "now":
        return pd.Timestamp.now("UTC").floor("s")
    try:
        if not pd.isna(stamp := pd.to_datetime(str(issued), format="ISO8601")):
            return stamp
    except ValueError:
        pass
    raise KoopcastError(f"Cannot read issued={issued}. Write it like 2024-03-01T09:00, or as now.")


def checked_periods(periods: str | Sequence[str] | None) -> list[str] | None:
    return [one_of(period, "Each of periods", PERIODS) for period in as_names(periods)] or None
