"""Is a day one of the season's highest? Each sample of the season joins the peaks so far, a path and simulated load."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from koopcast.aggregation.peaks import PathSummary, with_total
from koopcast.aggregation.sample_paths import sample_paths
from koopcast.config.questions import Season, seasons_between
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing
from koopcast.prediction.forecast_source import ForecastSource
from koopcast.questions.simulated_season import SAMPLES, knows_seasons, simulated_load

COLUMN = "chance_in_top"
_MOST_DAYS_UNREAD = 3  # with more of the season's days missing from the readings, there is a warning


class PeakDays(NamedTuple):
    chances: dict[tuple[str, str], float]  # by series and date; a day outside the season has no entry
    warnings: list[str]

    def added_to(self, peaks: pd.DataFrame) -> pd.DataFrame:
        """The table of peaks.csv with one more column."""
        return peaks.assign(
            **{COLUMN: [self.chances.get(key, 0.0) for key in zip(peaks["series"], peaks["date"], strict=True)]}
        )


def chances_in_top(
    forecast: Distribution, source: ForecastSource, summary: PathSummary, settings: Mapping[str, Any]
) -> PeakDays:
    found, ahead = PeakDays({}, []), summary.ahead
    dates = [stamp.date() for place in set(ahead.places) for stamp in place.wall_clock(ahead.timestamps[[0, -1]])]
    for season in seasons_between(settings, min(dates), max(dates)):
        _add_season(found, forecast, source, summary, season, settings["count"])
        if not knows_seasons(source):
            found.warnings.append(
                "peak_days takes the rest of the season to be like the last weeks, since this model knows no seasons. "
                "It needs the default model and a year of history to do better."
            )
    return found._replace(warnings=list(dict.fromkeys(found.warnings)))


def _add_season(
    found: PeakDays, forecast: Distribution, source: ForecastSource, summary: PathSummary, season: Season, count: int
) -> None:
    load, origin, horizon = source.load, source.window.origin, forecast.window.horizon
    first, stop = (load.steps.row(day * 86400) for day in (season.first - 1, season.stop + 1))  # in any zone
    measured = source.fitted.cleaned(load.rows(min(first, origin - source.fitted.context), origin))[0]
    days = _Days(with_total(replace(measured, weather=None)), season, summary.contents.included)
    so_far = days.peaks(days.with_total(measured.values), measured)
    origin_day = np.array([days.of(forecast.ahead, row)[0] for row in range(len(so_far))])[:, None]
    is_unread = (np.isnan(so_far) & (np.arange(so_far.shape[1]) < origin_day))[: len(load.series)][forecast.active]
    if len(lacking := forecast.active[is_unread.sum(axis=1) > _MOST_DAYS_UNREAD]):
        found.warnings.append(
            f"peak_days lacks up to {is_unread.sum(axis=1).max()} of the season's past days for "
            f"{listing([load.series[row] for row in lacking], 5)}, and simulates them. Give the season's readings in "
            "data.path, or train with peak_days, so that the model keeps them."
        )
    span = load.rows(first if is_unread.any() else min(max(origin + horizon - load.day, first), stop - 1), stop)
    samples = simulated_load(source, span, forecast.config["seed"])
    simulated = np.stack([days.peaks(days.with_total(sample), span) for sample in samples], axis=1)

    def add(rows: np.ndarray, paths: np.ndarray) -> None:
        peaks = np.fmax(so_far[rows, None], days.peaks(paths, forecast.ahead, rows))
        is_forecast = ~np.isnan(days.peaks(paths[:, 0], forecast.ahead, rows))
        others = simulated[rows][:, np.arange(paths.shape[1]) % SAMPLES]
        peaks = np.nan_to_num(np.where(np.isnan(peaks), others, peaks), nan=-np.inf)
        # Of days with equal peaks, the earlier counts as the higher.
        ranks = np.argsort(np.argsort(-peaks, axis=2, kind="stable"), axis=2)
        chances = (ranks < count).mean(axis=1)
        for at, day in np.argwhere(is_forecast).tolist():
            found.chances[days.load.series[rows[at]], str(np.datetime64(season.first + day, "D"))] = chances[at, day]

    for rows, paths in sample_paths(forecast, forecast.config["paths"], forecast.config["seed"]):
        add(rows, paths)
    if len(days.load.series) > len(load.series) and days.in_total.any():
        add(np.array([-1]), summary.total_paths[None])


class _Days(NamedTuple):
    """The season's local days, for each series of a panel and for its total."""

    load: LoadData  # it gives the series and their places
    season: Season
    in_total: np.ndarray

    def with_total(self, values: np.ndarray) -> np.ndarray:
        if len(values) == len(self.load.series):
            return values
        return np.vstack([values, values[self.in_total].sum(axis=0)])

    def of(self, span: LoadData, row: int) -> np.ndarray:
        """[time]: each step's day of the season, on the clock of the series at this row."""
        dates = self.load.places[row].wall_clock(span.timestamps).to_numpy().astype("datetime64[D]")
        return np.maximum.accumulate(dates.astype(int)) - self.season.first

    def peaks(self, values: np.ndarray, span: LoadData, rows: np.ndarray | None = None) -> np.ndarray:
        """[series, ..., day], from `values` [series, ..., time] on the steps of `span`. NaN for a day with none."""
        rows, length = np.arange(len(values)) if rows is None else rows, self.season.stop - self.season.first
        peaks, places = np.full((*values.shape[:-1], length), np.nan), np.array(self.load.places)[rows]
        for place in set(places):
            here = np.flatnonzero(places == place)
            days, starts = np.unique(self.of(span, int(rows[here[0]])), return_index=True)
            is_in_season, own = (days >= 0) & (days < length), peaks[here]
            own[..., days[is_in_season]] = np.fmax.reduceat(values[here], starts, axis=-1)[..., is_in_season]
            peaks[here] = own
        return peaks
