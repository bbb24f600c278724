"""Takes the bad values out of a load's weather, however it arrived: in its own table, as observations or as issues.

The load that was read, and the one that a model holds, keep every value. Each fit and each forecast judges them by what
was known at its own time, so a later correction takes effect, and no judgement looks ahead.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from koopcast.data.gaps import SHORT_GAP_HOURS
from koopcast.data.load_data import LoadData
from koopcast.data.scaling import distinct_rows
from koopcast.data.steps import Steps
from koopcast.data.timed_values import TimedValues
from koopcast.data.weather_records import Issue, Record, Site, WeatherRecords
from koopcast.weather.as_known import gaps_filled
from koopcast.weather.checks.faults import Fault, Season, find_faults
from koopcast.weather.checks.physical_limits import quantity_of
from koopcast.weather.checks.set_aside import SetAside, spells
from koopcast.weather.checks.usual_day import DAY, HOUR, UNKNOWN_DAY, SavedDay, UsualDay, UsualDays, widest
from koopcast.weather.climate import Climate
from koopcast.weather.variables import kind_of, unit_of
from koopcast.weather.verification import VERIFIED_DAYS

# Verification reads observations and issues this far back, once a week, and an issue may be older than its values.
_JUDGED_SECONDS = (VERIFIED_DAYS + 28) * DAY
_LEAST_WEIGHT_FOR_CLIMATE = 0.5  # a series' climate describes a station only if the station has more weight than this
_Judge = Callable[[np.ndarray, np.ndarray, UsualDay], np.ndarray]


@dataclass(frozen=True)
class Experience:
    """What a fit knows of the weather, beyond the values that are being judged."""

    usual: Mapping[str, SavedDay] = field(default_factory=dict)  # by variable: a usual day of any season
    climate: Callable[[], Climate] | None = None  # it is called only if a value is in doubt
    climate_rows: Mapping[str, int] = field(default_factory=dict)  # by series
    identity: object = None  # the same whenever the other fields are, so that an issue is judged only once


class Screened(NamedTuple):
    load: LoadData  # with blanks in place of the bad values
    set_aside: list[SetAside]
    histories: Sequence[tuple[str, UsualDays]] = ()  # of each variable at each place

    def usual(self, known_by: float) -> dict[str, SavedDay]:
        """For the `Experience` of later checks."""
        by_variable: dict[str, list[np.ndarray]] = {}
        for name, days in self.histories:
            by_variable.setdefault(name, []).append(days.overall(known_by))
        usual = {name: widest(np.array(each)) for name, each in by_variable.items()}
        return {name: tuple(day.tolist()) for name, day in usual.items() if np.isfinite(day).all()}

    @property
    def variables(self) -> set[str]:
        """The covariates whose gaps are filled in."""
        return {*(self.load.weather.variables if self.load.weather else ()), *(one.variable for one in self.set_aside)}

    def filled_in(self, sites: Sequence[Site], by: float) -> LoadData:
        """With the weather that is left in its covariates, and with no gap in that weather."""
        return gaps_filled(self.load.with_weather(sites, by), self.variables)

    def in_doubt(self) -> np.ndarray:
        """[1 or series, step, covariate]: where a value that would have been used was set aside."""
        load, steps = self.load, self.load.steps
        used = [one for one in self.set_aside if not one.is_superseded]
        is_shared = all(len(one.series) == len(load.series) for one in used)
        mask = np.zeros((1 if is_shared else len(load.series), *load.covariates.shape[1:]), dtype=bool)
        for one in used:
            rows = slice(
                *(max((time - steps.first) // steps.length, 0) for time in (one.first, one.last + steps.length))
            )
            mask[
                slice(None) if is_shared else load.positions(one.series), rows, load.covariate_names.index(one.variable)
            ] = True
        return mask


def screened(load: LoadData, sites: Sequence[Site], origin: int, by: float, experience: Experience) -> Screened:
    """Judges the weather that a forecast or a fit on the rows of `load` can read.

    The site's history ends at row `origin`. Observations and issues count if they were known `by` that time.
    """
    screen = _Screen(load, sites, origin, by, experience)
    covariates, weather = screen.table(), load.weather and screen.records(load.weather)
    # Observations in the load's table are in the weather's records too, and are named only once.
    in_records = {(one.variable, one.last, one.value) for one in screen.found if one.station is not None}
    found = [
        one for one in screen.found if one.station is not None or (one.variable, one.last, one.value) not in in_records
    ]
    found = [one for one in found if one.first < screen.stop]
    return Screened(
        replace(load, covariates=covariates, weather=weather) if screen.found else load, found, screen.histories
    )


class _Screen:
    def __init__(self, load: LoadData, sites: Sequence[Site], origin: int, by: float, experience: Experience) -> None:
        self.load, self.sites, self.by, self.experience = load, sites, by, experience
        self.steps = load.steps
        self.stop = self.steps.first + self.steps.size * self.steps.length
        self.history_ends = self.steps.first + origin * self.steps.length
        self.found: list[SetAside] = []
        self.histories: list[tuple[str, UsualDays]] = []

    def table(self) -> np.ndarray:
        """The covariates of the load's own table, which include those of `data.future`."""
        load, covariates, starts = self.load, self.load.covariates, self.steps.starts
        for column, name in enumerate(load.covariate_names):
            if quantity_of(name) is None or np.isnan(load.covariates[..., column]).all():
                continue
            firsts, kinds = distinct_rows(len(load.series), load.covariates[..., column])
            for kind, first in enumerate(firsts.tolist()):
                values = load.covariates[first, :, column]
                rows = np.flatnonzero(~np.isnan(values))
                times, values = starts[rows], values[rows]
                judge = self._judge(name, load.series[first])
                faults = judge(times, values, self._usual(name, UsualDays.of(times, values), times))
                if faults.any():
                    sharing = np.flatnonzero(kinds == kind)
                    covariates = covariates.copy() if covariates is load.covariates else covariates
                    covariates[sharing[: len(covariates), None], rows[faults > 0], column] = np.nan
                    series = tuple(load.series[at] for at in sharing)
                    self.found += [one._replace(variable=name, series=series) for one in spells(times, values, faults)]
        return covariates

    def records(self, weather: WeatherRecords) -> WeatherRecords:
        changed, signature = {}, []
        for (station, name), weights in self._weights(weather).items():
            record, heaviest = weather.records[station, name], max(weights, key=weights.__getitem__)
            judge = self._judge(name, heaviest if weights[heaviest] > _LEAST_WEIGHT_FOR_CLIMATE else None)
            if (key := ("usual days", station, name)) not in weather.cache:
                weather.cache[key] = UsualDays.of(record.observed.starts, record.observed.values)
            observed, found = self._observations(record.observed, name, weather.cache[key], judge)
            verdicts = weather.cache.setdefault(("judged issues", station, name, self.experience.identity), {})
            for issue in (due := self._issues_in_use(record.issues, observed)):
                if issue.issued not in verdicts:
                    usual = weather.cache[key].at(issue.issued, issue.issued, self._usual_in_the_fit(name))
                    verdicts[issue.issued] = _judged_issue(issue, weather.step, record.observed, usual, judge)
            found += _of_issues(due, verdicts, weather.step)
            if found:
                judged = {issue.issued: verdicts[issue.issued][0] for issue in due}
                issues = (judged.get(issue.issued, issue) for issue in record.issues)
                changed[station, name] = Record(observed, tuple(one for one in issues if one is not None))
                signature.append((station, name, len(observed.values), [(one.first, one.last) for one in found]))
            found += self._codes(weather.codes.get((station, name)), record.issues)
            self.found += [one._replace(variable=name, series=tuple(weights), station=station) for one in found]
        if not changed:
            return weather
        # A backtest's next origin mostly finds the same faults, and can then reuse what was worked out from the rest.
        if weather.cache.get("screened", (None,))[0] != (signed := (self.experience.identity, signature)):
            weather.cache["screened"] = signed, replace(weather, records=weather.records | changed)
        return weather.cache["screened"][1]

    def _weights(self, weather: WeatherRecords) -> dict[tuple[str, str], dict[str, float]]:
        """By station and variable: its weight in each series that uses it."""
        weights: dict[tuple[str, str], dict[str, float]] = {}
        for name in filter(quantity_of, weather.variables):
            measuring = {site: weather.measuring(site, name) for site in set(self.sites)}
            for series, site in zip(self.load.series, self.sites, strict=True):
                for station, weight in measuring[site]:
                    if (station, name) in weather.records:
                        weights.setdefault((station, name), {})[series] = weight
        return weights

    def _judge(self, name: str, series: str | None) -> _Judge:
        """With the season of `series`, if the fit has one."""
        quantity, climate, row = quantity_of(name), self.experience.climate, self.experience.climate_rows
        assert quantity is not None
        season: Season | None = None
        if climate is not None and series is not None and series in row:
            season = partial(_normals, climate, row[series], self.load.covariate_names.index(name), name)
        unit = unit_of(name) or (self.load.weather.units.get(name) if self.load.weather else None)
        return lambda times, values, usual: find_faults(times, values, quantity, unit, usual, season)

    def _usual(self, name: str, days: UsualDays, times: np.ndarray) -> UsualDay:
        self.histories.append((name, days))
        return days.at(times, self.history_ends, self._usual_in_the_fit(name))

    def _usual_in_the_fit(self, name: str) -> np.ndarray:
        return np.array(self.experience.usual.get(name, UNKNOWN_DAY))

    def _observations(
        self, observed: TimedValues, name: str, days: UsualDays, judge: _Judge
    ) -> tuple[TimedValues, list[SetAside]]:
        # The last steps are interpolated towards the next observation, so that one is judged too.
        known = observed.before(self.by if math.isfinite(self.by) else self.stop + SHORT_GAP_HOURS * HOUR)
        is_verified = math.isfinite(self.by) and self.load.weather is not None and self.load.weather.is_as_issued
        judged = known.since(min(self.steps.first - DAY, self.by - _JUDGED_SECONDS if is_verified else math.inf))
        faults = judge(judged.starts, judged.values, self._usual(name, days, judged.starts))
        if not faults.any():
            return observed, []
        bad = len(known.values) - len(judged.values) + np.flatnonzero(faults)
        return TimedValues(*(np.delete(one, bad) for one in observed)), spells(judged.starts, judged.values, faults)

    def _issues_in_use(self, issues: Sequence[Issue], observed: TimedValues) -> list[Issue]:
        """The recent ones, and any older one that fills a gap in the observations."""
        known = [issue for issue in issues if issue.issued <= self.by]
        since = min(self.by, self.stop) - _JUDGED_SECONDS
        if not known or self.steps.first >= since:
            return [
                issue for issue in known if issue.issued >= since or _end(issue, self.steps.length) > self.steps.first
            ]
        gaps = self.steps.starts[np.isnan(observed.before(self.by).on(self.steps, held=False))]
        spans = np.searchsorted(gaps, [(issue.first, _end(issue, self.steps.length)) for issue in known])
        return [
            issue
            for issue, (low, high) in zip(known, spans.tolist(), strict=True)
            if issue.issued >= since or low < high
        ]

    def _codes(self, codes: np.ndarray | None, issues: Sequence[Issue]) -> list[SetAside]:
        """The reader has taken these out already. They are named here with the other bad values."""
        if codes is None:
            return []
        times, issued, values = codes.T
        latest = max((issue.issued for issue in issues if issue.issued <= self.by), default=-math.inf)
        # With no time of issue, a code past the load's end is part of a forecast that is known now.
        is_known = (times >= self.steps.first) & (times < self.stop) & ~(issued > self.by)
        is_known &= ~(np.isnan(issued) & (times >= self.by))
        found = []
        for time in np.unique(issued[is_known]).tolist():
            own = is_known & (np.isnan(issued) if math.isnan(time) else issued == time)
            each = spells(times[own], values[own], np.full(own.sum(), Fault.CODE))
            found += [one._replace(issued=time, is_superseded=time < latest) for one in each]
        return found


