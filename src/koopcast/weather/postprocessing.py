"""The covariates that a forecast expects over its horizon, and samples of how else the weather may turn out."""

import math
from typing import NamedTuple

import numpy as np
import torch

from koopcast.data.arrays import runs
from koopcast.data.gaps import bridged, short_gaps_bridged
from koopcast.data.load_data import LoadData
from koopcast.data.scaling import distinct_rows
from koopcast.data.steps import Steps
from koopcast.data.weather_records import Site
from koopcast.weather.climate import Climate, Normals
from koopcast.weather.error_covariance import ErrorCovariance, late_covariance, usual_covariance
from koopcast.weather.error_fits import fitted_covariance
from koopcast.weather.variables import kind_of
from koopcast.weather.verification import (
    VERIFIED_DAYS,
    ForecastCorrection,
    IssuedWeather,
    ObservedWeather,
    learned_correction,
)

SAMPLES = 48  # weather scenarios for each forecast
_WEEK = 7 * 86400
# The leads, in hours, that a Gaussian process (GP) of the errors is fitted on.
_GP_HOURS = np.array([0, 1, 2, 4, 7, 10, 13, 16, 19, 22, 25, 28, 31, 35, 39, 43, 47])
_FEWEST_DRAWS = 4  # with fewer draws or leads than this, a GP keeps its usual parameters
_FEWEST_MEMBERS = 3  # a smaller ensemble is not used for samples
# New weather lies this many times further from a normal than the weather that the normal was fitted to.
_OUT_OF_SAMPLE_FACTOR = 1.15
# Once a weather forecast ends, its last day's mean departure from normal fades slowly, and the remainder fades fast.
_SLOW_FADE_HOURS = 45
_FAST_FADE_HOURS = 6
# Where a value was set aside, whatever stands in for it gets this much more error, as a share of the usual departure
# from normal. It is about a day-ahead forecast's own error, since a source that has failed once is less to be trusted.
_SUBSTITUTE_ERROR = 0.35


class WeatherScenarios(NamedTuple):
    """The covariates over a forecast's horizon: their expected values, and samples of the weather's error."""

    covariates: np.ndarray  # [1 or series, lead, covariate]
    changes: np.ndarray | None = None  # [sample, site, lead, covariate]: to add to `covariates`; None if exact
    sites: np.ndarray | None = None  # [series]: each series' site in `changes`
    runs_out: int | None = None  # the first lead at which some weather is not known
    basis: str | None = None  # in words, what the samples of the weather forecast's error come from


class _VariableForecast(NamedTuple):
    """One weather variable at one site. Arrays are [lead] unless they say otherwise."""

    expected: np.ndarray
    error_size: np.ndarray  # the standard deviation of the weather forecast's error
    members: np.ndarray | None  # [member, lead]: an ensemble's members minus their mean; NaN where there are none
    # The standard deviation of a draw from the climate, for leads with no forecast or with a value that was set aside.
    climate_size: np.ndarray
    ends: int | None  # the lead at which the weather forecast ends, if that is within the horizon
    departures: np.ndarray  # [past step]: departures from normal, in standard deviations
    verified_issues: int  # how many earlier issues have been compared with observations
    least: float  # the lowest value that the variable can take


