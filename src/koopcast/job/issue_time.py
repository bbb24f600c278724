"""A run's time of issue."""

import pandas as pd

from koopcast.config.durations import DAY, describe
from koopcast.data.forecast_request import issue_instant
from koopcast.data.history_length import SILENT_DAYS
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, warn
from koopcast.job.store.files import times_of
from koopcast.job.store.store import Store

_CLOCK_ERROR = pd.Timedelta("1h")  # the most by which the clock of whoever gives `issued` may be ahead
_LIVE = "live.json"  # the store has this file once a run has gone by the clock


def time_of_issue(issued: str | None, store: Store, load: LoadData) -> pd.Timestamp:
    """`issued`, or else now. `load` has the newest readings.

    If the readings are over 14 days old, the run counts as a trial, and is issued where the readings end. After a job
    has run at the current time, it always uses the current time. Otherwise a dead feed would go unnoticed.
    """
    record, has_run_live = store.record, store.read_state(_LIVE, bool)
    now, end = pd.Timestamp.now("UTC").floor("s"), load.instant(load.known_steps)
    age = now.tz_localize(None) - end.tz_localize(None)
    if issued is None and age > SILENT_DAYS * DAY and not has_run_live:
        warn(
            f"The readings are {describe(age.floor('D'))} old, so the forecast is issued where they end. Set "
            "issued=now to go by the clock."
        )
        issue = end
    elif issued is None and end.tz is None:
        raise KoopcastError("A job goes by the clock, so it needs to know the readings' zone. Set data.timezone.")
    else:
        issue = issue_instant(issued or "now", load).floor("s")
    seconds, newest = int(issue.timestamp()), record.newest()
    # Refuse a future time of issue, since every run before that time would then be refused. The exception is a
    # simulation, whose readings also lie in the future.
    most_ahead = DAY if end.tz is None else _CLOCK_ERROR
    if seconds > (now + most_ahead).timestamp() and (age > -most_ahead or issue - end > SILENT_DAYS * DAY):
        raise KoopcastError(f"issued={issued} lies in the future. Check its date. For later days, set days or horizon.")
    if newest is not None and seconds < newest and not record.has(seconds):
        last = load.places[0].iso(times_of([newest], end.tz is not None))[0]
        raise KoopcastError(
            f"This job has already issued a later forecast, at {last}, and its model has seen later readings. Give a "
            "later time in issued, or use koopcast backtest for the past."
        )
    return issue


def state_of_the_clock(issue: pd.Timestamp) -> dict[str, bool]:
    """The file to add to the store, if this run goes by the clock."""
    return {_LIVE: True} if abs(pd.Timestamp.now("UTC").timestamp() - issue.timestamp()) < DAY.total_seconds() else {}
