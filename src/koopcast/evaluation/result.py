"""A backtest's forecasts and their scores."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.data.load_data import LoadData, stamp_column
from koopcast.evaluation.peaks import peak_scores
from koopcast.forecasting import metrics
from koopcast.forecasting.past_forecasts import PastForecasts

DECILES = [tenth / 10 for tenth in range(1, 10)]


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    load: LoadData
    changes: pd.DataFrame
    past_forecasts: PastForecasts
    quantiles: np.ndarray  # [series, origin, lead, level]
    days: np.ndarray  # [series, origin, day, field]
    total: np.ndarray | None  # [origin, lead, low or high]
    in_total: np.ndarray | None  # [series, origin]
    warnings: list[str]
    levels: list[float]
    config: Config
    status: pd.DataFrame  # the series that the model did not forecast, by origin
    seconds: float

    @cached_property
    def metrics(self) -> dict[str, Any]:
        horizon, day = self.quantiles.shape[2], self.load.day
        ranges = {
            f"1-{last}": self._scores(last) for last in sorted({min(day, horizon), min(7 * day, horizon), horizon})
        }
        whole = ranges[f"1-{horizon}"]

        def averaged(scores: dict[str, np.ndarray]) -> dict[str, float | None]:
            worst = {"largest_relative_error": np.fmax.reduce(scores["largest_relative_error"])}
            return _plain({name: metrics.mean(values) for name, values in scores.items()} | worst)

        return {
            **averaged(whole),
            **_plain(
                {"pooled_wape": metrics.wape(self.past_forecasts.forecast[None], self.past_forecasts.actual[None])[0]}
            ),
            "origins": len(self.past_forecasts.origins),
            "horizon_steps": horizon,
            "seconds": round(self.seconds, 2),
            "leads": {leads: averaged(scores) for leads, scores in ranges.items()},
            "peaks": _plain(peak_scores(self.load, self.past_forecasts, self.days, self.total, self.in_total)),
            "series": {
                series: _plain({name: values[at] for name, values in whole.items()})
                for at, series in enumerate(self.load.series)
            },
        }

    def band(self, level: float) -> np.ndarray:
        return self.quantiles[..., self.levels.index(level)]

    def _scores(self, last_lead: int) -> dict[str, np.ndarray]:
        forecast, actual, naive = (
            values[:, :, :last_lead]
            for values in (self.past_forecasts.forecast, self.past_forecasts.actual, self.past_forecasts.naive)
        )
        deciles = self.quantiles[:, :, :last_lead, [self.levels.index(level) for level in DECILES]]
        error = np.abs(forecast - actual)
        relative = 100 * metrics.ratio(error, np.abs(actual))
        return {
            "wape": metrics.wape(forecast, actual),
            "crps": metrics.crps(deciles, actual),
            "coverage": metrics.coverage(deciles[..., 0], deciles[..., -1], actual),
            "mae": metrics.series_means(error),
            "rmse": np.sqrt(metrics.series_means(error**2)),
            "mape": metrics.series_means(relative),
            "largest_relative_error": np.fmax.reduce(relative.reshape(len(relative), -1), axis=1),
            "wape_last_week": metrics.wape(metrics.where_known(naive, forecast), actual),
        }

    def table(self, as_text: bool) -> pd.DataFrame:
        load, past_forecasts = self.load, self.past_forecasts
        series, origins, horizon = past_forecasts.forecast.shape
        origin_rows, offsets = np.repeat(past_forecasts.origins, horizon), np.tile(np.arange(horizon), origins)
        return pd.DataFrame(
            {
                "series": np.repeat(np.array(load.series, dtype=object), origins * horizon),
                "origin": stamp_column(load.places, load.timestamps[origin_rows], as_text),
                "lead": np.tile(offsets + 1, series),
                "timestamp": stamp_column(load.places, load.timestamps[origin_rows + offsets], as_text),
                "actual": past_forecasts.actual.ravel(),
                "forecast": past_forecasts.forecast.ravel(),
                **{f"q{level:g}": self.band(level).ravel() for level in self.config["quantiles"]},
            }
        ).dropna(subset="forecast", ignore_index=True)


def _plain(scores: dict[str, Any]) -> dict[str, float | None]:
    """JSON has no NaN."""
    return {name: float(value) if math.isfinite(value) else None for name, value in scores.items()}
