"""A rival's forecast as a table of issues: which value was known from when.

The table has the columns `series, time, issued, value`. Times are in seconds from 1970, and rows are in order of `time`
and then `issued`.
"""

import numpy as np
import pandas as pd

from koopcast.data.load_data import LoadData, Rival
from koopcast.data.places import Place

ASSUMPTION = (
    "The rival has no column named `issued`, so each day's values are taken to be known from the start of the day "
    "before. Values for later days are not used."
)
_DAY = 86400
_KEY = ["series", "time", "issued"]


def table_of(forecast: LoadData, issued: np.ndarray | None = None) -> pd.DataFrame:
    """The forecast's values, with their times of issue [1 or series, time]. None makes the `ASSUMPTION`."""
    times = forecast.steps.starts
    if issued is None:
        by_place = {place: _start_of_the_day_before(place, forecast) for place in set(forecast.places)}
        issued = np.stack([by_place[place] for place in forecast.places])
    issued = np.broadcast_to(issued, forecast.values.shape)
    steps, rows = np.nonzero(~np.isnan(forecast.values + issued).T)
    return pd.DataFrame(
        {
            "series": np.array(forecast.series, dtype=object)[rows],
            "time": times[steps],
            "issued": issued[rows, steps].round().astype(np.int64),
            "value": forecast.values[rows, steps],
        }
    )


def issues_of(rival: Rival) -> pd.DataFrame:
    return table_of(rival.forecast) if rival.issues is None else rival.issues


def merged(*tables: pd.DataFrame) -> pd.DataFrame:
    """The tables as one. Of two rows for the same step and issue, the later is kept."""
    table = pd.concat(tables, ignore_index=True).drop_duplicates(_KEY, keep="last")
    return table.sort_values(["time", "issued"], kind="stable", ignore_index=True)


def joined_issues(held: pd.DataFrame | None, new: Rival, now: int) -> pd.DataFrame:
    """The `held` issues and the `new`. An undated value that differs from the held one counts as issued `now`.

    So a file that is later overwritten with the actual load cannot make the rival look better than it was.
    """
    table = issues_of(new)
    if held is None:
        return table
    if new.issues is None:
        latest = table[["series", "time"]].merge(held.drop_duplicates(["series", "time"], keep="last"), how="left")
        is_revised, is_same = (
            latest["value"].notna().to_numpy(),
            latest["value"].to_numpy() == table["value"].to_numpy(),
        )
        table = table.assign(issued=np.where(is_revised, table["issued"].clip(lower=now), table["issued"]))[~is_same]
    return merged(held, table)


def between(table: pd.DataFrame, first: float, stop: float) -> pd.DataFrame:
    """The rows for the steps from the time `first` up to `stop`."""
    return table.iloc[slice(*np.searchsorted(table["time"].to_numpy(), [first, stop]))]


def rival_since(rival: Rival, first: int) -> Rival:
    """The rival for the steps from the time `first` on, with a table of issues."""
    forecast = rival.forecast
    forecast = forecast.rows(int(np.clip(forecast.steps.row(first), 0, forecast.steps.size - 1)), forecast.steps.size)
    issues = table_of(forecast) if rival.issues is None else between(rival.issues, first, np.inf)
    return rival._replace(forecast=forecast, issues=issues)


def rival_from(name: str, issues: pd.DataFrame, is_dated: bool, load: LoadData) -> Rival:
    """The rival that has these issues. Its forecast has the series and the steps of `load`."""
    forecast = LoadData(
        load.series, load.places, load.start, load.step, latest_on(issues, load), (), load.covariates[:1, :, :0]
    )
    return Rival(name, forecast, issues, is_dated)


def latest_on(table: pd.DataFrame, load: LoadData, as_of: float = np.inf) -> np.ndarray:
    """[series, time]: for each step of `load`, the latest value that was issued by `as_of`. NaN where there is none."""
    table = between(table, load.steps.first, load.steps.stop)
    table = table[table["issued"] <= as_of].drop_duplicates(["series", "time"], keep="last")
    rows, values = pd.Index(load.series).get_indexer(table["series"]), np.full(load.values.shape, np.nan)
    steps = (table["time"].to_numpy() - load.steps.first) // load.steps.length
    values[rows[rows >= 0], steps[rows >= 0]] = table["value"].to_numpy()[rows >= 0]
    return values


def by_issue(table: pd.DataFrame, load: LoadData) -> tuple[np.ndarray, np.ndarray]:
    """The values [series, time, issue] for the steps of `load`, newest first; and the row at which each was issued."""
    table = between(table, load.steps.first, load.steps.stop)
    rows = pd.Index(load.series).get_indexer(table["series"])
    table, rows = table[rows >= 0], rows[rows >= 0]
    steps = (table["time"].to_numpy() - load.steps.first) // load.steps.length
    rank = pd.Series(steps).groupby(rows * load.steps.size + steps).cumcount(ascending=False).to_numpy()
    values, issued = np.full((2, *load.values.shape, rank.max(initial=0) + 1), np.nan)
    values[rows, steps, rank] = table["value"]
    issued[rows, steps, rank] = (table["issued"] - load.steps.first) / load.steps.length
    return values, issued


def local_days(place: Place, seconds: np.ndarray) -> np.ndarray:
    """The local date at each time, in days from 1970."""
    instants = pd.to_datetime(seconds, unit="s", utc=place.timezone is not None)
    return place.wall_clock(instants).to_numpy().astype("datetime64[D]").astype(np.int64)


def _start_of_the_day_before(place: Place, forecast: LoadData) -> np.ndarray:
    """[time]."""
    days, day_of = np.unique(local_days(place, forecast.steps.starts), return_inverse=True)
    midnights = pd.to_datetime((days - 1) * _DAY, unit="s")
    if (zone := place.local(forecast.timestamps[:1]).tz) is not None:
        midnights = midnights.tz_localize(zone, ambiguous=np.ones(len(days), dtype=bool), nonexistent="shift_forward")
    return midnights.as_unit("s").astype(np.int64).to_numpy()[day_of]
