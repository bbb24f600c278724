"""Which origins a backtest uses."""

from datetime import timedelta

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.config.durations import DAY, describe, to_steps
from koopcast.data.forecast_request import ForecastRequest, ForecastWindow
from koopcast.data.history_length import SHORTEST_HISTORY
from koopcast.data.load_data import LoadData
from koopcast.data.places import commonest_zone
from koopcast.errors import KoopcastError, whole_number
from koopcast.evaluation.routine import is_routine, planned_issues
from koopcast.weather.need import WeatherNeed

_DEFAULT_ORIGINS = 12
_ORIGIN_SHIFT = pd.Timedelta("5h")  # the default stride is the horizon plus this, so that the origin's hour rotates


def planned_forecasts(config: Config, load: LoadData, rows: np.ndarray | None = None) -> list[ForecastWindow]:
    """A backtest's windows. Their origins are the given `rows` of `load`, or else those that the config plans."""
    if rows is None and is_routine(config):
        return planned_issues(config, load)
    request = ForecastRequest.of(config, load.step)
    origins = planned_origins(config, load) if rows is None else rows
    return [request.at(load, origin) for origin in origins.tolist()]


def backtest_need(config: Config, load: LoadData) -> WeatherNeed:
    """The weather that a backtest's forecasts will use."""
    windows = planned_forecasts(config, load)
    horizon = max(window.horizon for window in windows) * load.step
    return WeatherNeed.of(windows[0].issue, windows[-1].issue, horizon)._replace(is_for_scoring=True)


def between_refits(config: Config, load: LoadData, windows: list[ForecastWindow]) -> list[list[ForecastWindow]] | None:
    """The windows, in a group for each fit. None if one fit serves them all."""
    if isinstance(refit := config["backtest"]["refit"], bool):
        return [[window] for window in windows] if refit else None
    if not isinstance(refit, timedelta) and not str(refit)[:1].isdigit():
        raise KoopcastError(f"backtest.refit must be true or false, or a duration like 7d, not {refit!r}.")
    period = min(to_steps(refit, load.step, "backtest.refit"), load.known_steps) * load.step
    # A daily routine keeps local time, so a period is an hour short when the clocks go forward.
    period -= pd.Timedelta(hours=int(is_routine(config)))
    groups = [[windows[0]]]
    for window in windows[1:]:
        if window.issue - groups[-1][0].issue >= period:
            groups.append([])
        groups[-1].append(window)
    return groups


def planned_origins(config: Config, load: LoadData) -> np.ndarray:
    """The origins, as rows of `load`. Each has a whole horizon of data after it.

    Besides a duration, `stride` may be "spread", for origins spread evenly to the data's end, or "month_end",
    for the last horizon of each local month. Both start, by default, as soon as there is a full `history`.
    """
    start, stride, count = (config["backtest"][key] for key in ("start", "stride", "origins"))
    horizon = to_steps(config["horizon"], load.step, "horizon")
    if count is not None:
        count = whole_number(count, "backtest.origins")
    earliest, latest = int(SHORTEST_HISTORY // load.step), load.known_steps - horizon
    if latest < earliest:
        raise KoopcastError(
            f"Too little history: a backtest needs {describe(SHORTEST_HISTORY)} to fit on and a horizon after "
            f"that, and the data spans {round(load.known_steps * load.step / DAY, 1):g}d. "
            "Give more data, or shorten the horizon."
        )
    first = None if start is None else load.row(start, "backtest.start")
    if first is not None and not earliest <= first <= latest:
        raise KoopcastError(
            f"backtest.start={start} leaves too little history before it, or no whole horizon after it. "
            f"Choose from {load.label(earliest)} to {load.label(latest)}."
        )
    if stride in ("spread", "month_end"):
        history = (
            load.known_steps // 3 if config["history"] is None else to_steps(config["history"], load.step, "history")
        )
        first = first or int(np.clip(history, earliest, latest))
        if stride == "spread":
            rows = np.unique(np.linspace(first, latest, count or _DEFAULT_ORIGINS).astype(int))
        else:
            local = commonest_zone(load.places).local(load.rows(0, load.known_steps + 1).timestamps)
            month_ends = np.flatnonzero(np.diff(local.month)) + 1
            rows = month_ends[month_ends - horizon >= first] - horizon
    else:
        if stride is None:
            gap = horizon + int(_ORIGIN_SHIFT // load.step)
        else:
            gap = to_steps(stride, load.step, "backtest.stride")
        rows = np.arange(first, latest + 1, gap) if first else np.arange(latest, earliest - 1, -gap)[::-1]
        if first is None:
            # By default, a backtest keeps two thirds of the data to fit on.
            in_last_third = (rows >= 2 * load.known_steps // 3).sum()
            default_count = int(np.clip(in_last_third, 1, _DEFAULT_ORIGINS))
            rows = rows[-(count or default_count) :]
    if len(rows) < (count or 1):
        raise KoopcastError(
            f"The data has room for {len(rows)} origins, not {count or 1}. "
            "Use fewer backtest.origins or a shorter backtest.stride."
        )
    return rows[:count]
