"""The origins of a backtest that follows a daily routine: each forecast is issued at the same local time."""

import re
from datetime import time

import pandas as pd

from koopcast.config import Config, durations
from koopcast.config.durations import DAY, describe
from koopcast.data.forecast_request import STALE_DAYS, ForecastRequest, ForecastWindow, readings_end
from koopcast.data.history_length import SHORTEST_HISTORY
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place, earliest_zone
from koopcast.errors import KoopcastError, whole_number

_MAX_DEFAULT_DAYS = 365  # with no `start` or `origins`, a backtest covers at most a year


def is_routine(config: Config) -> bool:
    plan = config["backtest"]
    return any(value is not None for value in (config["days"], plan.get("issue_time"), plan.get("delay")))


def planned_issues(config: Config, load: LoadData) -> list[ForecastWindow]:
    """A forecast window for each day, or for each `stride`. Every window lies within the data."""
    plan, request = config["backtest"], ForecastRequest.of(config, load.step)
    time_of_day, delay, stride = (
        _issue_time(plan["issue_time"]),
        _delay(plan["delay"], load),
        _stride_in_days(plan, load),
    )
    count = None if plan["origins"] is None else whole_number(plan["origins"], "backtest.origins")
    clock = earliest_zone(load.places, load.start.tz_localize(None))
    days_ahead = request.days[0] if request.days else 0

    def issued_for(day: pd.Timestamp) -> ForecastWindow:
        """The window whose first forecast day is `day`."""
        issue = clock.instant(day - days_ahead * DAY + time_of_day)
        cutoff = (issue - delay - load.start) // load.step
        end_of_readings = readings_end(load, issue - delay)
        # Like a live forecast, this one starts where the readings end, unless they are too old for the model's horizon.
        is_recent = request.days and issue - load.instant(end_of_readings) < STALE_DAYS * DAY
        return request.at(load, end_of_readings if is_recent else cutoff, issue)

    def is_possible(window: ForecastWindow) -> bool:
        has_history = (window.origin - load.first_known) * load.step >= SHORTEST_HISTORY
        return has_history and window.origin + window.horizon <= load.known_steps

    ends = clock.wall_clock(pd.DatetimeIndex([load.start, load.instant(load.known_steps)])).normalize()
    days = pd.date_range(ends[0], ends[1], freq="D")
    first = next((day for day in days if is_possible(issued_for(day))), None)
    last = next((day for day in days[::-1] if is_possible(issued_for(day))), None)
    if first is None or last is None:
        raise KoopcastError(
            f"Too little history: a backtest needs {describe(SHORTEST_HISTORY)} to fit on, then the delay and the days "
            f"to forecast, and the data spans {describe(load.known_steps * load.step)}. Give more data."
        )
    if plan["start"] is None:
        # By default, a backtest keeps two thirds of the data to fit on.
        default_count = max(min(len(days) // 3, _MAX_DEFAULT_DAYS) // stride, 1)
        chosen = pd.date_range(first, last)[::-stride][: count or default_count][::-1]
    else:
        if not first <= (start := _first_day(plan["start"], clock)) <= last:
            raise KoopcastError(
                f"backtest.start={plan['start']} leaves too little history before its issue, or no whole day after "
                f"it. Choose from {first:%Y-%m-%d} to {last:%Y-%m-%d}."
            )
        chosen = pd.date_range(start, last)[::stride][:count]
    if len(chosen) < (count or 1):
        raise KoopcastError(
            f"The data has room for {len(chosen)} origins, not {count}. "
            "Use fewer backtest.origins or a shorter backtest.stride."
        )
    return [issued_for(day) for day in chosen]


def _issue_time(given: object) -> pd.Timedelta:
    """`backtest.issue_time`, as the time since midnight."""
    if given is None:
        return pd.Timedelta(0)
    text = f"{given:%H:%M}" if isinstance(given, time) else str(given)
    if not (match := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", text)):
        raise KoopcastError(
            f"backtest.issue_time must be a time of day like 09:00, not {given!r}. In a YAML file, put it in quotes."
        )
    return pd.Timedelta(hours=int(match[1]), minutes=int(match[2]))


def _delay(given: durations.Duration | None, load: LoadData) -> pd.Timedelta:
    if not given or re.fullmatch(r"0+\s*(min|[mhdw])?", str(given)):
        return pd.Timedelta(0)
    parsed = durations.parse(given, "backtest.delay")
    steps = parsed if isinstance(parsed, int) else parsed / load.step.to_pytimedelta()
    if steps > load.known_steps:
        raise KoopcastError(f"backtest.delay={given} is longer than the data. Use a shorter one.")
    return parsed * load.step if isinstance(parsed, int) else pd.Timedelta(parsed)


def _stride_in_days(plan: Config, load: LoadData) -> int:
    if plan["stride"] is None:
        return 1
    is_duration = plan["stride"] not in ("spread", "month_end")
    steps = durations.to_steps(plan["stride"], load.step, "backtest.stride") if is_duration else 0
    days, extra_steps = divmod(steps, load.day)
    if extra_steps or not is_duration:
        raise KoopcastError(
            f"A daily routine is issued at one time of day, so backtest.stride must be whole days, like 7d, not "
            f"{plan['stride']}."
        )
    return min(days, load.known_steps)


def _first_day(start: object, clock: Place) -> pd.Timestamp:
    """The local day that `backtest.start` falls on."""
    try:
        stamp = pd.DatetimeIndex([str(start)])
        return clock.wall_clock(stamp)[0].normalize()
    except (ValueError, TypeError, AttributeError) as error:
        raise KoopcastError(f"Cannot use backtest.start={start}: {error}.") from None
