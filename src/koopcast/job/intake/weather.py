"""Gives a job's new weather its time of issue, and joins it to the weather that the job holds."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.config.durations import DAY
from koopcast.data.steps import Steps
from koopcast.data.weather_records import Issue, Record, WeatherRecords
from koopcast.errors import KoopcastError
from koopcast.weather.new_weather import joined_weather

_SAME_DAY_SECONDS = 20 * 3600  # daily runs are always further apart than this
_LONGEST_INTAKE_SECONDS = 3600  # a forecast that is fetched this soon after a live run began counts as known to it


def as_known_at(
    new: WeatherRecords, held: WeatherRecords | None, issue: pd.Timestamp, reach: pd.Timedelta
) -> WeatherRecords:
    """What `new` says that was known at `issue`, with a time of issue for each of its forecasts.

    A forecast with no time of issue counts as issued now, unless it repeats the last one that is `held`.
    """
    now, clock = int(issue.timestamp()), pd.Timestamp.now("UTC").timestamp()
    known_until = max(now, clock) if clock - now < _LONGEST_INTAKE_SECONDS else now
    # Weather with no `issued` column is put on the load's steps. It is cut at a midnight, so that two runs on one day
    # keep the same span, and can tell that the file has not changed.
    this_step, stop = now - now % new.step, int((issue + reach).ceil("D").timestamp())
    dated, records = new.dated(this_step), {}
    for key, (observed, issues) in dated.records.items():
        own_times = {one.issued for one in new.records[key].issues}
        known = {
            min(one.issued, now): one._replace(issued=min(one.issued, now))
            if one.issued in own_times
            else _cut(one, stop, new.step)
            for one in issues
            if one.issued <= known_until
        }
        last = _last_issue(held, new, key)
        # In a live run, unchanged weather is the old forecast. In a replay of the past, one file may serve every day.
        # There it is the old forecast only within the same day.
        may_repeat = last is not None and (clock - now < DAY.total_seconds() or now - last.issued < _SAME_DAY_SECONDS)
        if last and may_repeat and this_step in known.keys() - own_times and _repeats(new, key, last, this_step, stop):
            del known[this_step]
            if _repeats(new, key, last, int(last.issued), this_step):  # its recent past is that old forecast too
                observed = observed.before(last.issued)
        records[key] = Record(observed.before(now), tuple(known.values()))
    return replace(dated, records=records)


def has_later_weather(new: WeatherRecords, issue: pd.Timestamp) -> bool:
    """Whether a later run would find more in the same tables."""
    now = issue.timestamp()
    if not new.is_as_issued:
        return pd.Timestamp.now("UTC").timestamp() - now >= DAY.total_seconds()
    return any(
        (observed.starts[-1:] >= now).any() or any(now < one.issued < math.inf for one in issues)
        for observed, issues in new.records.values()
    )


def issued_since(weather: WeatherRecords, since: pd.Timestamp | None) -> WeatherRecords:
    """Drops the forecasts that were issued before `since`, of which a database has given only the later rows."""
    time = -math.inf if since is None else since.timestamp()
    records = {
        key: record._replace(issues=tuple(one for one in record.issues if one.issued >= time))
        for key, record in weather.records.items()
    }
    return replace(weather, records=records)


def first_time(weather: WeatherRecords) -> int | None:
    """The earliest time at which anything is observed or issued; None if nothing is."""
    records = weather.records.values()
    times = [
        time for one in records for time in (*one.observed.starts[:1], *(issue.issued for issue in one.issues[:1]))
    ]
    return int(min(times)) if times else None


def joined_records(held: WeatherRecords | None, new: WeatherRecords) -> tuple[WeatherRecords, list[KoopcastError]]:
    """`new` over `held`, except each station's variable that is in another unit; and the error for each of those."""
    if held is None:
        return new, []
    new = replace(new, named=held.named | new.named)
    try:
        return joined_weather(held, new), []
    except KoopcastError:
        if len(new.records) == 1 or (len(new.stations) > 1 and set(new.stations).isdisjoint(held.stations)):
            raise
    good, errors = {}, []
    for (station, name), record in new.records.items():
        try:
            if len(new.stations) == 1 or station in held.stations:
                joined_weather(held, replace(new, records={(station, name): record}))
            good[station, name] = record
        except KoopcastError as error:
            errors.append(error)
    if not good:
        raise errors[0]
    return replace(new, records=good, units=new.units | held.units).over(held), errors


def _cut(issue: Issue, stop: int, step: int) -> Issue:
    return issue._replace(members=issue.members[:, : max((stop - issue.first) // step, 1)])


def _last_issue(held: WeatherRecords | None, new: WeatherRecords, key: tuple[str, str]) -> Issue | None:
    if held is None:
        return None
    station = held.stations[0] if len(held.stations) == len(new.stations) == 1 else key[0]
    return next(reversed(held.records.get((station, key[1]), Record()).issues), None)


def _repeats(new: WeatherRecords, key: tuple[str, str], last: Issue, first: int, stop: int) -> bool:
    """Whether `last` already has each value that `new` gives between two times."""
    steps = Steps(first, new.step, max((stop - first) // new.step, 0))
    values = new.best_known(((key[0], 1.0),), key[1], steps, math.inf)
    is_given = ~np.isnan(values)
    return bool(np.allclose(values[is_given], last.on(steps).mean(axis=0)[is_given], atol=1e-4))