def _normals(
    climate: Callable[[], Climate], row: int, column: int, name: str, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return climate().normals(row, column, times, kind_of(name) == "sunshine")


def _end(issue: Issue, step: int) -> int:
    return issue.first + issue.members.shape[1] * step


def _judged_issue(
    issue: Issue, step: int, observed: TimedValues, usual: UsualDay, judge: _Judge
) -> tuple[Issue | None, list[SetAside]]:
    """The issue without its bad values; None if it has no others."""
    times, members = Steps(issue.first, step, issue.members.shape[1]).starts, issue.members.astype(float)
    # Each member follows on from the last observation, so that a jump between the two is seen.
    last = observed.before(min(issue.first, issue.issued))
    lead_in = min(len(last.values), 1)
    times = np.broadcast_to(np.append(last.starts[-1:], times), (len(members), lead_in + len(times)))
    members = np.hstack([np.tile(last.values[-1:], (len(members), 1)), members])
    known, faults = ~np.isnan(members), np.zeros(members.shape, dtype=np.int8)
    faults[known] = judge(times[known], members[known], usual)
    times, members, faults = times[:, lead_in:], members[:, lead_in:], faults[:, lead_in:]
    if not (is_bad := faults.any(axis=1)).any():
        return issue, []
    count = int(is_bad.sum()) if len(members) > 1 else 0
    found = [
        one._replace(issued=issue.issued, members=count)
        for one in spells(times.ravel(), members.ravel(), faults.ravel())
    ]
    # A few bad members are dropped whole. If most are bad, the fault is the provider's, and those steps are dropped.
    kept = issue.members[~is_bad] if is_bad.mean() < 0.5 else np.where(faults.any(axis=0), np.nan, issue.members)
    return None if np.isnan(kept).all() else issue._replace(members=kept), found


def _of_issues(
    issues: Sequence[Issue], verdicts: Mapping[float, tuple[Issue | None, list[SetAside]]], step: int
) -> list[SetAside]:
    found, covered_until = [], -math.inf
    for issue in reversed(issues):
        found += [one._replace(is_superseded=one.last < covered_until) for one in verdicts[issue.issued][1]]
        covered_until = max(covered_until, _end(issue, step))
    return found
