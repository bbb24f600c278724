"""Converts load and weather to the store's long tables, and back. Only what has changed is converted for writing."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from koopcast.data.load_data import LoadData, Rival
from koopcast.data.rival import issues_of, merged
from koopcast.data.timed_values import TimedValues
from koopcast.data.weather_records import Issue, Record, WeatherRecords
from koopcast.job.store.files import seconds_of, times_of

Records = dict[tuple[str, str], Record]


def changed_values(before: LoadData | None, after: LoadData, column: str) -> pd.DataFrame:
    """`series, timestamp` and `column`, for each value of `after` that `before` lacks or has otherwise."""
    is_changed = ~np.isnan(after.values) & (after.values != (before.laid_on(after) if before else np.nan))
    rows, steps = np.nonzero(is_changed)
    series = np.array(after.series, dtype=object)[rows]
    return pd.DataFrame({"series": series, "timestamp": after.timestamps[steps], column: after.values[rows, steps]})


def values_on(table: pd.DataFrame | None, column: str, grid: LoadData) -> np.ndarray:
    """[series, time]: the table's values for the series and steps of `grid`."""
    values = np.full(grid.values.shape, np.nan)
    if table is not None:
        codes, names = pd.factorize(table["series"])
        rows, steps = pd.Index(grid.series).get_indexer(names)[codes], _steps(table, grid)
        inside = (rows >= 0) & (steps >= 0) & (steps < grid.steps.size)
        values[rows[inside], steps[inside]] = table[column].to_numpy()[inside]
    return values


def changed_rival(before: Rival | None, after: Rival) -> pd.DataFrame:
    """`series, issued, timestamp, rival`, for each row of `after` that `before` lacks or has otherwise."""
    rows, is_zoned = issues_of(after), after.forecast.start.tz is not None
    if before is not None:
        rows = rows[(rows.merge(issues_of(before), how="left", indicator=True)["_merge"] == "left_only").to_numpy()]
    issued, times = (times_of(rows[name].to_numpy(), is_zoned) for name in ("issued", "time"))
    columns = {"series": rows["series"].to_numpy(), "issued": issued, "timestamp": times}
    return pd.DataFrame(columns | {"rival": rows["value"].to_numpy()})


def rival_issues(table: pd.DataFrame) -> pd.DataFrame:
    """The inverse of `changed_rival`."""
    times = {"time": seconds_of(table["timestamp"]), "issued": seconds_of(table["issued"])}
    return merged(
        pd.DataFrame({"series": table["series"].to_numpy(object), **times, "value": table["rival"].to_numpy()})
    )


def changed_covariates(before: LoadData | None, after: LoadData) -> pd.DataFrame:
    """`series, variable, timestamp, value`. A value that all the series share is given once, with no series."""
    new, is_shared = after.covariates, len(after.covariates) == 1
    is_changed = ~np.isnan(new)
    if before is not None:
        first = before.row(after.start)
        old = before.rows(first, first + after.steps.size).covariates
        if len(old) > 1:
            new, is_shared = np.broadcast_to(new, (len(after.series), *new.shape[1:])), False
            old = np.concatenate([old, np.full((len(new) - len(old), *old.shape[1:]), np.nan)])
        is_changed = ~np.isnan(new) & (new != old)
    rows, steps, columns = np.nonzero(is_changed)
    return pd.DataFrame(
        {
            "series": np.array([""] if is_shared else after.series, dtype=object)[rows],
            "variable": np.array(after.covariate_names, dtype=object)[columns],
            "timestamp": after.timestamps[steps],
            "value": new[rows, steps, columns],
        }
    )


def covariates_on(table: pd.DataFrame | None, names: Sequence[str], grid: LoadData) -> np.ndarray:
    """[1 or series, time, covariate]. A series' own value wins over one that all the series share."""
    covariates = np.full((1, grid.steps.size, len(names)), np.nan)
    if table is None:
        return covariates
    rows, steps = pd.Index(grid.series).get_indexer(table["series"]), _steps(table, grid)
    columns, values = pd.Index(names).get_indexer(table["variable"]), table["value"].to_numpy()
    inside = (columns >= 0) & (steps >= 0) & (steps < grid.steps.size)
    shared, own = inside & (table["series"] == "").to_numpy(), inside & (rows >= 0)
    covariates[0, steps[shared], columns[shared]] = values[shared]
    if own.any():
        covariates = covariates.repeat(len(grid.series), axis=0)
        covariates[rows[own], steps[own], columns[own]] = values[own]
    return covariates[:1] if np.array_equal(covariates[1:], covariates[:-1], equal_nan=True) else covariates