class WeatherPostprocessor:
    """Corrects the weather of one load forecast, and samples the weather's error.

    `load` still has its weather records. `known` is the same load with the weather known at `as_of` in its covariates.
    Both span the context and the model's horizon. `in_doubt` [1 or series, step, covariate] marks values set aside.
    `is_basic` keeps to the basic correction of verification.py, and to one covariance of the errors at all leads.
    """

    def __init__(
        self,
        load: LoadData,
        known: LoadData,
        origin: int,
        sites: list[Site],
        as_of: float,
        in_doubt: np.ndarray,
        is_basic: bool,
    ) -> None:
        self.in_doubt = in_doubt.copy()
        # The load still feels the last day's weather, so doubt about that day is doubt about the first day ahead.
        last_day, first_day = slice(origin - known.day, origin), slice(origin, origin + known.day)
        self.in_doubt[:, first_day] |= in_doubt[:, last_day].any(axis=1, keepdims=True)
        self.weather = load.weather
        self.known = known
        self.origin = origin
        self.sites = sites
        self.as_of = as_of
        self.is_basic = is_basic
        self.names = known.covariate_names
        self.is_given = ~np.isnan(load.covariates)  # values from the load's own table, which are taken as exact

    def scenarios(self, horizon: int, climate: Climate | None, seed: int) -> WeatherScenarios:
        """The scenarios for `horizon` steps. With no `climate`, one is fitted on the rows before the origin."""
        known, origin = self.known, self.origin
        ahead = slice(origin, origin + horizon)
        if not (np.isnan(known.covariates[:, ahead]).any() or self.in_doubt[:, ahead].any() or self._has_forecasts):
            return WeatherScenarios(known.covariates[:, origin:])
        first_series, site_of = distinct_rows(len(known.series), known.covariates, self.in_doubt)
        self.climate = climate or Climate.of(known.rows(0, origin))
        self.horizon = horizon
        expected = known.covariates[first_series % len(known.covariates)].copy()
        changes = np.zeros((SAMPLES, len(first_series), horizon, len(self.names)), dtype=np.float32)
        forecasts: list[_VariableForecast] = []
        for site, series in enumerate(first_series.tolist()):
            if by_column := self._complete_site(series, expected[site]):
                changes[:, site][..., list(by_column)] = self._sampled_changes(series, by_column, seed)
                forecasts += by_column.values()
        covariates = expected[site_of if len(first_series) > 1 else slice(None), origin:]
        runs_out = min((forecast.ends for forecast in forecasts if forecast.ends is not None), default=None)
        return WeatherScenarios(covariates, changes if changes.any() else None, site_of, runs_out, _basis(forecasts))

    def _complete_site(self, series: int, covariates: np.ndarray) -> dict[int, _VariableForecast]:
        """Writes the expected weather into one site's `covariates` [step, covariate]. Returns it by column too."""
        by_column = {}
        for column, name in enumerate(self.names):
            values = covariates[:, column]
            given = values[~np.isnan(values)]
            is_flag = not kind_of(name) and np.isin(given, (0, 1)).all()
            if not len(given) or is_flag:
                continue
            values[:] = short_gaps_bridged(values, self.known.day)
            if self._is_weather(column, values):
                by_column[column] = forecast = self._variable_forecast(series, column, values)
                past_the_horizon = np.full(len(values) - self.origin - self.horizon, np.nan)
                values[self.origin :] = np.append(forecast.expected, past_the_horizon)
        return by_column

    @property
    def _has_forecasts(self) -> bool:
        return self.weather is not None and math.isfinite(self.as_of)

    def _is_weather(self, column: int, values: np.ndarray) -> bool:
        """Whether the covariate is treated as weather, which may run out and return to normal.

        A covariate with no future at all has likely been forgotten, unless it comes from `data.weather`.
        """
        if self.weather is not None and self.names[column] in self.weather.variables:
            return True
        has_future = not np.isnan(values[self.origin :]).all() or self.in_doubt[:, self.origin :, column].any()
        return bool(kind_of(self.names[column]) and has_future)

    def _variable_forecast(self, series: int, column: int, values: np.ndarray) -> _VariableForecast:
        """From the variable's known `values` [step]: corrected, continued where they run out, and given error sizes."""
        name, origin, day = self.names[column], self.origin, self.known.day
        steps = self.known.steps._replace(size=origin + self.horizon)
        normals = self.climate.normals(series, column, steps.starts, kind_of(name) == "sunshine")
        end = min(int(np.flatnonzero(~np.isnan(values))[-1]) + 1, steps.size)
        in_doubt = self.in_doubt[series % len(self.in_doubt), : steps.size, column]
        # Only long gaps are left. A gap between the readings and the start of a weather forecast is not a fault.
        gaps = [
            (first, stop)
            for _, first, stop in zip(*runs(np.isnan(values[None, :end])), strict=True)
            if first > origin or (first > 0 and stop > origin and in_doubt[first:stop].any())
        ]
        values = np.append(bridged(values, day)[:end], np.full(steps.size - end, np.nan))
        size, members, issues = np.zeros(steps.size), None, 0
        is_forecast = self._has_forecasts and self.weather is not None and name in self.weather.variables
        if is_forecast and (found := self._correction(series, column, self.as_of, steps.stop)):
            correction, corrected_size, errors = found
            rows = slice(max(steps.size - len(correction), origin), None)
            taken = slice(-len(values[rows]), None)
            is_from_records = ~self.is_given[series % len(self.is_given), : steps.size, column][rows]
            values[rows] += is_from_records * np.nan_to_num(correction[taken])
            size[rows], issues = is_from_records * np.nan_to_num(corrected_size[taken]), len(errors)
            members = self._members(series, name, steps, size > 0)
        if size.any() and (unsized := in_doubt & (size == 0)).any():
            size[unsized] = np.interp(np.flatnonzero(unsized), np.flatnonzero(size), size[size > 0])
        lasting = np.ones(steps.size)  # the share of the last known departure from normal that remains
        for first, stop in [*gaps, (end, steps.size)]:
            until = Normals(normals.mean[:stop], normals.spread[:stop])
            lasting[first:stop] = _return_to_normal(values[:stop], first, until, day)[first:]
            size[first:stop] = size[first - 1] * lasting[first:stop]
        is_never_negative = kind_of(name) != "temperature" and np.nanmin(self.known.covariates[..., column]) >= 0
        least = 0.0 if is_never_negative else -np.inf
        # Doubt enlarges the forecast's error where there is one, since a separate draw could cancel that by chance.
        doubt, has_error = _SUBSTITUTE_ERROR * in_doubt, (size > 0) & (members is None)
        size = np.hypot(size, doubt * has_error * normals.spread)
        climate_size = _OUT_OF_SAMPLE_FACTOR * normals.spread * np.sqrt(1 - lasting**2 + (doubt * ~has_error) ** 2)
        departures = (values - normals.mean) / normals.spread
        ahead = slice(origin, None)
        return _VariableForecast(
            values[ahead].clip(min=least),
            size[ahead],
            None if members is None else members[:, ahead],
            climate_size[ahead],
            max(end - origin, 0) if end < steps.size else None,
            departures[: min(origin, end)],
            issues,
            least,
        )

    def _correction(self, series: int, column: int, as_of: float, stop: int) -> ForecastCorrection | None:
        """For the steps from where the observations end, up to the time `stop`. None if no forecast covers them."""
        assert self.weather is not None
        weather = self.weather
        name, site, length = self.names[column], self.sites[series], self.known.steps.length
        now = self.known.steps.first + self.known.steps.row(as_of) * length
        steps = Steps(now - VERIFIED_DAYS * 86400, length, (stop - now) // length + VERIFIED_DAYS * self.known.day)
        observed = weather.observed(site, name, steps, as_of)
        # Observations may end some days before the issue.
        week_ago = steps.row(now) - 7 * steps.day
        latest = np.flatnonzero(~np.isnan(observed[week_ago:]))
        origin = max(week_ago + int(latest[-1]) + 1 if len(latest) else steps.row(now), 0)
        ahead = Steps(steps.first + origin * length, length, steps.size - origin)
        if ahead.size <= 0:
            return None

        def issued(variable: str) -> IssuedWeather:
            is_sunshine = kind_of(variable) == "sunshine"
            normals = self.climate.normals(series, self.names.index(variable), steps.starts, is_sunshine)
            issues = weather.issues(site, variable, as_of)
            return IssuedWeather(issues, *weather.forecast(site, variable, ahead, as_of), normals)

        if np.isnan((own := issued(name)).forecast).all():
            return None
        other_names = [other for other in self.names if other != name and other in weather.variables]
        others = None if self.is_basic else list(map(issued, other_names))
        return learned_correction(ObservedWeather(steps, observed, own.normals, kind_of(name)), origin, own, others)

    def _members(self, series: int, name: str, steps: Steps, is_forecast: np.ndarray) -> np.ndarray | None:
        """[member, step]: the latest issue's members minus their mean. None if that issue has too few members."""
        assert self.weather is not None
        latest = self.weather.issues(self.sites[series], name, self.as_of)[-1]
        if len(latest.members) < _FEWEST_MEMBERS:
            return None
        members = latest.on(steps)
        return np.where(is_forecast, members - members.mean(axis=0), np.nan)

    def _sampled_changes(self, series: int, by_column: dict[int, _VariableForecast], seed: int) -> np.ndarray:
        """[sample, lead, variable]. Every site has the same random draws, as if one front crossed all the sites."""
        forecasts = list(by_column.values())
        hours = torch.arange(self.horizon).double() * 24 / self.known.day
        error_size = np.stack([forecast.error_size for forecast in forecasts], axis=-1)
        climate_size = np.stack([forecast.climate_size for forecast in forecasts], axis=-1)
        changes = np.zeros((SAMPLES, *error_size.shape))
        if error_size.any():
            gp = self._error_gp(series, list(by_column))
            draws = gp.sample(hours, SAMPLES, torch.Generator().manual_seed(seed)).numpy()
            changes += error_size * (draws if self.is_basic else self._with_late_errors(draws, forecasts, hours, seed))
        for variable, forecast in enumerate(forecasts):
            if forecast.members is not None:
                members = forecast.members[np.arange(SAMPLES) % len(forecast.members)]
                changes[..., variable] = np.where(np.isnan(members), changes[..., variable], members)
        if climate_size.any():
            gp = self._departure_gp(forecasts)
            changes += climate_size * gp.sample(hours, SAMPLES, torch.Generator().manual_seed(seed + 1)).numpy()
        return np.maximum(changes, np.stack([forecast.least - forecast.expected for forecast in forecasts], axis=-1))

    def _with_late_errors(
        self, draws: np.ndarray, forecasts: list[_VariableForecast], hours: torch.Tensor, seed: int
    ) -> np.ndarray:
        """Draws [sample, lead, variable] with a variance of 1, from those of the first day's kind of error.

        What an error gains after the first day is of another kind: a whole front comes early, or fails to come. So it
        lasts for longer, and the variables err together as they depart from normal together.
        """
        size = np.stack([forecast.error_size for forecast in forecasts], axis=-1)
        first_day = size[np.arange(len(size)) % self.known.day]
        late_share = np.where(first_day > 0, 1 - (first_day / np.maximum(size, first_day + 1e-12)) ** 2, 0)
        covariance = late_covariance(_past_departures(forecasts))
        late = covariance.sample(hours, SAMPLES, torch.Generator().manual_seed(seed + 2)).numpy()
        draws = np.sqrt(1 - late_share) * draws + np.sqrt(late_share) * late
        return draws / np.sqrt(np.mean(draws**2, axis=0))

    def _departure_gp(self, forecasts: list[_VariableForecast]) -> ErrorCovariance:
        """A GP of the weather's departures from normal, fitted on two-day stretches of the past."""
        past = _past_departures(forecasts)
        hourly = past[len(past) % self.known.day :: self.known.day // 24]
        stretches = np.array([hourly[start + _GP_HOURS] for start in range(0, len(hourly) - _GP_HOURS[-1], 24)])
        return _fitted_gp(stretches.reshape(-1, len(_GP_HOURS), len(forecasts)))

    def _error_gp(self, series: int, columns: list[int]) -> ErrorCovariance:
        """A GP of the weather forecast's errors. It is fitted once a week, on the issues that were verified by then."""
        assert self.weather is not None
        week, site = int(self.as_of // _WEEK * _WEEK), self.sites[series]
        normals = self.climate.weights[self.climate.sites[series]].tobytes()
        key = week, site, tuple(columns), normals, self.is_basic
        if key not in self.weather.cache_of_the_past:
            stop = self.known.steps.first + self.known.steps.row(week + 3 * 86400) * self.known.steps.length
            corrections = [self._correction(series, column, week, stop) for column in columns]
            errors_by_variable = [correction.errors if correction else {} for correction in corrections]
            issues = sorted(set.intersection(*map(set, errors_by_variable)))
            draws = np.array([[errors[issue][_GP_HOURS] for errors in errors_by_variable] for issue in issues])
            self.weather.cache_of_the_past[key] = _fitted_gp(
                draws.reshape(-1, len(columns), len(_GP_HOURS)).swapaxes(1, 2)
            )
        return self.weather.cache_of_the_past[key]


def _past_departures(forecasts: list[_VariableForecast]) -> np.ndarray:
    """[past step, variable]."""
    length = min(len(forecast.departures) for forecast in forecasts)
    return np.stack([forecast.departures[-length:] for forecast in forecasts], axis=-1)


def _basis(forecasts: list[_VariableForecast]) -> str | None:
    """What the samples of the weather forecast's error come from, in words. None if there is no such error."""
    counts = [forecast.verified_issues for forecast in forecasts if forecast.error_size.any()]
    if not counts:
        return None
    if any(forecast.members is not None for forecast in forecasts):
        return "its members"
    return f"{max(counts)} earlier issue{'s' * (max(counts) > 1)}" if max(counts) else "a typical error"


def _return_to_normal(values: np.ndarray, end: int, normals: Normals, day: int) -> np.ndarray:
    """Fills `values` from row `end` on, in place. Returns [step]: the share of the last departure that remains."""
    hours = (np.arange(len(values)) - end + 1).clip(min=0) * 24 / day
    slow, fast = np.exp(-hours / _SLOW_FADE_HOURS), np.exp(-hours / _FAST_FADE_HOURS)
    last_day = slice(max(end - day, 0), end)
    departure = values[last_day] - normals.mean[last_day]
    mean = departure.sum() / normals.spread[last_day].sum()
    rest = np.clip(departure[-1] / normals.spread[end - 1] - mean, -3, 3)
    values[end:] = (normals.mean + normals.spread * (mean * slow + rest * fast))[end:]
    return np.sqrt((slow**2 + fast**2) / 2)


def _fitted_gp(draws: np.ndarray) -> ErrorCovariance:
    """A GP of `draws` [draw, lead in `_GP_HOURS`, variable], fitted on the leads that most of the draws have."""
    known = ~np.isnan(draws).any(axis=2)
    leads = 2 * known.sum(axis=0) > len(draws)
    complete_draws = draws[known[:, leads].all(axis=1)][:, leads]
    if len(complete_draws) >= _FEWEST_DRAWS and leads.sum() >= _FEWEST_DRAWS:
        return fitted_covariance(_GP_HOURS[leads], complete_draws.clip(-5, 5))
    return usual_covariance(draws.shape[2])
