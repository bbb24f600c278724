"""Takes the bad values out of a load's weather, however it arrived: in its own table, as observations or as issues.

The load that was read, and the load that a model holds, keep every value. Each fit and each forecast judges the values
by what was known at its own time, so a later correction takes effect, and no judgement looks ahead.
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

# Observations and issues are judged this far back. The margin over `VERIFIED_DAYS` is there because the error model is
# fitted only once a week, and because an issue may be older than its values.
_JUDGED_SECONDS = (VERIFIED_DAYS + 28) * DAY
_LEAST_WEIGHT_FOR_CLIMATE = 0.5  # a series' climate describes a station only if the station has more weight than this
# A function from times, values and the usual day to a `Fault` for each value.
_FaultFinder = Callable[[np.ndarray, np.ndarray, UsualDay], np.ndarray]


@dataclass(frozen=True)
class WeatherReference:
    """What a fit has learned of the weather, for new values to be judged against."""

    usual_days: Mapping[str, SavedDay] = field(default_factory=dict)  # by variable: wide enough for any season
    climate: Callable[[], Climate] | None = None  # a function, since the climate is needed only for a doubtful value
    climate_rows: Mapping[str, int] = field(default_factory=dict)  # by series: its row in the climate
    cache_key: object = None  # stands for the other fields in a cache, so that an issue is judged only once


class ScreenedWeather(NamedTuple):
    """The result of the checks."""

    load: LoadData  # with NaN in place of the bad values
    set_aside: list[SetAside]
    histories: Sequence[tuple[str, UsualDays]] = ()  # a variable's name and its usual days, for each place

    def usual_days(self, as_of: float) -> dict[str, SavedDay]:
        """By variable, a usual day that is wide enough for all places and seasons, for a `WeatherReference`."""
        by_variable: dict[str, list[np.ndarray]] = {}
        for name, days in self.histories:
            by_variable.setdefault(name, []).append(days.overall(as_of))
        usual = {name: widest(np.array(days_of_places)) for name, days_of_places in by_variable.items()}
        return {name: tuple(day.tolist()) for name, day in usual.items() if np.isfinite(day).all()}

    @property
    def variables(self) -> set[str]:
        """The covariates whose gaps are filled in."""
        return {
            *(self.load.weather.variables if self.load.weather else ()),
            *(spell.variable for spell in self.set_aside),
        }

    def filled_in(self, sites: Sequence[Site], as_of: float) -> LoadData:
        """The load with the remaining weather in its covariates, and with the gaps in that weather filled."""
        return gaps_filled(self.load.with_weather(sites, as_of), self.variables)

    def in_doubt(self) -> np.ndarray:
        """[1 or series, step, covariate]: where a value that would have been used was set aside."""
        load, steps = self.load, self.load.steps
        used = [spell for spell in self.set_aside if not spell.is_superseded]
        is_shared = all(len(spell.series) == len(load.series) for spell in used)
        mask = np.zeros((1 if is_shared else len(load.series), *load.covariates.shape[1:]), dtype=bool)
        for spell in used:
            first_row = max((spell.first - steps.first) // steps.length, 0)
            stop_row = max((spell.last + steps.length - steps.first) // steps.length, 0)
            series = slice(None) if is_shared else load.positions(spell.series)
            mask[series, first_row:stop_row, load.covariate_names.index(spell.variable)] = True
        return mask


def screened(
    load: LoadData, sites: Sequence[Site], origin: int, as_of: float, reference: WeatherReference
) -> ScreenedWeather:
    """Judges the weather that a forecast or a fit on the rows of `load` can read.

    The site's history ends at row `origin`. Observations and issues count if they were known at `as_of`.
    """
    screener = _Screener(load, sites, origin, as_of, reference)
    covariates = screener.screened_table()
    weather = load.weather and screener.screened_records(load.weather)
    # Observations in the load's table are in the weather's records too, and are named only once.
    in_records = {(spell.variable, spell.last, spell.value) for spell in screener.found if spell.station is not None}
    found = [
        spell
        for spell in screener.found
        if spell.station is not None or (spell.variable, spell.last, spell.value) not in in_records
    ]
    found = [spell for spell in found if spell.first < screener.stop]
    if screener.found:
        load = replace(load, covariates=covariates, weather=weather)
    return ScreenedWeather(load, found, screener.histories)


class _Screener:
    """One pass of the checks over a load. It collects the bad spells in `found`."""

    def __init__(
        self, load: LoadData, sites: Sequence[Site], origin: int, as_of: float, reference: WeatherReference
    ) -> None:
        self.load = load
        self.sites = sites
        self.as_of = as_of
        self.reference = reference
        self.steps = load.steps
        self.stop = self.steps.stop
        self.history_ends = self.steps.first + origin * self.steps.length
        self.found: list[SetAside] = []
        self.histories: list[tuple[str, UsualDays]] = []

    def screened_table(self) -> np.ndarray:
        """The covariates of the load's own table and of `data.future`, with NaN in place of bad weather."""
        load, covariates, starts = self.load, self.load.covariates, self.steps.starts
        for column, name in enumerate(load.covariate_names):
            if quantity_of(name) is None or np.isnan(load.covariates[..., column]).all():
                continue
            firsts, groups = distinct_rows(len(load.series), load.covariates[..., column])
            for group, first in enumerate(firsts.tolist()):
                values = load.covariates[first, :, column]
                rows = np.flatnonzero(~np.isnan(values))
                times, values = starts[rows], values[rows]
                judge = self._fault_finder(name, load.series[first])
                faults = judge(times, values, self._note_usual_days(name, UsualDays.of(times, values), times))
                if faults.any():
                    sharing = np.flatnonzero(groups == group)
                    covariates = covariates.copy() if covariates is load.covariates else covariates
                    covariates[sharing[: len(covariates), None], rows[faults > 0], column] = np.nan
                    series = tuple(load.series[row] for row in sharing)
                    self.found += [
                        spell._replace(variable=name, series=series) for spell in spells(times, values, faults)
                    ]
        return covariates

    def screened_records(self, weather: WeatherRecords) -> WeatherRecords:
        """The records without their bad observations and the bad values of their issues."""
        changed, signature = {}, []
        for (station, name), weights in self._weights(weather).items():
            record = weather.records[station, name]
            heaviest = max(weights, key=weights.__getitem__)
            judge = self._fault_finder(name, heaviest if weights[heaviest] > _LEAST_WEIGHT_FOR_CLIMATE else None)
            if (key := ("usual days", station, name)) not in weather.cache:
                weather.cache[key] = UsualDays.of(record.observed.starts, record.observed.values)
            observed, found = self._observations(record.observed, name, weather.cache[key], judge)
            verdicts = weather.cache.setdefault(("judged issues", station, name, self.reference.cache_key), {})
            in_use = self._issues_in_use(record.issues, observed)
            for issue in in_use:
                if issue.issued not in verdicts:
                    usual = weather.cache[key].at(issue.issued, issue.issued, self._usual_in_the_fit(name))
                    verdicts[issue.issued] = _judged_issue(issue, weather.step, record.observed, usual, judge)
            found += _spells_of_issues(in_use, verdicts, weather.step)
            if found:
                judged = {issue.issued: verdicts[issue.issued][0] for issue in in_use}
                issues = (judged.get(issue.issued, issue) for issue in record.issues)
                changed[station, name] = Record(observed, tuple(issue for issue in issues if issue is not None))
                signature.append((station, name, len(observed.values), [(spell.first, spell.last) for spell in found]))
            found += self._codes(weather.codes.get((station, name)), record.issues)
            self.found += [spell._replace(variable=name, series=tuple(weights), station=station) for spell in found]
        if not changed:
            return weather
        # A backtest's next origin mostly finds the same faults. It then gets the same records, with their cache.
        screened_key = self.reference.cache_key, signature
        if weather.cache.get("screened", (None,))[0] != screened_key:
            weather.cache["screened"] = screened_key, replace(weather, records=weather.records | changed)
        return weather.cache["screened"][1]

    def _weights(self, weather: WeatherRecords) -> dict[tuple[str, str], dict[str, float]]:
        """By station and variable: the station's weight in each series that uses it."""
        weights: dict[tuple[str, str], dict[str, float]] = {}
        for name in filter(quantity_of, weather.variables):
            measuring = {site: weather.measuring(site, name) for site in set(self.sites)}
            for series, site in zip(self.load.series, self.sites, strict=True):
                for station, weight in measuring[site]:
                    if (station, name) in weather.records:
                        weights.setdefault((station, name), {})[series] = weight
        return weights

    def _fault_finder(self, name: str, series: str | None) -> _FaultFinder:
        """`find_faults` for the variable `name`, with the seasonal normals of `series` if the fit has them."""
        quantity, climate, rows = quantity_of(name), self.reference.climate, self.reference.climate_rows
        assert quantity is not None
        season: Season | None = None
        if climate is not None and series is not None and series in rows:
            season = partial(_normals, climate, rows[series], self.load.covariate_names.index(name), name)
        unit = unit_of(name) or (self.load.weather.units.get(name) if self.load.weather else None)
        return lambda times, values, usual: find_faults(times, values, quantity, unit, usual, season)

    def _note_usual_days(self, name: str, days: UsualDays, times: np.ndarray) -> UsualDay:
        """Adds `days` to `histories`, and returns the usual day that the values at `times` are judged by."""
        self.histories.append((name, days))
        return days.at(times, self.history_ends, self._usual_in_the_fit(name))

    def _usual_in_the_fit(self, name: str) -> np.ndarray:
        return np.array(self.reference.usual_days.get(name, UNKNOWN_DAY))

    def _observations(
        self, observed: TimedValues, name: str, days: UsualDays, judge: _FaultFinder
    ) -> tuple[TimedValues, list[SetAside]]:
        """The observations without the bad ones, and the spells of the bad ones."""
        # The last steps are interpolated towards the next observation, so that observation is judged too.
        known = observed.before(self.as_of if math.isfinite(self.as_of) else self.stop + SHORT_GAP_HOURS * HOUR)
        is_verified = math.isfinite(self.as_of) and self.load.weather is not None and self.load.weather.is_as_issued
        judged = known.since(min(self.steps.first - DAY, self.as_of - _JUDGED_SECONDS if is_verified else math.inf))
        faults = judge(judged.starts, judged.values, self._note_usual_days(name, days, judged.starts))
        if not faults.any():
            return observed, []
        bad = len(known.values) - len(judged.values) + np.flatnonzero(faults)
        return TimedValues(*(np.delete(array, bad) for array in observed)), spells(judged.starts, judged.values, faults)

    def _issues_in_use(self, issues: Sequence[Issue], observed: TimedValues) -> list[Issue]:
        """The recent issues, and any older issue that fills a gap in the observations."""
        known = [issue for issue in issues if issue.issued <= self.as_of]
        since = min(self.as_of, self.stop) - _JUDGED_SECONDS
        if not known or self.steps.first >= since:
            return [
                issue for issue in known if issue.issued >= since or issue.end(self.steps.length) > self.steps.first
            ]
        gaps = self.steps.starts[np.isnan(observed.before(self.as_of).on(self.steps, held=False))]
        spans = np.searchsorted(gaps, [(issue.first, issue.end(self.steps.length)) for issue in known])
        return [
            issue
            for issue, (low, high) in zip(known, spans.tolist(), strict=True)
            if issue.issued >= since or low < high
        ]

    def _codes(self, codes: np.ndarray | None, issues: Sequence[Issue]) -> list[SetAside]:
        """The spells of missing-value codes, such as -9999. The reader has removed them, and they are reported here."""
        if codes is None:
            return []
        times, issued, values = codes.T
        latest = max((issue.issued for issue in issues if issue.issued <= self.as_of), default=-math.inf)
        # With no time of issue, a code past the load's end is part of a forecast that is known now.
        is_known = (times >= self.steps.first) & (times < self.stop) & ~(issued > self.as_of)
        is_known &= ~(np.isnan(issued) & (times >= self.as_of))
        found = []
        for time in np.unique(issued[is_known]).tolist():
            in_issue = is_known & (np.isnan(issued) if math.isnan(time) else issued == time)
            issue_spells = spells(times[in_issue], values[in_issue], np.full(in_issue.sum(), Fault.CODE))
            found += [spell._replace(issued=time, is_superseded=time < latest) for spell in issue_spells]
        return found


