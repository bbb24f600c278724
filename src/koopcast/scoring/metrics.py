"""Scores of forecasts. Arrays are [series, ...], and each score is [series]. Steps with a NaN are left out."""

import numpy as np


def where_known(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`values`, with NaN wherever `other` is NaN."""
    return np.where(np.isnan(other), np.nan, values)


def series_sums(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.nansum(values.reshape(len(values), -1), axis=1, dtype=np.float64))


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, with NaN where the denominator is zero."""
    return numerator / np.where(denominator != 0, denominator, np.nan)


def mean(values: np.ndarray) -> float:
    """The mean of the values that are not NaN; NaN if there is none."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else float("nan")


def percent_of_load(losses: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Per series: 100 x the sum of the losses over the sum of the absolute load."""
    return 100 * ratio(series_sums(losses), series_sums(where_known(np.abs(actual), losses)))


def series_means(values: np.ndarray) -> np.ndarray:
    return ratio(series_sums(values), series_sums(~np.isnan(values)))


def wape(forecast: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The weighted absolute percentage error: 100 x sum |forecast - actual| / sum |actual|."""
    return percent_of_load(np.abs(forecast - actual), actual)


def bias(forecast: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The signed error, in percent of load. It is positive where the forecast is too high."""
    return percent_of_load(forecast - actual, actual)


def point_scores(forecast: np.ndarray, actual: np.ndarray) -> dict[str, np.ndarray]:
    """The scores of a point forecast, by their names in metrics.json."""
    error = np.abs(forecast - actual)
    relative = 100 * ratio(error, np.abs(actual))
    return {
        "wape": percent_of_load(error, actual),
        "bias": bias(forecast, actual),
        "mae": series_means(error),
        "rmse": np.sqrt(series_means(error**2)),
        "mape": series_means(relative),
        "largest_relative_error": np.fmax.reduce(relative.reshape(len(relative), -1), axis=1),
    }


def main_scores(
    forecast: np.ndarray, low: np.ndarray, high: np.ndarray, naive: np.ndarray, actual: np.ndarray
) -> dict[str, np.ndarray]:
    """WAPE and bias; the coverage of the band from `low` to `high`; and the WAPE of `naive` on the same steps."""
    return {
        "wape": wape(forecast, actual),
        "bias": bias(forecast, actual),
        "coverage": coverage(low, high, actual),
        "wape_last_week": wape(where_known(naive, forecast), actual),
    }


def crps(deciles: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, in percent of load.

    It is estimated as twice the mean pinball loss over the quantiles 0.1 ... 0.9, which are the last axis of `deciles`.
    """
    levels = np.arange(1, 10) / 10
    error = actual[..., None] - deciles
    return percent_of_load(2 * np.maximum(levels * error, (levels - 1) * error).mean(-1), actual)


def inside(low: np.ndarray, high: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Whether each actual lies in the band. A little slack allows for the band's single precision."""
    slack = 1e-6 * np.abs(actual)
    return (low - slack <= actual) & (actual <= high + slack)


def coverage(low: np.ndarray, high: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The percentage of actuals inside the band."""
    return 100 * series_means(where_known(inside(low, high, actual), actual + low))
