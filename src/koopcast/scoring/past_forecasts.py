"""Past forecasts beside what then happened."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopcast.data.forecast_request import ForecastRequest
from koopcast.data.load_data import LoadData
from koopcast.errors import listing
from koopcast.scoring import metrics

_MUCH_WORSE_RATIO = 1.5  # a WAPE above this many times that of last week repeated is "much worse"
_MUCH_WORSE_MARGIN = 1.0  # points of WAPE added to that limit, since last week's WAPE may be near zero
_MIN_SHARE_WORSE = 0.1  # warn only if this share of the series is much worse; in a fleet, a few will be by chance


@dataclass(frozen=True)
class PastForecasts:
    """Point forecasts from several origins. Arrays are [series, origin, lead]; `forecast` may have gaps."""

    load: LoadData
    origins: np.ndarray  # [origin]: the row of `load` at which each forecast starts
    forecast: np.ndarray
    actual: np.ndarray
    naive: np.ndarray  # last week repeated

    @classmethod
    def of(cls, load: LoadData, origins: np.ndarray, forecast: np.ndarray) -> "PastForecasts":
        """Looks up the actual load, and the week before each origin, in `load`."""
        week, horizon = 7 * load.day, forecast.shape[-1]
        spans = np.stack([load.rows(origin - week, origin + horizon).values for origin in origins], axis=1)
        return cls(load, origins, forecast, spans[..., week:], spans[..., np.arange(horizon) % week])

    @classmethod
    def none(cls, load: LoadData) -> "PastForecasts":
        return cls.of(load, np.array([load.steps.size]), np.full((len(load.series), 1, 1), np.nan))

    def series_wapes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' WAPE for the model, and for last week repeated, on the steps that the model forecast."""
        naive = metrics.where_known(self.naive, self.forecast)
        return metrics.wape(self.forecast, self.actual), metrics.wape(naive, self.actual)

    def wape(self) -> float:
        return metrics.mean(self.series_wapes()[0])

    def naive_wape(self) -> float:
        return metrics.mean(self.series_wapes()[1])

    def accuracy_warnings(self, exempt: Collection[int] = ()) -> list[str]:
        """A warning if the model did much worse than last week repeated; otherwise an empty list.

        `exempt` holds the rows of the series to ignore, because their comparison would be decided by luck.
        """
        ours, naive = self.series_wapes()
        ours[list(exempt)] = np.nan
        return _worse_than_last_week(ours, naive, self.load.series)


def _worse_than_last_week(ours: np.ndarray, naive: np.ndarray, series: Sequence[str]) -> list[str]:
    """The warning, if one is due. `ours` and `naive` hold each series' WAPE."""
    is_worse = ours > _MUCH_WORSE_RATIO * naive + _MUCH_WORSE_MARGIN
    if is_worse.mean() < _MIN_SHARE_WORSE:
        return []
    names = listing(np.array(series)[is_worse], 5)
    return [
        f"On held-out days the model did much worse than last week repeated for {names}: "
        f"it missed by {ours[is_worse].mean():.1f}% of load, against {naive[is_worse].mean():.1f}%. Check the reading "
        "with koopcast inspect, or use model=seasonal_naive."
    ]


@dataclass(frozen=True)
class HeldOutForecasts:
    """Forecasts of the validation span. A fitted model keeps them to show how well it did."""

    origin_seconds: np.ndarray  # [origin]: seconds since 1970
    forecast: np.ndarray  # [series, origin, lead]

    def rows(self, load: LoadData) -> np.ndarray:
        """The origins, as rows of `load`."""
        return ((self.origin_seconds - load.start.timestamp()) // load.step.total_seconds()).astype(np.int64)

    def with_actuals(self, load: LoadData, request: ForecastRequest) -> PastForecasts:
        """These forecasts beside the actual `load`, with NaN at the leads that `request` does not ask for."""
        rows = self.rows(load)
        return PastForecasts.of(load, rows, request.masked(load, rows, self.forecast, pd.Timedelta(0)))
