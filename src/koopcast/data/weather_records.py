"""All that is known of the weather, and what of it was known at a given time. Times are in seconds from 1970."""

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
_LONGEST_ISSUE = 367 * 86400
NO_VALUES = TimedValues(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


class Issue(NamedTuple):
    """One forecast of one variable, on the load's steps."""

    issued: float
    first: int  # the time of its first step
    members: np.ndarray  # [member, step]; one row unless it is an ensemble

    def on(self, steps: Steps) -> np.ndarray:
        """[member, step], with NaN where it has none."""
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
        """The time of its earliest value; infinite if it has none."""
        return min([*self.observed.starts[:1].tolist(), *(issue.first for issue in self.issues)], default=math.inf)

    def over(self, other: "Record") -> "Record":
        """With what the other has, and it has not."""
        issues = {issue.issued: issue for issue in (*other.issues, *self.issues)}
        return Record(self.observed.over(other.observed), tuple(issues[time] for time in sorted(issues)))


@dataclass(frozen=True, eq=False)
class WeatherRecords:
    variables: tuple[str, ...]  # they are among the load's covariates
    records: dict[tuple[str, str], Record]  # by station and variable
    step: int  # the load's, in seconds
    named: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by series: its stations, if the metadata says
    units: dict[str, str] = field(default_factory=dict)  # by variable, if its header says
    is_as_issued: bool = False  # if not, its values past a load's end may be forecasts, and nothing says so
    # By station and variable: a row of time, time of issue and value for each code, such as -9999, that was removed.
    codes: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    cache: dict[Any, Any] = field(default_factory=dict, init=False)  # for what is worked out from it more than once

    @property
    def stations(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(station for station, _ in self.records))

    def even_site(self, series: str) -> Site:
        stations = self.named.get(series) or self.stations
        return tuple((station, 1 / len(stations)) for station in stations)

    def observed(self, site: Site, variable: str, steps: Steps, by: float = math.inf, held: bool = False) -> np.ndarray:
        """[step], from the observations that were made by then. If `held`, the last goes on for one of their steps."""
        site = self.measuring(site, variable)
        each = [record.observed.before(by).on(steps, held) for record in self._records(site, variable)]
        return _weighted_mean(each, site)

    def issues(self, site: Site, variable: str, by: float) -> list[Issue]:
        """Those that were issued by then, oldest first."""
        if (site, variable) not in self.cache:
            self.cache[site, variable] = list(self._issues(self.measuring(site, variable), variable))
        return [issue for issue in self.cache[site, variable] if issue.issued <= by]

    def forecast(self, site: Site, variable: str, steps: Steps, by: float) -> tuple[np.ndarray, np.ndarray]:
        """For each step: the value in the latest issue that has one, and when that was issued."""
        values, issued = np.full((2, steps.size), np.nan)
        stop = steps.first + steps.size * steps.length
        for issue in self.issues(site, variable, by):
            if issue.first < stop and issue.first + issue.members.shape[1] * self.step > steps.first:
                known = ~np.isnan(mean := issue.on(steps).mean(axis=0))
                values[known], issued[known] = mean[known], issue.issued
        return values, issued

    def best_known(self, site: Site, variable: str, steps: Steps, by: float) -> np.ndarray:
        observed = self.observed(site, variable, steps, by)
        if not np.isnan(observed).any():
            return observed
        known = np.where(np.isnan(observed), self.forecast(site, variable, steps, by)[0], observed)
        is_open = np.isnan(known) & (steps.starts < by)
        return np.where(is_open, self.observed(site, variable, steps, by, held=True), known) if is_open.any() else known

    def dated(self, now: int) -> Self:
        """With what lies past a load's end, `now`, taken for a forecast that was issued then, unless it says."""
        records = {}
        for key, (observed, issues) in self.records.items():
            undated = [issue._replace(issued=now) for issue in issues if math.isinf(issue.issued)]
            if not self.is_as_issued and len((later := observed.since(now)).values):
                # It starts early, for the steps that lie between the last observation and its own first value.
                first = now - SHORT_GAP_HOURS * 3600
                steps = Steps(first, self.step, -(-min(later.reach - first, _LONGEST_ISSUE) // self.step))
                undated = undated or [Issue(now, first, observed.on(steps)[None].astype(np.float32))]
                observed = observed.before(now)
            dated = Record(observed, tuple(issue for issue in issues if math.isfinite(issue.issued)))
            records[key] = Record(issues=tuple(undated)).over(dated)
        codes = {key: own.copy() for key, own in self.codes.items()}
        for times, issued, _ in (own.T for own in codes.values()):
            issued[np.isinf(issued) | (not self.is_as_issued) & (times >= now)] = now
        return replace(self, records=records, is_as_issued=True, codes=codes)

    def since(self, time: int) -> Self:
        def recent(record: Record) -> Record:
            return Record(record.observed.since(time), tuple(one for one in record.issues if one.issued >= time))

        codes = {key: own[own[:, 0] >= time] for key, own in self.codes.items()}
        return replace(self, records={key: recent(record) for key, record in self.records.items()}, codes=codes)

    def over(self, older: "WeatherRecords") -> Self:
        """With what the older one has, and it has not. A lone station is the same in both, whatever its name."""
        records, codes = self.records, dict(self.codes)
        if len(self.stations) == len(older.stations) == 1:
            records = {(older.stations[0], variable): record for (_, variable), record in records.items()}
            codes = {(older.stations[0], variable): own for (_, variable), own in codes.items()}
        for key, own in older.codes.items():
            # Newer weather speaks for all times from its start, so only the codes before then are still worth naming.
            earlier = own[own[:, 0] < records.get(key, Record()).first]
            newer = codes.get(key, own[:0])
            codes[key] = np.concatenate([earlier[~np.isin(earlier[:, 0], newer[:, 0])], newer])
        both = {
            key: records.get(key, Record()).over(older.records.get(key, Record())) for key in older.records | records
        }
        variables = tuple(dict.fromkeys([*older.variables, *self.variables]))
        return replace(self, variables=variables, records=both, units=older.units | self.units, codes=codes)

    def serialised(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """As JSON and arrays."""
        arrays: dict[str, np.ndarray] = {}
        records = []
        for at, (key, (observed, issues)) in enumerate(self.records.items()):
            arrays |= {f"{at}.{name}": values for name, values in observed._asdict().items()}
            arrays[f"{at}.members"] = np.concatenate(
                [np.zeros(0, np.float32), *(one.members.ravel() for one in issues)]
            )
            if len(self.codes.get(key, ())):
                arrays[f"{at}.codes"] = self.codes[key]
            records.append([*key, [[one.issued, one.first, *one.members.shape] for one in issues]])
        return {"variables": self.variables, "step": self.step, "units": self.units, "records": records}, arrays

    @classmethod
    def deserialised(cls, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        """Only weather that is `dated` is saved."""
        records = {}
        for at, (station, variable, issues) in enumerate(facts["records"]):
            pieces = np.split(arrays[f"{at}.members"], np.cumsum([one[2] * one[3] for one in issues], dtype=int))
            records[station, variable] = Record(
                TimedValues(*(arrays[f"{at}.{name}"] for name in TimedValues._fields)),
                tuple(
                    Issue(one[0], one[1], piece.reshape(one[2:])) for one, piece in zip(issues, pieces, strict=False)
                ),
            )
        codes = {key: arrays[f"{at}.codes"] for at, key in enumerate(records) if f"{at}.codes" in arrays}
        variables = tuple(facts["variables"])
        return cls(variables, records, facts["step"], units=facts["units"], is_as_issued=True, codes=codes)

    def digest(self) -> str:
        facts, arrays = self.serialised()
        digest = hashlib.sha256(repr([facts, self.named]).encode())
        for values in arrays.values():
            digest.update(values.tobytes())
        return digest.hexdigest()

    def measuring(self, site: Site, variable: str) -> Site:
        """The site; or if none of its stations measures the variable, all those that do."""
        having = [station for station, name in self.records if name == variable]
        return site if not having or set(having) & set(dict(site)) else tuple((one, 1 / len(having)) for one in having)

    def _records(self, site: Site, variable: str) -> list[Record]:
        return [self.records.get((station, variable), Record()) for station, _ in site]

    def _issues(self, site: Site, variable: str) -> Iterator[Issue]:
        """Each time that a station has an issue, the site has the mean of its stations' latest."""
        records = self._records(site, variable)
        if len(site) == 1:
            yield from records[0].issues
            return
        latest: list[Issue | None] = [None] * len(site)
        by_time = [{issue.issued: issue for issue in record.issues} for record in records]
        for time in sorted(set().union(*by_time)):
            latest = [own.get(time, before) for own, before in zip(by_time, latest, strict=True)]
            new = [own[time] for own in by_time if time in own]
            first = min(issue.first for issue in new)
            size = max((issue.first - first) // self.step + issue.members.shape[1] for issue in new)
            each = [
                np.full((1, size), np.nan) if one is None else one.on(Steps(first, self.step, size)) for one in latest
            ]
            if len({len(members) for members in each} - {1}) > 1:
                each = [members.mean(axis=0, keepdims=True) for members in each]
            yield Issue(time, first, _weighted_mean(np.broadcast_arrays(*each), site))


def _weighted_mean(each: Sequence[np.ndarray], site: Site) -> np.ndarray:
    """Over the stations that have a value."""
    if len(each) == 1:
        return each[0]
    values, weights = np.stack(each, axis=-1), np.array([weight for _, weight in site])
    known = ~np.isnan(values) @ weights
    return np.nan_to_num(values) @ weights / np.where(known > 0, known, np.nan)