def _normals(
    climate: Callable[[], Climate], row: int, column: int, name: str, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return climate().normals(row, column, times, kind_of(name) == "sunshine")


def _judged_issue(
    issue: Issue, step: int, observed: TimedValues, usual: UsualDay, judge: _FaultFinder
) -> tuple[Issue | None, list[SetAside]]:
    """The issue without its bad values, or None if all are bad; and the spells of the bad values."""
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
        spell._replace(issued=issue.issued, members=count)
        for spell in spells(times.ravel(), members.ravel(), faults.ravel())
    ]
    # A few bad members are dropped whole. If most are bad, the fault is the provider's, and those steps are dropped.
    kept = issue.members[~is_bad] if is_bad.mean() < 0.5 else np.where(faults.any(axis=0), np.nan, issue.members)
    return None if np.isnan(kept).all() else issue._replace(members=kept), found


def _spells_of_issues(
    issues: Sequence[Issue], verdicts: Mapping[float, tuple[Issue | None, list[SetAside]]], step: int
) -> list[SetAside]:
    """The issues' bad spells. A spell that ends before some later issue does is marked as superseded."""
    found, covered_until = [], -math.inf
    for issue in reversed(issues):
        found += [spell._replace(is_superseded=spell.last < covered_until) for spell in verdicts[issue.issued][1]]
        covered_until = max(covered_until, issue.end(step))
    return found
