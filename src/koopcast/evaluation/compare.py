"""Several models on the same origins, with an interval on each gap to the best."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopcast import metrics
from koopcast.errors import KoopcastError
from koopcast.evaluation.result import Backtest
from koopcast.progress import progress

_RESAMPLES = 2000
_FEWEST_BLOCKS = 3
SCORES = ("crps", "coverage", "mae", "rmse", "mape", "largest_relative_error", "seconds")


@dataclass(frozen=True)
class Comparison:
    results: dict[str, Backtest]  # best first
    failures: dict[str, str]

    def leaderboard(self) -> pd.DataFrame:
        best = next(iter(self.results.values()))
        rows = []
        for model, result in self.results.items():
            scores, (low, high) = result.metrics, gap_interval(result, best)
            gap = (scores["wape"] or 0) - (best.metrics["wape"] or 0)
            rows.append(
                {"model": model, "wape": scores["wape"], "gap": gap, "gap_low": low, "gap_high": high}
                | {f"wape_{leads}": one["wape"] for leads, one in scores["leads"].items()}
                | {name: scores[name] for name in SCORES}
                | {"error": None}
            )
        return pd.DataFrame([*rows, *({"model": model, "error": why} for model, why in self.failures.items())])


def compare(backtests: Mapping[str, Callable[[], Backtest]]) -> Comparison:
    """Runs each backtest. One that fails is reported, and the others go on."""
    results, failures = {}, {}
    with progress("Models", len(backtests)) as advance:
        for model, run in backtests.items():
            try:
                results[model] = run()
            except Exception as error:
                failures[model] = str(error) if isinstance(error, KoopcastError) else f"{type(error).__name__}: {error}"
            advance()
    if not results:
        raise KoopcastError("Every model failed. " + " ".join(f"{model}: {why}" for model, why in failures.items()))
    return Comparison(dict(sorted(results.items(), key=lambda item: item[1].metrics["wape"] or 0)), failures)


def gap_interval(result: Backtest, best: Backtest) -> tuple[float, float]:
    """A 95% interval on the gap in WAPE, by a circular block bootstrap over origins. NaN with too few origins.

    Forecasts whose horizons overlap share their weather, so a block is at least a horizon long.
    """
    track = result._track
    count, horizon = track.actual.shape[1:]
    stride = np.diff(track.origins).min(initial=horizon)
    length = max(math.ceil(horizon / stride), round(count ** (1 / 3)))
    if count < _FEWEST_BLOCKS * length:
        return math.nan, math.nan
    starts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, math.ceil(count / length), 1))
    drawn = ((starts + np.arange(length)) % count).reshape(_RESAMPLES, -1)[:, :count]
    times_drawn = np.stack([np.bincount(row, minlength=count) for row in drawn], axis=1)
    extra_error = np.nansum(np.abs(track.forecast - track.actual) - np.abs(best._track.forecast - track.actual), axis=2)
    gaps = 100 * metrics.ratio(extra_error @ times_drawn, np.nansum(np.abs(track.actual), axis=2) @ times_drawn)
    low, high = np.nanquantile(metrics.series_means(gaps.T), [0.025, 0.975])
    return float(low), float(high)
