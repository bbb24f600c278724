"""Other libraries' forecasts. Each returns points [series, origin, lead], and deciles if it has them."""

import os

import numpy as np
import pandas as pd
from protocols import Protocol

from koopcast.data.calendar import SavedCalendar, calendar_arrays

Forecasts = tuple[np.ndarray, np.ndarray | None]
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def repeated(task: Protocol, days: int) -> Forecasts:
    period = days * task.day
    return task.load.values[:, task.origins[:, None] + np.arange(task.horizon) % period - period], None


def mstl(task: Protocol) -> Forecasts:
    """Refitted on eight weeks at each origin, with all the fits spread over the cores."""
    from statsforecast import StatsForecast
    from statsforecast.models import MSTL

    length = min(56 * task.day, task.origins[0])
    pasts = task.load.values[:, task.origins[:, None] + np.arange(-length, 0)]
    count = pasts.shape[0] * pasts.shape[1]
    frame = pd.DataFrame(
        {
            "unique_id": np.repeat(np.arange(count), length),
            "ds": np.tile(np.arange(length), count),
            "y": pasts.ravel(),
        }
    )
    engine = StatsForecast([MSTL([task.day, 7 * task.day])], freq=1, n_jobs=CORES)
    table = engine.forecast(df=frame, h=task.horizon, level=[20, 40, 60, 80])
    columns = [
        *(f"MSTL-lo-{level}" for level in (80, 60, 40, 20)),
        "MSTL",
        *(f"MSTL-hi-{level}" for level in (20, 40, 60, 80)),
    ]
    deciles = table[columns].to_numpy().reshape(*pasts.shape[:2], task.horizon, 9)
    return deciles[..., 4], deciles


def _known_ahead(task: Protocol) -> np.ndarray:
    """[series, time, feature]: local hour, weekday, day of year, holiday, and the covariates with two averages."""
    load, features = task.load, {}
    for place in set(load.places):
        wall = place.wall_clock(load.timestamps)
        columns = [
            wall.hour + wall.minute / 60,
            wall.day_of_week,
            wall.day_of_year,
            calendar_arrays(place, load.timestamps, SavedCalendar())["holiday"][:, 0] != 0,
        ]
        for values in load.covariates[0].T:
            columns += [
                values,
                *(pd.Series(values).ewm(halflife=task.day * days).mean() for days in (0.125, 1)),
            ]
        features[place] = np.column_stack(columns)
    return np.stack([features[place] for place in load.places]).astype(np.float32)