def changed_observations(before: WeatherRecords | None, after: WeatherRecords, is_zoned: bool) -> pd.DataFrame:
    """`station, variable, timestamp, end, value`. A value at an instant ends when it starts."""
    tables = []
    for (station, variable), record in after.records.items():
        new, old = record.observed, _record(before, station, variable).observed
        at = np.searchsorted(old.starts, new.starts)
        is_same = (np.append(old.starts, -1)[at] == new.starts) & (np.append(old.values, np.nan)[at] == new.values)
        starts, ends, values = (array[~is_same] for array in new)
        times = {"timestamp": times_of(starts, is_zoned), "end": times_of(ends, is_zoned)}
        tables.append(pd.DataFrame({"station": station, "variable": variable, **times, "value": values}))
    return pd.concat(tables, ignore_index=True)


def changed_issues(before: WeatherRecords | None, after: WeatherRecords, is_zoned: bool) -> pd.DataFrame:
    """`station, variable, issued, member, timestamp, value`, on the load's steps. Members are numbered from 0."""
    keys, pieces = [], []
    for key, record in after.records.items():
        old = {issue.issued: issue for issue in _record(before, *key).issues}
        for issue in record.issues:
            if (same := old.get(issue.issued)) is None or not _are_equal(same, issue):
                members, steps = np.indices(issue.members.shape).reshape(2, -1)
                pieces.append((members, issue.first + after.step * steps, issue.members.ravel()))
                keys.append((*key, issue.issued))
    if not keys:
        return pd.DataFrame()
    members, times, values = map(np.concatenate, zip(*pieces, strict=True))
    stations, variables, issued = np.array(keys, dtype=object).repeat([len(piece[0]) for piece in pieces], axis=0).T
    return pd.DataFrame(
        {
            "station": stations,
            "variable": variables,
            "issued": times_of(issued.astype(np.int64), is_zoned),
            "member": members,
            "timestamp": times_of(times, is_zoned),
            "value": values,
        }
    )


def records_of(observations: pd.DataFrame | None, issues: pd.DataFrame | None) -> Records:
    """The inverse of `changed_observations` and `changed_issues`."""
    records: Records = {}
    for key, rows in _by_record(observations):
        starts, ends = seconds_of(rows["timestamp"]), seconds_of(rows["end"])
        records[key] = Record(TimedValues.of(starts, ends, rows["value"].to_numpy()))
    for key, rows in _by_record(issues):
        issued, times, members = seconds_of(rows["issued"]), seconds_of(rows["timestamp"]), rows["member"].to_numpy()
        order, values = np.lexsort((times, members, issued)), rows["value"].to_numpy(np.float32)
        found = (
            Issue(float(issued[own[0]]), int(times[own[0]]), values[own].reshape(members[own[-1]] + 1, -1))
            for own in np.split(order, np.flatnonzero(np.diff(issued[order])) + 1)
        )
        records[key] = records.get(key, Record())._replace(issues=tuple(found))
    return records


def _by_record(table: pd.DataFrame | None) -> Iterator[tuple[tuple[str, str], pd.DataFrame]]:
    for (station, variable), rows in () if table is None else table.groupby(["station", "variable"]):
        yield (str(station), str(variable)), rows


def _record(weather: WeatherRecords | None, station: str, variable: str) -> Record:
    return weather.records.get((station, variable), Record()) if weather else Record()


def _are_equal(one: Issue, other: Issue) -> bool:
    return one is other or (one.first == other.first and np.array_equal(one.members, other.members, equal_nan=True))


def _steps(table: pd.DataFrame, grid: LoadData) -> np.ndarray:
    return np.asarray((seconds_of(table["timestamp"]) - grid.steps.first) // grid.steps.length)
