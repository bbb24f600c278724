"""The covariates that a forecast expects over its horizon, and samples of how else the weather may turn out."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from koopcast.data.arrays import runs
from koopcast.data.gaps import bridged, short_gaps_bridged
from koopcast.data.load_data import LoadData
from koopcast.data.scaling import distinct_rows
from koopcast.data.steps import Steps
from koopcast.data.weather_records import Site
from koopcast.weather.climate import Climate, Normals
from koopcast.weather.variables import kind_of
from koopcast.weather.verification import VERIFIED_DAYS, Course, Verified, verified

if TYPE_CHECKING:
    from koopcast.weather.error_gp import WeatherGP

SAMPLES = 48
_WEEK = 7 * 86400
_GP_HOURS = np.array([0, 1, 2, 4, 7, 10, 13, 16, 19, 22, 25, 28, 31, 35, 39, 43, 47])  # the leads that it is fitted on
_FEWEST_DRAWS = 4  # to fit it on
_FEWEST_MEMBERS = 3
_UNSEEN = 1.15  # new weather lies so much further from a normal than the weather that it was fitted to
# Once a forecast ends, its last day's mean departure from normal fades slowly, and the rest fast.
_FADE_HOURS = (45, 6)
# Where a value was set aside, whatever stands in for it gets this much more error, as a share of the usual departure
# from normal. It is about a day-ahead forecast's own error, since a source that has failed once is less to be trusted.
_DOUBT = 0.35


class WeatherScenarios(NamedTuple):
    covariates: np.ndarray  # [1 or series, lead, covariate]
    changes: np.ndarray | None = None  # [sample, site, lead, covariate]: from those; None if they are taken as exact
    sites: np.ndarray | None = None  # [series]
    runs_out: int | None = None  # the first lead at which some weather is not known
    basis: str | None = None  # what the samples of a forecast's error come from


class _Variable(NamedTuple):
    """One site's, over the horizon."""

    expected: np.ndarray
    size: np.ndarray  # of the forecast's error
    members: np.ndarray | None  # [member, lead], less their mean; NaN where there are none
    chance: np.ndarray  # the size of what is left to chance where there is no forecast, or it is in doubt
    ends: int | None  # the lead at which the forecast ends, if that is within the horizon
    departures: np.ndarray  # the past's from normal, in their usual sizes
    issues: int  # that have been verified
    least: float