def lightgbm_recursive(task: Protocol, batched: bool = False) -> Forecasts:
    """mlforecast, one model for the panel. It rolls forward one origin at a time, or all as one batch."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean

    day, first = task.day, task.origins[0]
    mean, scale = (moment(task.load.values[:, :first], axis=1, keepdims=True) for moment in (np.mean, np.std))
    values, known = (task.load.values - mean) / scale, _known_ahead(task)

    def long(rows: np.ndarray, first_step: int) -> pd.DataFrame:
        count = len(values) * len(rows)
        frame = pd.DataFrame(known[:, rows].reshape(-1, known.shape[-1])).add_prefix("known")
        steps = np.tile(first_step + np.arange(rows.shape[1]), count)
        frame["series"] = np.repeat(np.arange(len(values)), rows.size)
        return frame.assign(unique_id=np.repeat(np.arange(count), rows.shape[1]), ds=steps, y=values[:, rows].ravel())

    lags = [1, 2, 3, day - 1, day, day + 1, 2 * day, 3 * day, 7 * day - 1, 7 * day, 7 * day + 1, 14 * day]
    trees = LGBMRegressor(n_estimators=400, learning_rate=0.05, num_leaves=63, n_jobs=CORES, verbose=-1)
    model = MLForecast(
        {"trees": trees}, freq=1, lags=lags, lag_transforms={1: [RollingMean(day), RollingMean(7 * day)]}
    )
    model.fit(long(np.arange(first)[None], 0), static_features=[])
    points = []
    for origins in np.array_split(task.origins[:, None], 1 if batched else len(task.origins)):
        past = long(origins + np.arange(-15 * day, 0), 0)
        ahead = long(origins + np.arange(task.horizon), 15 * day).drop(columns="y")
        rolled = model.predict(task.horizon, new_df=past, X_df=ahead)["trees"].to_numpy()
        points.append(rolled.reshape(len(values), -1, task.horizon))
    return np.concatenate(points, axis=1) * scale[..., None] + mean[..., None], None


def lightgbm_direct(task: Protocol, trees: int = 1000, leaves: int = 63, rows: int = 600_000) -> Forecasts:
    """One model for the first day and one for the rest, with the lead as a feature, under absolute error.

    Targets are log load less a fitted calendar profile, since trees learn smooth seasons poorly.
    """
    from lightgbm import LGBMRegressor

    day, first = task.day, task.origins[0]
    logs, known = np.log(task.load.values.clip(min=1)), _known_ahead(task)
    profile = np.stack([_profile(one, calendar, first) for one, calendar in zip(logs, known, strict=True)])
    rest = logs - profile
    running = np.pad(rest.cumsum(axis=1), ((0, 0), (1, 0)))

    def features(series: np.ndarray, origin: np.ndarray, lead: np.ndarray) -> np.ndarray:
        same_hour, same_weekday = origin + lead % day - day, origin + lead % (7 * day) - 7 * day
        columns = [
            series,
            lead,
            known[series, origin, 0],
            profile[series, origin + lead] - profile[series, same_hour],
        ]
        columns += [rest[series, origin - lag] for lag in (1, 2, 3, 6, 12)]
        columns += [rest[series, origin - 1] - rest[series, origin - 1 - lag] for lag in (1, 3, day)]
        columns += [rest[series, same_hour - days * day] for days in (0, 1)] + [rest[series, same_weekday]]
        columns += [
            np.mean([rest[series, same_hour - days * day] for days in range(count)], axis=0) for count in (7, 21)
        ]
        columns += [
            (running[series, origin] - running[series, origin - days * day]) / (days * day) for days in (1, 3, 7, 28)
        ]
        columns += [rest[series, same_hour] + rest[series, origin - 1] - rest[series, origin - 1 - day]]
        return np.column_stack([*columns, known[series, origin + lead], known[series, same_hour, 3:]])

    random = np.random.default_rng(0)
    points = np.empty((len(logs), len(task.origins), task.horizon))
    # Far leads hold little signal, so their model is small.
    for low, high, size in (
        (0, day, (trees, leaves)),
        (day, task.horizon, (trees // (1 if known.shape[-1] > 4 else 10), 15)),
    ):
        if low == high:
            continue
        series, origin, lead = (
            random.integers(*span, rows) for span in ((0, len(logs)), (28 * day, first - high), (low, high))
        )
        model = LGBMRegressor(
            objective="l1",
            n_estimators=size[0],
            num_leaves=size[1],
            learning_rate=0.04,
            min_child_samples=300,
            colsample_bytree=0.6,
            n_jobs=CORES,
            verbose=-1,
        )
        model.fit(features(series, origin, lead), rest[series, origin + lead])
        series, origin, lead = (
            grid.ravel() for grid in np.meshgrid(range(len(logs)), task.origins, range(low, high), indexing="ij")
        )
        forecast = model.booster_.predict(features(series, origin, lead)) + profile[series, origin + lead]
        points[..., low:high] = np.exp(forecast).reshape(len(logs), -1, high - low)
    return points, None


def _profile(logs: np.ndarray, calendar: np.ndarray, fitted: int) -> np.ndarray:
    def waves(cycles: np.ndarray, count: int) -> np.ndarray:
        angles = 2 * np.pi * cycles[:, None] * np.arange(1, count + 1)
        return np.column_stack([np.ones(len(cycles)), np.cos(angles), np.sin(angles)])

    daily, annual = waves(calendar[:, 0] / 24, 6), waves(calendar[:, 2] / 365.25, 3)
    kinds = np.column_stack([annual, calendar[:, 1] == 5, calendar[:, 1] == 6, calendar[:, 3]])
    design = (daily[:, :, None] * kinds[:, None]).reshape(len(logs), -1)
    return design @ np.linalg.lstsq(design[:fitted], logs[:fitted], rcond=None)[0]


PEERS = {
    "last_week": lambda task: repeated(task, 7),
    "yesterday": lambda task: repeated(task, 1),
    "mstl": mstl,
    "lightgbm_recursive": lightgbm_recursive,
    "lightgbm_recursive_batched": lambda task: lightgbm_recursive(task, batched=True),
    "lightgbm_direct": lightgbm_direct,
}
