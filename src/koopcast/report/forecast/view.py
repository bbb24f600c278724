"""What the report draws of one series, or of a panel's total. Arrays are [step], from some days before the origin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from koopcast.aggregation.risks import SIDES
from koopcast.data.load_data import LoadData
from koopcast.data.rival import issues_of, latest_on
from koopcast.operators.filters import repeat_through_gaps
from koopcast.questions.answers import Answers
from koopcast.questions.differences import Difference, differences
from koopcast.questions.focus import FocusDay
from koopcast.questions.parts import WHOLE, Parts
from koopcast.uncertainty.levels import normal_scores
from koopcast.weather.checks.physical_limits import is_air_temperature
from koopcast.weather.variables import kind_of

_PAST_DAYS = 14
_BANDS = {"90% band": (0.05, 0.95), "80% band": (0.1, 0.9)}
_MOST_COVARIATES = 3  # that are drawn under the load


@dataclass(frozen=True)
class SeriesView:
    """`rows` are the forecast's rows that are summed: one, or those in a panel's total."""

    answers: Answers
    name: str
    rows: np.ndarray
    row: int  # in `answers.summary`; -1 for the total
    parts: Parts | None  # each starts `answers.past_steps` before the origin

    @cached_property
    def origin(self) -> int:
        """The step at which the readings end."""
        past = self.answers.forecast.past
        return min(max(_PAST_DAYS * past.day, self.answers.forecast.window.horizon), past.steps.size)

    @cached_property
    def span(self) -> LoadData:
        """The steps, on this series' clock. It has no readings."""
        return self.answers.summary.ahead.take([self.row]).rows(-self.origin, self.answers.forecast.window.horizon)

    @cached_property
    def clock(self) -> pd.DatetimeIndex:
        return self.span.places[0].wall_clock(self.span.timestamps)

    @cached_property
    def times(self) -> np.ndarray:
        return np.datetime_as_string(self.clock.to_numpy(), unit="m")

    def local(self, instant: pd.Timestamp) -> pd.Timestamp:
        return self.span.places[0].wall_clock(pd.DatetimeIndex([instant]))[0]

    @property
    def today(self) -> pd.Timestamp:
        return self.local(self.answers.forecast.window.issue).normalize()

    @cached_property
    def _on_same_clock(self) -> int:
        """The forecast's row whose days are this view's."""
        places, zone = self.answers.forecast.past.places, self.span.places[0].timezone
        return next((row for row in self.rows.tolist() if places[row].timezone == zone), int(self.rows[0]))

    @property
    def focus(self) -> FocusDay:
        return self.answers.focus[self._on_same_clock]

    @property
    def focus_steps(self) -> np.ndarray:
        return self.origin + np.arange(self.focus.leads.start, self.focus.leads.stop)

    @property
    def like_steps(self) -> np.ndarray:
        return self.origin + self.focus.like_leads

    @property
    def wanted_steps(self) -> np.ndarray:
        return self.origin + np.arange(*self.answers.forecast.window.leads[self._on_same_clock])

    @cached_property
    def readings(self) -> np.ndarray:
        past = self.answers.forecast.past
        values = past.values[self.rows]
        if len(self.rows) > 1:  # in a large panel, some series is missing at nearly every step
            values = repeat_through_gaps(torch.tensor(values), past.day).numpy()
        return np.pad(
            values.sum(axis=0)[-self.origin :], (0, self.span.steps.size - self.origin), constant_values=np.nan
        )

    @cached_property
    def point(self) -> np.ndarray:
        """A total's is its median where it has one, which is on the days that are asked for."""
        summed, summary = self.summed(self.answers.forecast.point), self.answers.summary
        if self.row != -1 or summary.total_point is None:
            return summed
        return np.where(np.isnan(median := self._from_the_origin(summary.total_point)), summed, median)

    @property
    def load(self) -> np.ndarray:
        """The readings, and then the forecast."""
        return np.fmax(self.readings, self.point)

    @cached_property
    def bands(self) -> dict[str, list[np.ndarray]]:
        """By name, widest first: the low edge and the high edge."""
        forecast, summary = self.answers.forecast, self.answers.summary
        if self.row == -1 and summary.total is not None:
            edges = {"80% band": summary.total[:, [summary.levels.index(level) for level in _BANDS["80% band"]]]}
        else:
            edges = {name: forecast.at_scores(self.rows, normal_scores(ends))[0] for name, ends in _BANDS.items()}
        return {name: [self._from_the_origin(edge) for edge in own.T] for name, own in edges.items()}

    @cached_property
    def unadjusted(self) -> np.ndarray | None:
        """The forecast without its adjustments; None if they do not change it."""
        forecast = self.answers.forecast
        change = self.summed(forecast.point - forecast.unadjusted.point) if forecast.adjusted else np.zeros(1)
        return self.point - change if np.nanmax(np.abs(change)) > 1e-9 * np.nanmax(np.abs(self.point)) else None

    @cached_property
    def previous_parts(self) -> Parts | None:
        previous = self.answers.previous
        return {name: values[self.rows].sum(axis=0) for name, values in previous.parts.items()} if previous else None

    @property
    def previous(self) -> np.ndarray | None:
        return self._from_the_origin(np.sum(list(parts.values()), axis=0)) if (parts := self.previous_parts) else None

    @property
    def rival(self) -> np.ndarray | None:
        forecast = self.answers.forecast
        if (rival := forecast.past.rival) is None:
            return None
        as_of = forecast.window.issue.timestamp() if rival.is_dated else np.inf
        return self._from_the_origin(latest_on(issues_of(rival), forecast.ahead.take(self.rows), as_of).sum(axis=0))

    @cached_property
    def covariates(self) -> dict[str, np.ndarray]:
        """A few that are not 0/1, with the weather first. A total gets its series' mean."""
        forecast, found = self.answers.forecast, {}
        both = forecast.past.covariates[:, -self.origin :], forecast.weather_scenarios.covariates
        values = np.vstack([one[np.unique(self.rows % len(one))].mean(axis=0) for one in both])[: self.span.steps.size]
        for name, column in zip(forecast.past.covariate_names, values.T, strict=True):
            if not np.isin(np.nan_to_num(column), (0, 1)).all():
                found[name] = column
        names = sorted(found, key=lambda name: (kind_of(name) is None, not is_air_temperature(name)))
        return {name: found[name] for name in names[:_MOST_COVARIATES]}

    @property
    def limits(self) -> dict[str, float]:
        """By label: the limits that the series has, and its threshold."""
        summary = self.answers.summary
        labels = ("threshold", *(f"{side} limit" for side in SIDES))
        return {
            label: value
            for label, value in zip(labels, summary.limits[self.row].tolist(), strict=True)
            if value == value
        }

    @cached_property
    def differences(self) -> dict[str, Difference]:
        past, parts, previous = self.answers.past_steps, self.parts, self.previous_parts
        if parts is None:
            parts = {WHOLE: self.load[self.origin - past :]}
            previous = previous and {WHOLE: np.sum(list(previous.values()), axis=0)}
        return differences(parts, past, self.focus, previous)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """[step], from `values` [series, lead]."""
        return self._from_the_origin(values[self.rows].sum(axis=0))

    def _from_the_origin(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values.astype(float), (self.origin, 0), constant_values=np.nan)