class WeatherPostprocessor:
    """For one forecast. `known` spans its context and the model's horizon, with the weather known `by` then.

    `in_doubt` is [1 or series, step, covariate]: where a value was set aside.
    """

    def __init__(
        self, load: LoadData, known: LoadData, origin: int, sites: list[Site], by: float, in_doubt: np.ndarray
    ) -> None:
        self.in_doubt = in_doubt.copy()
        # The load still feels the last day's weather, so doubt about that day is doubt about the first day ahead.
        last_day, first_day = slice(origin - known.day, origin), slice(origin, origin + known.day)
        self.in_doubt[:, first_day] |= in_doubt[:, last_day].any(axis=1, keepdims=True)
        self.weather, self.known, self.origin, self.sites, self.by = load.weather, known, origin, sites, by
        self.names, self.is_given = known.covariate_names, ~np.isnan(load.covariates)  # by the load's own table

    def scenarios(self, horizon: int, climate: Climate | None, seed: int) -> WeatherScenarios:
        """`climate` has a row for each series; None for that of the last weeks."""
        known, origin = self.known, self.origin
        wanted = slice(origin, origin + horizon)
        if not (np.isnan(known.covariates[:, wanted]).any() or self.in_doubt[:, wanted].any() or self._has_forecasts):
            return WeatherScenarios(known.covariates[:, origin:])
        first, site_of = distinct_rows(len(known.series), known.covariates, self.in_doubt)
        self.climate, self.horizon = climate or Climate.of(known.rows(0, origin)), horizon
        expected = known.covariates[first % len(known.covariates)].copy()
        changes = np.zeros((SAMPLES, len(first), horizon, len(self.names)), dtype=np.float32)
        ends, issues, has_members = [], [], False
        for site, series in enumerate(first.tolist()):
            found = {}
            for column in range(len(self.names)):
                values = expected[site, :, column]
                given = values[~np.isnan(values)]
                if len(given) and (kind_of(self.names[column]) or not np.isin(given, (0, 1)).all()):
                    values[:] = short_gaps_bridged(values, known.day)
                    if self._is_weather(column, values):
                        found[column] = one = self._variable(series, column, values)
                        values[origin:] = np.append(one.expected, np.full(len(values) - origin - horizon, np.nan))
                        ends += [] if one.ends is None else [one.ends]
                        issues += [one.issues] * bool(one.size.any())
                        has_members |= one.members is not None
            if found:
                changes[:, site][..., list(found)] = self._changes(series, found, seed)
        basis = None
        if issues:
            basis = (
                "its members" if has_members else f"{max(issues)} earlier issues" if max(issues) else "a typical error"
            )
        covariates = expected[site_of if len(first) > 1 else slice(None), origin:]
        return WeatherScenarios(covariates, changes if changes.any() else None, site_of, min(ends, default=None), basis)

    @property
    def _has_forecasts(self) -> bool:
        return self.weather is not None and math.isfinite(self.by)

    def _is_weather(self, column: int, values: np.ndarray) -> bool:
        """A covariate with no future at all has likely been forgotten, unless it comes from `data.weather`."""
        if self.weather is not None and self.names[column] in self.weather.variables:
            return True
        has_future = not np.isnan(values[self.origin :]).all() or self.in_doubt[:, self.origin :, column].any()
        return bool(kind_of(self.names[column]) and has_future)

    def _variable(self, series: int, column: int, values: np.ndarray) -> _Variable:
        name, origin, day = self.names[column], self.origin, self.known.day
        steps = self.known.steps._replace(size=origin + self.horizon)
        normals = self.climate.normals(series, column, steps.starts, kind_of(name) == "sunshine")
        end = min(int(np.flatnonzero(~np.isnan(values))[-1]) + 1, steps.size)
        in_doubt = self.in_doubt[series % len(self.in_doubt), : steps.size, column]
        # Only long gaps are left. One that lies between the readings and the start of a forecast is not a fault.
        gaps = [
            (first, stop)
            for _, first, stop in zip(*runs(np.isnan(values[None, :end])), strict=True)
            if first > origin or (first > 0 and stop > origin and in_doubt[first:stop].any())
        ]
        values = np.append(bridged(values, day)[:end], np.full(steps.size - end, np.nan))
        size, members, issues = np.zeros(steps.size), None, 0
        is_forecast = self._has_forecasts and self.weather is not None and name in self.weather.variables
        if is_forecast and (found := self._verified(series, column, self.by, steps.starts[-1] + steps.length)):
            correction, own_size, errors = found
            rows = slice(max(steps.size - len(correction), origin), None)
            taken = slice(-len(values[rows]), None)
            is_own = ~self.is_given[series % len(self.is_given), : steps.size, column][rows]
            values[rows] += is_own * np.nan_to_num(correction[taken])
            size[rows], issues = is_own * np.nan_to_num(own_size[taken]), len(errors)
            members = self._members(series, name, steps, size > 0)
        if size.any() and (unsized := in_doubt & (size == 0)).any():
            size[unsized] = np.interp(np.flatnonzero(unsized), np.flatnonzero(size), size[size > 0])
        lasting = np.ones(steps.size)
        for first, stop in [*gaps, (end, steps.size)]:
            until = Normals(normals.mean[:stop], normals.spread[:stop])
            lasting[first:stop] = _continue(values[:stop], first, until, day)[first:]
            size[first:stop] = size[first - 1] * lasting[first:stop]
        least = (
            0.0 if kind_of(name) != "temperature" and np.nanmin(self.known.covariates[..., column]) >= 0 else -np.inf
        )
        # A forecast's own error is enlarged where there is one, since separate samples could cancel it by chance.
        doubt, has_error = _DOUBT * in_doubt, (size > 0) & (members is None)
        size = np.hypot(size, doubt * has_error * normals.spread)
        chance = _UNSEEN * normals.spread * np.sqrt(1 - lasting**2 + (doubt * ~has_error) ** 2)
        departures = (values - normals.mean) / normals.spread
        ahead = slice(origin, None)
        return _Variable(
            values[ahead].clip(min=least),
            size[ahead],
            None if members is None else members[:, ahead],
            chance[ahead],
            max(end - origin, 0) if end < steps.size else None,
            departures[: min(origin, end)],
            issues,
            least,
        )

    def _verified(self, series: int, column: int, by: float, stop: int) -> Verified | None:
        """For the steps from where the observations end, up to the time `stop`."""
        assert self.weather is not None
        name, site, length = self.names[column], self.sites[series], self.known.steps.length
        now = self.known.steps.first + self.known.steps.row(by) * length
        steps = Steps(now - VERIFIED_DAYS * 86400, length, (stop - now) // length + VERIFIED_DAYS * self.known.day)
        observed = self.weather.observed(site, name, steps, by)
        # Observations may end some days before the issue.
        latest = np.flatnonzero(~np.isnan(observed[steps.row(now) - 7 * steps.day :]))
        origin = max(steps.row(now) - 7 * steps.day + int(latest[-1]) + 1 if len(latest) else steps.row(now), 0)
        ahead = Steps(steps.first + origin * length, length, steps.size - origin)
        if ahead.size <= 0:
            return None
        forecast, issued = self.weather.forecast(site, name, ahead, by)
        if np.isnan(forecast).all():
            return None
        course = Course(
            steps,
            observed,
            self.climate.normals(series, column, steps.starts, kind_of(name) == "sunshine"),
            kind_of(name),
        )
        return verified(course, self.weather.issues(site, name, by), origin, forecast, issued)

    def _members(self, series: int, name: str, steps: Steps, is_forecast: np.ndarray) -> np.ndarray | None:
        assert self.weather is not None
        latest = self.weather.issues(self.sites[series], name, self.by)[-1]
        if len(latest.members) < _FEWEST_MEMBERS:
            return None
        members = latest.on(steps)
        return np.where(is_forecast, members - members.mean(axis=0), np.nan)

    def _changes(self, series: int, found: dict[int, _Variable], seed: int) -> np.ndarray:
        """[sample, lead, variable]. Every site has the same draws, as if one front crossed them all."""
        hours = torch.arange(self.horizon).double() * 24 / self.known.day
        size, chance = (
            np.stack([getattr(one, name) for one in found.values()], axis=-1) for name in ("size", "chance")
        )
        changes = np.zeros((SAMPLES, *size.shape))
        if size.any():
            draws = self._error_gp(series, list(found)).sample(hours, SAMPLES, torch.Generator().manual_seed(seed))
            changes += size * draws.numpy()
        for at, one in enumerate(found.values()):
            if one.members is not None:
                members = one.members[np.arange(SAMPLES) % len(one.members)]
                changes[..., at] = np.where(np.isnan(members), changes[..., at], members)
        if chance.any():
            past = np.stack(
                [one.departures[-min(len(one.departures) for one in found.values()) :] for one in found.values()],
                axis=-1,
            )
            days = past[len(past) % self.known.day :: self.known.day // 24]
            stretches = np.array([days[start + _GP_HOURS] for start in range(0, len(days) - _GP_HOURS[-1], 24)])
            gp = _fitted_gp(stretches.reshape(-1, len(_GP_HOURS), len(found)))
            changes += chance * gp.sample(hours, SAMPLES, torch.Generator().manual_seed(seed + 1)).numpy()
        return np.maximum(changes, np.stack([one.least - one.expected for one in found.values()], axis=-1))

    def _error_gp(self, series: int, columns: list[int]) -> "WeatherGP":
        """Fitted once a week, on the issues that were verified by then."""
        assert self.weather is not None
        week, site = int(self.by // _WEEK * _WEEK), self.sites[series]
        key = "gp", week, site, tuple(columns), self.climate.weights[self.climate.sites[series]].tobytes()
        if key not in self.weather.cache:
            stop = self.known.steps.first + self.known.steps.row(week + 3 * 86400) * self.known.steps.length
            each = [found.errors if (found := self._verified(series, column, week, stop)) else {} for column in columns]
            issues = sorted(set.intersection(*map(set, each)))
            draws = np.array([[errors[issue][_GP_HOURS] for errors in each] for issue in issues])
            self.weather.cache[key] = _fitted_gp(draws.reshape(-1, len(columns), len(_GP_HOURS)).swapaxes(1, 2))
        return self.weather.cache[key]


def _continue(values: np.ndarray, end: int, normals: Normals, day: int) -> np.ndarray:
    """Fills `values` from `end` on with a return to normal. Returns the share of the last departure that lasts."""
    hours = (np.arange(len(values)) - end + 1).clip(min=0) * 24 / day
    slow, fast = (np.exp(-hours / length) for length in _FADE_HOURS)
    last_day = slice(max(end - day, 0), end)
    departure = values[last_day] - normals.mean[last_day]
    mean = departure.sum() / normals.spread[last_day].sum()
    rest = np.clip(departure[-1] / normals.spread[end - 1] - mean, -3, 3)
    values[end:] = (normals.mean + normals.spread * (mean * slow + rest * fast))[end:]
    return np.sqrt((slow**2 + fast**2) / 2)


def _fitted_gp(draws: np.ndarray) -> "WeatherGP":
    """`draws` is [draw, one of `_GP_HOURS`, variable]. It is fitted on the leads that most of them have."""
    from koopcast.weather.error_gp import WeatherGP

    gp, known = WeatherGP(draws.shape[2]), ~np.isnan(draws).any(axis=2)
    leads = 2 * known.sum(axis=0) > len(draws)
    whole = draws[known[:, leads].all(axis=1)][:, leads]
    if len(whole) >= _FEWEST_DRAWS and leads.sum() >= _FEWEST_DRAWS:
        gp.fit(torch.from_numpy(_GP_HOURS[leads]).double(), torch.from_numpy(whole.clip(-5, 5)))
    return gp
