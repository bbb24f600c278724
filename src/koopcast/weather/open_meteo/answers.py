"""Turns Open-Meteo's answers into tables with a row for each time, station, member and issue."""

import re
from typing import Any

import pandas as pd

from koopcast.config.durations import DAY

OFFSET = "utc_offset_seconds"
_BLOCKS = ("minutely_15", "hourly")  # the first that the file has is read
_MEMBER = re.compile(r"_member(\d+)(?= \(|$)")
_EARLIER_RUN = re.compile(r"_previous_day(\d)(?= \(|$)")
_PUBLISHED_AFTER = pd.Timedelta("6h")  # a model's run takes some hours to come out


def from_json(answer: Any) -> pd.DataFrame:
    """The long table of one JSON answer. If the answer has several locations, they become numbered stations."""
    frames = []
    locations = answer if isinstance(answer, list) else [answer]
    for number, location in enumerate(locations):
        block = next((block for block in _BLOCKS if block in location), "hourly")
        units = {name: unit for name, unit in location.get(f"{block}_units", {}).items() if unit and name != "time"}
        frame = pd.DataFrame(location[block]).rename(columns={name: f"{name} ({unit})" for name, unit in units.items()})
        frame["time"] = utc_instants(frame["time"], location[OFFSET])
        frames.append(frame.assign(station=str(number)) if len(locations) > 1 else frame)
    return as_long_table(pd.concat(frames, ignore_index=True))


def utc_instants(stamps: pd.Series, offset: Any) -> pd.Series:
    """The stamps in UTC. They are either Unix times, or local ISO text that is `offset` seconds ahead of UTC."""
    if pd.api.types.is_numeric_dtype(stamps):
        return pd.to_datetime(stamps, unit="s", utc=True)
    return pd.to_datetime(stamps, format="ISO8601", utc=True) - pd.to_timedelta(offset, unit="s")


def as_long_table(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with the columns of ensemble members and of earlier runs turned into rows."""
    keys = [name for name in ("time", "station") if name in frame]

    def numbered(pattern: re.Pattern[str]) -> dict[int, pd.DataFrame]:
        """The columns that match `pattern`, as one table for each number that their names hold."""
        found: dict[int, dict[str, str]] = {}
        for name in frame:
            if match := pattern.search(name):
                found.setdefault(int(match[1]), {})[name] = pattern.sub("", name)
        return {number: frame[[*keys, *names]].rename(columns=names) for number, names in sorted(found.items())}

    plain = frame[[name for name in frame if not (_MEMBER.search(name) or _EARLIER_RUN.search(name))]]
    if members := numbered(_MEMBER):
        return pd.concat([table.assign(member=number) for number, table in ({0: plain} | members).items()])
    # Each value joins the issue of the first midnight by which it had been published.
    runs = [
        run.assign(issued=(run["time"] - days * DAY + _PUBLISHED_AFTER).dt.ceil("D"))
        for days, run in numbered(_EARLIER_RUN).items()
    ]
    return pd.concat([plain, *(run[run["time"] >= run["issued"]] for run in runs)])
