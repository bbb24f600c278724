"""The weather observations and forecasts that a `LoadData` carries, and which of them were known at a given time.

Times are in seconds from 1970. A method with an `as_of` time uses only what had been observed or issued by then.
"""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from koopcast.data.gaps import SHORT_GAP_HOURS
from koopcast.data.steps import Steps
from koopcast.data.timed_values import TimedValues

Site = tuple[tuple[str, float], ...]  # stations, with weights that add up to 1

UNDATED = math.inf  # the time of an issue whose file does not give one
_LONGEST_ISSUE = 367 * 86400  # in seconds: an undated forecast is cut off after about a year
NO_VALUES = TimedValues(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


class Issue(NamedTuple):
    """One forecast of one variable, on the load's steps."""

    issued: float
    first: int  # the time of its first step
    members: np.ndarray  # [member, step]; one row unless it is an ensemble

    def end(self, step: int) -> int:
        """The time at which the issue's last step ends. `step` is a step's length in seconds."""
        return self.first + self.members.shape[1] * step

    def on(self, steps: Steps) -> np.ndarray:
        """The issue's values on `steps`, as [member, step], with NaN where the issue has no value."""
        values, offset = np.full((len(self.members), steps.size), np.nan), steps.row(self.first)
        low, high = max(offset, 0), min(offset + self.members.shape[1], steps.size)
        if low < high:
            values[:, low:high] = self.members[:, low - offset : high - offset]
        return values


class Record(NamedTuple):
    """One variable at one station."""

    observed: TimedValues = NO_VALUES
    issues: tuple[Issue, ...] = ()  # oldest first

    @property
    def first(self) -> float:
        """The time of the record's earliest value; infinite if the record is empty."""
        return min([*self.observed.starts[:1].tolist(), *(issue.first for issue in self.issues)], default=math.inf)

    def over(self, other: "Record") -> "Record":
        """Both records merged. Where both have an observation or an issue for one time, this record's is kept."""
        issues = {issue.issued: issue for issue in (*other.issues, *self.issues)}
        return Record(self.observed.over(other.observed), tuple(issues[time] for time in sorted(issues)))


@dataclass(frozen=True, eq=False)
class WeatherRecords:
    """The `Record` of every weather variable at every station."""

    variables: tuple[str, ...]  # each is also one of the load's covariates
    records: dict[tuple[str, str], Record]  # by station and variable
    step: int  # the load's, in seconds
    named: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by series: its stations, if the metadata says
    units: dict[str, str] = field(default_factory=dict)  # by variable, if its header says
    is_as_issued: bool = False  # whether forecasts are marked; if not, values past the load's end may be forecasts
    # By station and variable, [code, 3]: the time, time of issue and value of each removed code, such as -9999.
    codes: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    cache: dict[Any, Any] = field(default_factory=dict, init=False)  # for results that are needed more than once
    # For results that depend only on the past. Records that differ only in their future may share this.
    cache_of_the_past: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def stations(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(station for station, _ in self.records))

    def equal_weight_site(self, series: str) -> Site:
        """The series' named stations, or else all the stations, with equal weights."""
        stations = self.named.get(series) or self.stations
        return tuple((station, 1 / len(stations)) for station in stations)

    def observed(
        self, site: Site, variable: str, steps: Steps, as_of: float = math.inf, held: bool = False
    ) -> np.ndarray:
        """[step]: the site's observations. If `held`, the last value lasts for one more interval between readings."""
        site = self.measuring(site, variable)
        by_station = [record.observed.before(as_of).on(steps, held) for record in self._records(site, variable)]
        return _weighted_mean(by_station, site)

    def issues(self, site: Site, variable: str, as_of: float) -> list[Issue]:
        """The site's issues that had come out by `as_of`, oldest first."""
        if (site, variable) not in self.cache:
            self.cache[site, variable] = list(self._issues(self.measuring(site, variable), variable))
        return [issue for issue in self.cache[site, variable] if issue.issued <= as_of]

    def forecast(self, site: Site, variable: str, steps: Steps, as_of: float) -> tuple[np.ndarray, np.ndarray]:
        """For each step: the value in the latest issue that has one, and when that was issued."""
        values, issued = np.full((2, steps.size), np.nan)
        stop = steps.stop
        for issue in self.issues(site, variable, as_of):
            if issue.first < stop and issue.end(self.step) > steps.first:
                known = ~np.isnan(mean := issue.on(steps).mean(axis=0))
                values[known], issued[known] = mean[known], issue.issued
        return values, issued

    def best_known(self, site: Site, variable: str, steps: Steps, as_of: float) -> np.ndarray:
        """[step]: the observation; failing that, the latest forecast; failing that, the last observation held."""
        observed = self.observed(site, variable, steps, as_of)
        if not np.isnan(observed).any():
            return observed
        known = np.where(np.isnan(observed), self.forecast(site, variable, steps, as_of)[0], observed)
        is_past_gap = np.isnan(known) & (steps.starts < as_of)
        return (
            np.where(is_past_gap, self.observed(site, variable, steps, as_of, held=True), known)
            if is_past_gap.any()
            else known
        )

    def dated(self, now: int) -> Self:
        """The records with a time of issue for every forecast. `now` is where the load ends.

        Undated issues count as issued `now`. So do the values past `now`, unless the records mark their forecasts.
        """
        records = {}
        for key, (observed, issues) in self.records.items():
            undated = [issue._replace(issued=now) for issue in issues if math.isinf(issue.issued)]
            if not self.is_as_issued and len((later := observed.since(now)).values):
                # The issue starts early, to cover the steps between the last observation and its first value.
                first = now - SHORT_GAP_HOURS * 3600
                steps = Steps(first, self.step, -(-min(later.reach - first, _LONGEST_ISSUE) // self.step))
                undated = undated or [Issue(now, first, observed.on(steps)[None].astype(np.float32))]
                observed = observed.before(now)
            dated = Record(observed, tuple(issue for issue in issues if math.isfinite(issue.issued)))
            records[key] = Record(issues=tuple(undated)).over(dated)
        codes = {key: table.copy() for key, table in self.codes.items()}
        for times, issued, _ in (table.T for table in codes.values()):
            issued[np.isinf(issued) | (not self.is_as_issued) & (times >= now)] = now
        return replace(self, records=records, is_as_issued=True, codes=codes)

    def with_other_future(self, records: dict[tuple[str, str], Record]) -> Self:
        """The same weather with these `records`, whose values differ only at times that are still to come."""
        other = replace(self, records=records)
        object.__setattr__(other, "cache_of_the_past", self.cache_of_the_past)
        return other

    def since(self, time: int) -> Self:
        """The records without what was observed or issued before `time`."""

        def recent(record: Record) -> Record:
            return Record(record.observed.since(time), tuple(issue for issue in record.issues if issue.issued >= time))

        codes = {key: table[table[:, 0] >= time] for key, table in self.codes.items()}
        return replace(self, records={key: recent(record) for key, record in self.records.items()}, codes=codes)

    def over(self, older: "WeatherRecords") -> Self:
        """These records merged with `older` ones, which fill their gaps.

        If each has only one station, the two are taken for the same station, and the older name is kept.
        """
        records, codes = self.records, dict(self.codes)
        if len(self.stations) == len(older.stations) == 1:
            records = {(older.stations[0], variable): record for (_, variable), record in records.items()}
            codes = {(older.stations[0], variable): table for (_, variable), table in codes.items()}
        for key, table in older.codes.items():
            # The newer weather covers all times from its start, so only older codes before then are still reported.
            earlier = table[table[:, 0] < records.get(key, Record()).first]
            newer = codes.get(key, table[:0])
            codes[key] = np.concatenate([earlier[~np.isin(earlier[:, 0], newer[:, 0])], newer])
        both = {
            key: records.get(key, Record()).over(older.records.get(key, Record())) for key in older.records | records
        }
        variables = tuple(dict.fromkeys([*older.variables, *self.variables]))
        return replace(self, variables=variables, records=both, units=older.units | self.units, codes=codes)

    def serialised(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The records as JSON values and named arrays, for a saved model."""
        arrays: dict[str, np.ndarray] = {}
        records = []
        for number, (key, (observed, issues)) in enumerate(self.records.items()):
            arrays |= {f"{number}.{name}": values for name, values in observed._asdict().items()}
            arrays[f"{number}.members"] = np.concatenate(
                [np.zeros(0, np.float32), *(issue.members.ravel() for issue in issues)]
            )
            if len(self.codes.get(key, ())):
                arrays[f"{number}.codes"] = self.codes[key]
            records.append([*key, [[issue.issued, issue.first, *issue.members.shape] for issue in issues]])
        return {"variables": self.variables, "step": self.step, "units": self.units, "records": records}, arrays

    @classmethod
    def deserialised(cls, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `serialised`. It sets `is_as_issued`, since saved weather has been through `dated`."""
        records = {}
        for number, (station, variable, issues) in enumerate(facts["records"]):
            sizes = [members * steps for _, _, members, steps in issues]
            pieces = np.split(arrays[f"{number}.members"], np.cumsum(sizes, dtype=int))
            records[station, variable] = Record(
                TimedValues(*(arrays[f"{number}.{name}"] for name in TimedValues._fields)),
                tuple(
                    Issue(issued, first, piece.reshape(shape))
                    for (issued, first, *shape), piece in zip(issues, pieces, strict=False)
                ),
            )
        codes = {key: arrays[f"{number}.codes"] for number, key in enumerate(records) if f"{number}.codes" in arrays}
        variables = tuple(facts["variables"])
        return cls(variables, records, facts["step"], units=facts["units"], is_as_issued=True, codes=codes)

    def digest(self) -> str:
        facts, arrays = self.serialised()
        digest = hashlib.sha256(repr([facts, self.named]).encode())
        for values in arrays.values():
            digest.update(values.tobytes())
        return digest.hexdigest()

    def measuring(self, site: Site, variable: str) -> Site:
        """The site itself, unless none of its stations measures the variable. Then all the stations that do."""
        having = [station for station, name in self.records if name == variable]
        if not having or set(having) & set(dict(site)):
            return site
        return tuple((station, 1 / len(having)) for station in having)

    def _records(self, site: Site, variable: str) -> list[Record]:
        return [self.records.get((station, variable), Record()) for station, _ in site]

    def _issues(self, site: Site, variable: str) -> Iterator[Issue]:
        """A site issues whenever one of its stations does: the weighted mean of each station's latest issue."""
        records = self._records(site, variable)
        if len(site) == 1:
            yield from records[0].issues
            return
        latest: list[Issue | None] = [None] * len(site)
        by_time = [{issue.issued: issue for issue in record.issues} for record in records]
        for time in sorted(set().union(*by_time)):
            latest = [station_issues.get(time, before) for station_issues, before in zip(by_time, latest, strict=True)]
            new = [station_issues[time] for station_issues in by_time if time in station_issues]
            first = min(issue.first for issue in new)
            size = max((issue.first - first) // self.step + issue.members.shape[1] for issue in new)
            by_station = [
                np.full((1, size), np.nan) if issue is None else issue.on(Steps(first, self.step, size))
                for issue in latest
            ]
            # Ensembles of different sizes cannot be blended member by member.
            if len({len(members) for members in by_station} - {1}) > 1:
                by_station = [members.mean(axis=0, keepdims=True) for members in by_station]
            yield Issue(time, first, _weighted_mean(np.broadcast_arrays(*by_station), site))


def _weighted_mean(by_station: Sequence[np.ndarray], site: Site) -> np.ndarray:
    """The mean of the site's stations, at each step over those stations that have a value."""
    if len(by_station) == 1:
        return by_station[0]
    values, weights = np.stack(by_station, axis=-1), np.array([weight for _, weight in site])
    known = ~np.isnan(values) @ weights
    return np.nan_to_num(values) @ weights / np.where(known > 0, known, np.nan)
