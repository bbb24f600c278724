"""Past forecasts beside what then happened."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopcast.data.forecast_request import ForecastRequest
from koopcast.data.load_data import LoadData
from koopcast.errors import listing
from koopcast.scoring import metrics

_MUCH_WORSE, _LEAST_GAP = 1.5, 1.0  # times last week's error; and points of WAPE, since that may be near zero
_LEAST_SHARE_WORSE = 0.1


@dataclass(frozen=True)
class PastForecasts:
    """Point forecasts from several origins. Arrays are [series, origin, lead]; `forecast` may have gaps."""

    load: LoadData
    origins: np.ndarray  # rows of the load
    forecast: np.ndarray
    actual: np.ndarray
    naive: np.ndarray  # last week repeated

    @classmethod
    def of(cls, load: LoadData, origins: np.ndarray, forecast: np.ndarray) -> "PastForecasts":
        week, horizon = 7 * load.day, forecast.shape[-1]
        spans = np.stack([load.rows(origin - week, origin + horizon).values for origin in origins], axis=1)
        return cls(load, origins, forecast, spans[..., week:], spans[..., np.arange(horizon) % week])

    def series_wapes(self) -> tuple[np.ndarray, np.ndarray]:
        """The model's and last week's, for each series that has forecasts."""
        return metrics.wape(self.forecast, self.actual), metrics.wape(
            metrics.where_known(self.naive, self.forecast), self.actual
        )

    def wape(self) -> float:
        return metrics.mean(self.series_wapes()[0])

    def naive_wape(self) -> float:
        return metrics.mean(self.series_wapes()[1])

    def doubts(self, exempt: Collection[int] = ()) -> list[str]:
        """`exempt` holds the rows of series for which the comparison would be luck."""
        ours, naive = self.series_wapes()
        ours[list(exempt)] = np.nan
        return worse_than_last_week(ours, naive, self.load.series)


def worse_than_last_week(ours: np.ndarray, naive: np.ndarray, series: Sequence[str]) -> list[str]:
    """A warning, from each series' WAPE. In a fleet, a few will be worse by chance."""
    is_worse = ours > _MUCH_WORSE * naive + _LEAST_GAP
    if is_worse.mean() < _LEAST_SHARE_WORSE:
        return []
    names = listing(np.array(series)[is_worse], 5)
    return [
        f"On held-out days the model did much worse than last week repeated for {names}: "
        f"it missed by {ours[is_worse].mean():.1f}% of load, against {naive[is_worse].mean():.1f}%. Check the reading "
        "with koopcast inspect, or use model=seasonal_naive."
    ]


@dataclass(frozen=True)
class HeldOutForecasts:
    """Forecasts of the validation span, which a fit keeps to show how it fared."""

    origin_seconds: np.ndarray  # since 1970
    forecast: np.ndarray  # [series, origin, lead]

    def rows(self, load: LoadData) -> np.ndarray:
        return ((self.origin_seconds - load.start.timestamp()) // load.step.total_seconds()).astype(np.int64)

    def beside(self, load: LoadData, request: ForecastRequest) -> PastForecasts:
        rows = self.rows(load)
        return PastForecasts.of(load, rows, request.masked(load, rows, self.forecast, pd.Timedelta(0)))
