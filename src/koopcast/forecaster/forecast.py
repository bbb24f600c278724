"""What `Forecaster.predict` returns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from koopcast.aggregation.peaks import PathSummary, Threshold, summarise_paths
from koopcast.aggregation.sample_paths import sample_paths
from koopcast.config.checks import checked_levels, checked_threshold
from koopcast.config.forecast_keys import checked_periods
from koopcast.config.limits import check_paths
from koopcast.config.questions import checked_peak_days, checked_scenarios
from koopcast.errors import KoopcastError, warn, whole_number
from koopcast.questions.answers import Answers, scenario_table
from koopcast.questions.peak_days import chances_in_top
from koopcast.questions.previous import previous_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecast:
    """A forecast distribution, in the load's unit, as `Forecaster.predict` returns it.

    Arrays are ordered as `series` and `timestamps`. A lead is one step of the horizon. With `days` for series in
    several zones, arrays span all their days, and tables hold each one's own.
    """

    def __init__(self, answers: Answers) -> None:
        self._answers, distribution = answers, answers.forecast
        distribution.check_any()
        self._distribution, self._active, self._leads = distribution, distribution.active, distribution.window.span

    @property
    def series(self) -> tuple[str, ...]:
        """tuple of str: the series' names, except those that `status` lists as skipped."""
        return tuple(self._distribution.past.series[row] for row in self._active)

    @property
    def timestamps(self) -> pd.DatetimeIndex:
        """DatetimeIndex of shape (leads,): the start of each forecast interval, in UTC where the zone is known."""
        return self._distribution.ahead.timestamps[self._leads]

    @property
    def point(self) -> np.ndarray:
        """ndarray of shape (series, leads): the median; in a tree, the forecast that adds up."""
        return self._distribution.point[self._active, self._leads]

    @property
    def status(self) -> pd.DataFrame:
        """DataFrame of `series, status, model, reason`, where status is ok, fallback or skipped."""
        return self._distribution.status.copy()

    def quantiles(self, levels: Sequence[float] | None = None) -> np.ndarray:
        """The quantiles of each series at each lead.

        Parameters
        ----------
        levels : sequence of float, default=None
            Between 0 and 1. None for the forecaster's `quantiles`.

        Returns
        -------
        ndarray of shape (series, leads, levels)
        """
        return self._distribution.quantiles(
            self._distribution.config["quantiles"] if levels is None else checked_levels(levels)
        )[self._active, self._leads]

    def paths(self, count: int | None = None, seed: int | None = None) -> np.ndarray:
        """Sampled futures, which are joint over leads and series, and follow the quantiles.

        Parameters
        ----------
        count : int, default=None
            How many. None for the config's `paths`, which is 128.
        seed : int, default=None
            None for the forecaster's.

        Returns
        -------
        ndarray of shape (series, count, leads)
        """
        config = self._distribution.config
        count = config["paths"] if count is None else whole_number(count, "count")
        check_paths(count, len(self.timestamps), len(self._active))
        paths = np.empty((len(self._active), count, len(self.timestamps)))
        for rows, block in sample_paths(
            self._distribution, count, config["seed"] if seed is None else whole_number(seed, "seed", 0)
        ):
            paths[np.searchsorted(self._active, rows)] = block[..., self._leads]
        return paths

    def to_frame(self) -> pd.DataFrame:
        """A long table: `series, timestamp, forecast`, and a column for each quantile."""
        return self._distribution.table(as_text=False)

    def to_nixtla(self, name: str = "koopcast", levels: Sequence[int] = (80, 90)) -> pd.DataFrame:
        """The forecast as Nixtla's libraries return theirs.

        Parameters
        ----------
        name : str, default="koopcast"
            The median's column.
        levels : sequence of int, default=(80, 90)
            The intervals, in percent.

        Returns
        -------
        DataFrame
            ``unique_id, ds, name, name-lo-80, name-hi-80`` and so on.
        """
        table = self.to_frame()[["series", "timestamp", "forecast"]].set_axis(["unique_id", "ds", name], axis=1)
        wanted = self._distribution.window.mask()[self._active, self._leads]
        for level in levels:
            ends = self.quantiles([0.5 - level / 200, 0.5 + level / 200])[wanted]
            table[[f"{name}-lo-{level}", f"{name}-hi-{level}"]] = ends
        return table

    def peaks(
        self, threshold: float | Mapping[str, float] | None = None, peak_days: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Each local day's peak and energy, as in `peaks.csv`.

        Parameters
        ----------
        threshold : float or mapping of str to float, default=None
            A load to give the chance of passing: for all series, or by name. None for the config's, if it has one.
        peak_days : mapping, default=None
            As in ``{"count": 5, "from": "06-01", "to": "09-30"}``. It adds `chance_in_top`, the chance that the day
            is among that many highest of the season. None for the forecaster's, if it has one.

        Returns
        -------
        DataFrame
            A row for each series and day. A panel's total has rows too, and ``attrs["total"]`` says what it holds.
        """
        ahead = self._summary(threshold, ())
        table = ahead.peak_table(as_text=False)
        if settings := checked_peak_days(peak_days) or self._distribution.config["peak_days"]:
            assert self._answers.source is not None
            found = chances_in_top(self._distribution, self._answers.source, ahead, settings)
            warn(*found.warnings)
            table = found.added_to(table)
        table.attrs["total"] = ahead.contents.description()
        return table

    def periods(
        self, periods: str | Sequence[str] | None = None, threshold: float | Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """Each week's, month's or year's peak and energy, as in `periods.csv`.

        Parameters
        ----------
        periods : str or sequence of str, default=None
            Any of ``"week"``, ``"month"``, ``"year"`` and ``"all"``. None for the forecaster's, or else ``"all"``.
        threshold : float or mapping of str to float, default=None
            As for `peaks`.

        Returns
        -------
        DataFrame
            The columns of `peaks`, then `period`, and `partial` for one that the forecast does not cover whole.
        """
        wanted = checked_periods(periods) or self._distribution.config["periods"] or ["all"]
        return self._summary(threshold, wanted).period_table(as_text=False)

    def parts(self) -> pd.DataFrame:
        """Why the forecast is what it is, as in `parts.csv`.

        Returns
        -------
        DataFrame
            `series, timestamp, part, value`. The parts of each series and time add up to its point forecast.
        """
        return self._answers.parts_table(as_text=False)

    def differences(self, previous: "Forecast | None" = None) -> pd.DataFrame:
        """Why the first whole day differs from the last like day, and from an earlier forecast.

        Parameters
        ----------
        previous : Forecast, default=None
            An earlier forecast of that day by the same model. None for the one that it would have made a day earlier,
            if it had been fitted by then.

        Returns
        -------
        DataFrame
            The table of `differences.csv`: each part's change in energy, and that as a percentage of the other day's.
        """
        earlier = previous_from(previous._distribution, self._distribution) if previous else self._answers.previous
        return self._answers.differences_table(earlier)

    def scenarios(self, scenarios: Mapping[str, Mapping[str, Any]] | None = None) -> pd.DataFrame:
        """The forecast under other covariates ahead, as in `scenarios.csv`.

        Parameters
        ----------
        scenarios : mapping, default=None
            By name, a number to add to each covariate or a scale for it, as in
            ``{"hot": {"temperature": 3}, "dull": {"irradiance": {"scale": 0.5}}}``. None for the forecaster's.

        Returns
        -------
        DataFrame
            The columns of `to_frame`, and `scenario`.
        """
        forecasts = self._answers.under(asked) if (asked := checked_scenarios(scenarios)) else self._answers.scenarios
        if not forecasts:
            raise KoopcastError('Name the scenarios, as in forecast.scenarios({"hot": {"temperature": 3}}).')
        return scenario_table(forecasts, as_text=False)

    def alerts(self) -> pd.DataFrame:
        """The days on which a series has over a 5% chance of passing a limit, as in `alerts.csv`.

        Returns
        -------
        DataFrame
            `series, date, limit, value, chance, time, hours`, with the likeliest first.
        """
        if self._distribution.past.limits is None:
            raise KoopcastError("There are no limits to pass. Give them to koopcast.read, as limits='limits.csv'.")
        return self._answers.summary.alert_table(as_text=False)

    def plot(self, series: str | Sequence[str] | None = None) -> "Figure":
        """Draws the recent load, and the forecast with its 80% and 90% bands.

        Parameters
        ----------
        series : str or sequence of str, default=None
            The series to draw. None for the first four.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from koopcast.distribution.figures import fan_figure

        bands = self._distribution.fan([0.05, 0.1, 0.5, 0.9, 0.95])
        return fan_figure(self._distribution.past.take(self._active), bands[self._active], series)

    def _summary(self, threshold: Threshold, periods: Sequence[str]) -> PathSummary:
        threshold = self._distribution.config["threshold"] if threshold is None else checked_threshold(threshold)
        summary = summarise_paths(self._distribution, threshold, periods)
        warn(*summary.contents.warnings)
        return summary

    def __repr__(self) -> str:
        first = self._distribution.ahead.label(self._leads.start)
        return f"<Forecast of {len(self.series)} series, {len(self.timestamps)} steps from {first}>"
