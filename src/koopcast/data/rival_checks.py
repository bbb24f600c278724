"""Chooses the rival's values that a model may use: those that were issued in time, and are neither stale nor wild."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data.load_data import LoadData
from koopcast.data.rival import between, issues_of, local_days

_DAY = 86400
_COMPARED_DAYS = 56  # the rival is judged by the load's range in this many last days
_WILD_MARGIN = 0.75  # a value is wild if it lies outside that range by this share of it
_LEAST_SHARE = 0.5  # or if it is under this share of a lowest reading that is well above zero
_WELL_ABOVE_ZERO = 0.2  # as a share of the highest reading
_FEWEST_HOURS = 12  # a day's values can be called stuck or repeated only if they cover this long
_RARE_REPEATS = 0.2  # a rival that repeats more than this share of its days is a fixed profile, and not a stuck feed
# The newest issue is stale once it is this many usual intervals old, and older than this many seconds.
_STALE_INTERVALS, _LEAST_STALE_SECONDS = 2, 36 * 3600

WILD = "wild: it is far from anything that the load has been"
STUCK = "stuck at one value"
REPEATED = "stale: it repeats the day before"
OLD = "stale: it has had no new issue for days"


class CheckedRival(NamedTuple):
    load: LoadData  # with its `rival_input`
    faults: pd.DataFrame  # `series, time, fault`, for the steps ahead whose newest value was dropped


def checked_rival(past: LoadData, delay: int, horizon: int = 0, issue: float | None = None) -> CheckedRival:
    """`past` is cleaned, and ends at the origin. `issue` is the time of issue of a forecast from there, if any.

    A forecast is usually issued `delay` seconds after its origin. So in the `rival_input`, `issued` is moved that much
    earlier: it is then the first origin whose forecast may use the value.
    """
    origin = past.steps.stop
    if past.rival is None:
        return CheckedRival(past, pd.DataFrame(columns=["series", "time", "fault"]))
    table = between(issues_of(past.rival), past.steps.first, origin + horizon * past.steps.length)
    is_in_time = (table["issued"] <= table["time"]) & (table["issued"] <= (origin if issue is None else issue))
    table = table[is_in_time & table["series"].isin(past.series)]
    faults = _faults(table, past) if len(table) else np.zeros(0, dtype=object)
    if issue is not None and past.rival.is_dated and len(table):
        faults[(table["time"] >= origin).to_numpy() & _is_stale(table, issue)] = OLD
    newest = table.assign(fault=faults)[table["time"] >= origin].drop_duplicates(["series", "time"], keep="last")
    usable = table[faults == ""]
    usable = usable.assign(issued=(usable["issued"] - delay).clip(upper=origin))
    return CheckedRival(
        replace(past, rival_input=usable), newest.loc[newest["fault"] != "", ["series", "time", "fault"]]
    )


def _faults(table: pd.DataFrame, past: LoadData) -> np.ndarray:
    """[row]: what is wrong with the row's local day in the row's issue; empty if nothing is."""
    rows, times, values = past.positions(table["series"]), table["time"].to_numpy(), table["value"].to_numpy()
    days, places = np.zeros(len(table), dtype=np.int64), np.array(past.places, dtype=object)
    for place in set(past.places):
        is_here = (places == place)[rows]
        days[is_here] = local_days(place, times[is_here])
    recent = past.values[:, -_COMPARED_DAYS * past.day :]
    lowest, highest = np.fmin.reduce(recent, axis=1), np.fmax.reduce(recent, axis=1)
    margin = _WILD_MARGIN * np.maximum(highest - lowest, np.abs(highest) / 4)
    floor = np.where(
        lowest > _WELL_ABOVE_ZERO * highest, np.maximum(lowest - margin, _LEAST_SHARE * lowest), lowest - margin
    )
    latest = table.drop_duplicates(["series", "time"], keep="last")
    yesterday = table[["series", "time"]].merge(latest.assign(time=latest["time"] + _DAY), how="left")["value"]
    facts = {
        "wild": (values < floor[rows]) | (values > (highest + margin)[rows]),
        "repeats": values == yesterday.to_numpy(),
    }
    by_day = pd.DataFrame(facts | {"value": values}).groupby([rows, days, table["issued"].to_numpy()])
    is_long = by_day["value"].transform("size") >= _FEWEST_HOURS * past.day // 24
    is_stuck = is_long & (by_day["value"].transform("min") == by_day["value"].transform("max"))
    repeats = is_long & by_day["repeats"].transform("all")
    repeats &= repeats.groupby(rows).transform("mean") < _RARE_REPEATS
    return np.select([by_day["wild"].transform("any"), is_stuck, repeats], [WILD, STUCK, REPEATED], "").astype(object)


def _is_stale(table: pd.DataFrame, issue: float) -> np.ndarray:
    """[row]: whether the newest issue for the row's series is overdue."""
    issues = table[["series", "issued"]].drop_duplicates().sort_values("issued")
    usual = issues.groupby("series")["issued"].diff().groupby(issues["series"]).median()
    age = issue - issues.groupby("series")["issued"].max()
    return table["series"].map((age > _STALE_INTERVALS * usual) & (age > _LEAST_STALE_SECONDS)).to_numpy(dtype=bool)
