"""The response m: the part of the load that the calendar and the covariates explain.

    m(t) = terms(t) weights + tones(t)

`Response._terms` lists the terms that any day may use, and `Response.rare_day_terms` those for holidays and the year's
end. Most terms are an effect times daily harmonics, so that the effect can change the shape of the day. Tones are
cycles that do not follow the calendar (operators/tones.py). fit_response.py solves for the weights.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.panel import Calendar, Panel, Shape, Windows
from koopcast.forcing.holidays_and_covariates import (
    COVARIATE_ORDER,
    FAST_AVERAGES,
    HOLIDAY_ORDER,
    YEAR_END_DAYS,
    covariate_averages,
    covariate_terms,
    flag_terms,
    holiday_terms,
    year_end_terms,
)
from koopcast.operators.harmonics import YEAR_DAYS, Terms, concatenate_terms, harmonic_terms, harmonics, plain_terms
from koopcast.operators.tones import Tones

# The terms' labels, by the part of a forecast that they count towards. Events are the 0/1 covariates.
PARTS = {
    "season": ("season",),
    "week": ("week",),
    "day": ("day",),
    "holiday": ("holiday",),
    "covariates": ("weather", "events"),
    "other cycles": ("tones",),
}
_ALL_LABELS = tuple(label for labels in PARTS.values() for label in labels)
WARM_UP_DAYS = 14  # of past covariates, so that their slowest moving average no longer depends on its first value
_ROWS_AT_ONCE = 8192
_MOST_HOLIDAY_KINDS = 24  # only this many of the commonest holidays get terms of their own
_COVARIATE_MARGIN = 1.5  # in standard deviations past the range seen: further out, the response would be a guess

# How each effect shapes the day: the highest daily harmonic, and the prior standard deviation of its weights.
_SEASON_ORDER, _SEASON_PRIOR = 8, 0.06
_WEEKDAY_ORDER, _WEEKDAY_PRIOR = 4, 0.03
_WEEKDAY_PRIOR_WITHOUT_SEASONS = 0.012  # a few weeks cannot tell Tuesday from its weather
_WEEKEND_ORDER, _WEEKEND_PRIOR = 12, 0.15
_SUMMER_TIME_ORDER, _SUMMER_TIME_PRIOR = 12, 0.02  # daylight moves an hour against the clock when the clock changes
_DAY_OFF_SEASON_ORDER, _DAY_OFF_SEASON_PRIOR = 4, 0.01

# Fixed random mixtures, through tanh, let the covariates interact with each other and with the calendar.
_MIXTURES = 240
_MIXTURE_PRIOR = 0.018  # the prior standard deviation of their weights
_MIXTURE_GAIN = 1.6  # large enough to reach the nonlinear range of tanh
# The sizes of the mixtures' other inputs, next to covariates of unit variance.
_HOUR_INPUT = 1.4
_SEASON_INPUT = 0.5
_CONSTANT_INPUT = 2.0


class SeriesInputs(NamedTuple):
    """What a group of series shares: one calendar and one set of covariates."""

    series: Tensor
    calendar: Calendar
    averages: Tensor  # [time, covariate, average]: moving averages of the continuous covariates
    flags: Tensor  # [time, covariate]: the 0/1 covariates


def flags_among(panel: Panel) -> Tensor:
    """[covariate]: whether each covariate is only ever 0 or 1."""
    return ((panel.covariates == 0) | (panel.covariates == 1)).flatten(0, 1).all(0)


class Response(nn.Module):
    """Persistent modes on the local clock, plus holiday and covariate forcing. Linear in `weights`."""

    def __init__(self, shape: Shape, daily_harmonics: int, annual_harmonics: int) -> None:
        super().__init__()
        self.daily_harmonics = min(daily_harmonics, shape.day // 2)
        self.annual_harmonics = annual_harmonics
        self.seasonal: Tensor = nn.Buffer(torch.tensor(False))  # whether the fit saw all the seasons
        self.holiday_kinds: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.int64))
        self.is_flag: Tensor = nn.Buffer(torch.zeros(shape.covariates, dtype=torch.bool))
        self.covariate_range: Tensor = nn.Buffer(torch.zeros(2, shape.covariates))
        self.mixing: Tensor = nn.Buffer(torch.zeros(0, _MIXTURES))
        self.weights = nn.Parameter(torch.zeros(shape.series, 0))
        self.day, self.tones = shape.day, Tones(shape.series)

    def choose_terms(self, panel: Panel) -> None:
        """Chooses the terms to suit the holidays and covariates in the history, and sets their weights to zero."""
        kinds, counts = panel.calendar.holiday[..., 0].unique(return_counts=True)
        kinds, counts = kinds[kinds != 0], counts[kinds != 0]
        self.holiday_kinds = kinds[counts.argsort(descending=True, stable=True)[:_MOST_HOLIDAY_KINDS]]
        covariates = panel.covariates.flatten(0, 1)
        self.is_flag = flags_among(panel)
        self.covariate_range = torch.stack(
            [covariates.amin(0) - _COVARIATE_MARGIN, covariates.amax(0) + _COVARIATE_MARGIN]
        )
        group = next(self.groups(panel.span(0, 1)))
        inputs = self._mixture_inputs(group.averages, group.calendar).shape[1]
        self.mixing = torch.randn(inputs, _MIXTURES) * _MIXTURE_GAIN / inputs**0.5
        count = len(self.dense_terms(group, slice(None)).prior) + len(self.rare_day_terms(group.calendar).prior)
        self.weights = nn.Parameter(torch.zeros(len(panel.load), count))

    def forward(self, panel: Panel, part: str | None = None) -> Tensor:
        """[series, time]: the whole response, or one of its `PARTS`."""
        labels = _ALL_LABELS if part is None else PARTS[part]
        return self._sums(panel, {"total": labels})["total"]

    def with_effects(self, panel: Panel) -> dict[str, Tensor]:
        """The whole `response`, and its `weather` and `events` parts if there are such covariates: [series, time]."""
        effects = [name for name, used in (("weather", ~self.is_flag), ("events", self.is_flag)) if used.any()]
        return self._sums(panel, {"response": _ALL_LABELS} | {name: (name,) for name in effects})

    def of_covariates(self, panel: Panel, for_fast_averages: Tensor) -> Tensor:
        """The covariates' part [series, time], with the moving averages of the last hours taken of other covariates."""
        pairs = zip(self.groups(panel), self.groups(replace(panel, covariates=for_fast_averages)), strict=True)
        groups = (
            slow._replace(
                averages=torch.cat([fast.averages[..., :FAST_AVERAGES], slow.averages[..., FAST_AVERAGES:]], -1)
            )
            for slow, fast in pairs
        )
        return self._sums(panel, {"total": PARTS["covariates"]}, groups)["total"]

    def _sums(
        self, panel: Panel, labels_by_name: dict[str, tuple[str, ...]], groups: Iterator[SeriesInputs] | None = None
    ) -> dict[str, Tensor]:
        """For each name, the weighted sum [series, time] of the terms that have one of its labels."""

        def names_with(label: str) -> list[str]:
            return [name for name, labels in labels_by_name.items() if label in labels]

        sums = {name: self.weights.new_zeros(panel.load.shape) for name in labels_by_name}
        for group in groups or self.groups(panel):
            weights = self.weights[group.series]
            series = slice(None) if len(weights) == len(self.weights) else group.series
            for first in range(0, panel.steps, _ROWS_AT_ONCE):
                rows = slice(first, first + _ROWS_AT_ONCE)
                stop = 0
                for label, terms in self._terms(group.calendar[rows], group.averages[rows], group.flags[rows]):
                    start, stop = stop, stop + len(terms.prior)
                    if names := names_with(label):
                        values = terms.summed(weights[:, start:stop])
                        for name in names:
                            sums[name][series, rows] += values
            rare_rows = self._rare_rows(group.calendar)
            if len(rare_rows) and names_with("holiday"):
                for batch in rare_rows.split(_ROWS_AT_ONCE):
                    columns = self.rare_day_terms(group.calendar[batch]).columns
                    values = weights[:, weights.shape[1] - columns.shape[1] :] @ columns.T
                    for name in names_with("holiday"):
                        sums[name][group.series[:, None], batch] += values
        for name in names_with("tones"):
            sums[name] = sums[name] + self.tones(panel.first_step, panel.steps)
        return sums

    def parts(self, panel: Panel) -> dict[str, Tensor]:
        """Each of the `PARTS`: [series, time]."""
        return self._sums(panel, dict(PARTS))

    def weather_effects(self, windows: Windows, changes: Tensor, sites: Tensor) -> Tensor:
        """[series, sample, lead]: how m moves in each sample of the weather. See `Predictor.weather_effects`."""
        windows = windows.narrowed(WARM_UP_DAYS * self.day, windows.horizon)
        panel, origin, horizon = windows.panel, int(windows.origins[0]), changes.shape[2]
        effects = self.weights.new_zeros(len(self.weights), len(changes), horizon)
        ahead = torch.arange(origin, origin + horizon).repeat(len(changes) + 1)
        for group in self.groups(replace(panel, covariates=panel.covariates[:, : origin + horizon])):
            stop = len(self.dense_terms(group, slice(1)).prior)  # the weather's terms are the last dense terms
            # [sample, time, covariate]. An extra first sample has the weather unchanged.
            padded_changes = nn.functional.pad(changes[:, sites[group.series[0]]], (0, 0, origin, 0, 1, 0))
            expected = panel.covariates[panel.covariate_rows[group.series[0]], : origin + horizon]
            samples = (expected + padded_changes).clamp(*self.covariate_range)
            all_averages = covariate_averages(samples[..., ~self.is_flag].transpose(0, 1).flatten(1), self.day)[origin:]
            # One row for each sample and lead, like `ahead`.
            all_averages = all_averages.unflatten(1, (len(samples), -1)).transpose(0, 1).flatten(0, 1)
            totals = []
            for rows, averages in zip(ahead.split(_ROWS_AT_ONCE), all_averages.split(_ROWS_AT_ONCE), strict=True):
                terms = self._weather_terms(group.calendar[rows], averages)
                counts = [len(some.prior) for some in terms]
                weights = self.weights[group.series, stop - sum(counts) : stop].split(counts, 1)
                totals.append(torch.stack(list(map(Terms.summed, terms, weights))).sum(0))
            total = torch.cat(totals, 1).unflatten(1, (len(samples), horizon))
            effects[group.series] = total[:, 1:] - total[:, :1]
        return effects

    def frequencies(self) -> Tensor:
        """[series, mode], in cycles a day: the week's harmonics, the year's, its sidebands on the day's, and tones."""
        weekly = torch.arange(1, min(7 * self.daily_harmonics + 1, 7 * self.day // 2), dtype=torch.float64) / 7
        annual = torch.arange(1, self.annual_harmonics + 1, dtype=torch.float64) / YEAR_DAYS
        daily = torch.arange(1, min(self.daily_harmonics, _SEASON_ORDER) + 1)
        sidebands = daily[:, None] + torch.cat([annual, -annual])
        calendar = torch.cat([weekly, annual, sidebands.flatten()]).expand(len(self.weights), -1)
        return torch.cat([calendar, self.tones.frequencies * self.day], dim=1)

    def groups(self, panel: Panel) -> Iterator[SeriesInputs]:
        """The groups of series that share a calendar and covariates, and therefore the same terms."""
        labels = panel.place * len(panel.covariates) + panel.covariate_rows
        for label in labels.unique():
            series = (labels == label).nonzero()[:, 0]
            covariates = panel.covariates[panel.covariate_rows[series[0]]].clamp(*self.covariate_range)
            averages = covariate_averages(covariates[:, ~self.is_flag], panel.day)
            yield SeriesInputs(series, panel.calendar[panel.place[series[0]]], averages, covariates[:, self.is_flag])

    def dense_terms(self, group: SeriesInputs, rows: slice | Tensor) -> Terms:
        """The columns that any day may use, with the constant first."""
        named = self._terms(group.calendar[rows], group.averages[rows], group.flags[rows])
        return concatenate_terms([terms for _, terms in named])

    def rare_day_terms(self, calendar: Calendar) -> Terms:
        """The columns for holidays and the year's end. They come last in `weights`, and are 0 outside `_rare_rows`."""
        daily = harmonic_terms(calendar.days, min(self.daily_harmonics, HOLIDAY_ORDER), self.weights.dtype)
        terms = [daily.first(0)]
        if self.annual_harmonics:
            terms.append(year_end_terms(calendar.new_year, calendar.weekend, daily))
        if len(self.holiday_kinds):
            terms += holiday_terms(calendar.holiday, self.holiday_kinds, calendar.weekend, daily)
        return concatenate_terms(terms)

    @staticmethod
    def _rare_rows(calendar: Calendar) -> Tensor:
        return (calendar.holiday.any(1) | (calendar.new_year.abs() < YEAR_END_DAYS)).nonzero()[:, 0]

    def _terms(self, calendar: Calendar, averages: Tensor, flags: Tensor) -> Iterator[tuple[str, Terms]]:
        """The dense terms with their labels, in the order of `weights`."""
        dtype = self.weights.dtype
        daily = harmonic_terms(calendar.days, self.daily_harmonics, dtype)
        shape = daily.without_constant()
        annual = harmonic_terms(calendar.days / YEAR_DAYS, self.annual_harmonics, dtype).without_constant()
        annual = Terms(annual.columns * self.seasonal, annual.prior)
        weekday = nn.functional.one_hot(calendar.days.floor().long() % 7, 7).to(dtype)
        weekend = calendar.weekend[:, None].to(dtype)
        day_off = calendar.day_off[:, None].to(dtype)

        weekday_prior = _WEEKDAY_PRIOR if self.annual_harmonics else _WEEKDAY_PRIOR_WITHOUT_SEASONS
        yield "season", daily.up_to(0)
        yield "season", annual
        yield "day", shape
        yield "day", annual.times(shape.up_to(_SEASON_ORDER)).scaled(_SEASON_PRIOR)
        yield "week", plain_terms(weekday - 1 / 7, weekday_prior).times(daily.up_to(_WEEKDAY_ORDER))
        yield "week", plain_terms(weekend - 2 / 7, _WEEKEND_PRIOR).times(daily.up_to(_WEEKEND_ORDER))
        if self.annual_harmonics:
            summer_time = plain_terms((calendar.summer & self.seasonal)[:, None].to(dtype), _SUMMER_TIME_PRIOR)
            day_off_by_season = plain_terms(day_off * annual.up_to(2).columns, _DAY_OFF_SEASON_PRIOR)
            yield "day", summer_time.times(shape.up_to(_SUMMER_TIME_ORDER))
            yield "week", day_off_by_season.times(daily.up_to(_DAY_OFF_SEASON_ORDER))
        if flags.shape[1]:
            for terms in flag_terms(flags, calendar.weekend, daily):
                yield "events", terms
        if averages.shape[1]:
            for terms in self._weather_terms(calendar, averages):
                yield "weather", terms

    def _weather_terms(self, calendar: Calendar, averages: Tensor) -> list[Terms]:
        daily = harmonic_terms(calendar.days, min(self.daily_harmonics, COVARIATE_ORDER), averages.dtype)
        annual = harmonics(calendar.days / YEAR_DAYS, min(self.annual_harmonics, 1), averages.dtype) * self.seasonal
        modulators = torch.cat([calendar.day_off[:, None] * daily.up_to(1).columns, annual], dim=1)
        mixtures = (self._mixture_inputs(averages, calendar) @ self.mixing).tanh()
        return [*covariate_terms(averages, daily, modulators), plain_terms(mixtures, _MIXTURE_PRIOR)]

    def _mixture_inputs(self, averages: Tensor, calendar: Calendar) -> Tensor:
        phases = [_HOUR_INPUT * harmonics(calendar.days, 1, averages.dtype)]
        if self.annual_harmonics:
            phases.append(_SEASON_INPUT * self.seasonal * harmonics(calendar.days / YEAR_DAYS, 1, averages.dtype))
        constant = averages.new_full((len(averages), 1), _CONSTANT_INPUT)
        return torch.cat([averages.flatten(1), *phases, calendar.day_off[:, None], constant], dim=1)
