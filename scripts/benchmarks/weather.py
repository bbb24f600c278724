"""Forecasts on weather as it really comes.

python scripts/benchmarks/weather.py DATA_FOLDER {bigdeal,ieee,ieee_tuning,runs_out,stations} ...
"""

import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from protocols import victoria
from scale import mixed_panel

import koopcast
from koopcast.config import composed
from koopcast.data.load_data import LoadData
from koopcast.evaluation.backtest import evaluate
from koopcast.evaluation.result import DECILES, Evaluation
from koopcast.runtime.workspace import Workspace
from koopcast.scoring import metrics
from koopcast.weather.load_spread import WeatherSpread

ARCHIVES = {
    "bigdeal": ("bigdeal", "2018-01-01", "US"),
    "ieee": ("ieee", "2019-03-01", None),
    "ieee_tuning": ("ieee", "2018-05-01", None),
}
ORIGINS, STRIDE, HORIZON = 100, pd.Timedelta("3D"), pd.Timedelta("2D")


def with_issues(observed: pd.DataFrame, forecast: str, times: pd.DatetimeIndex, reach: pd.Timedelta) -> pd.DataFrame:
    """`observed` has a row for each station and time. Its `forecast` column is cut into an issue at each time."""
    keys = [name for name in ("station", "timestamp") if name in observed]
    spans = (observed[observed["timestamp"].between(at, at + reach, inclusive="left")] for at in times)
    issues = (span[keys].assign(temperature=span[forecast], issued=at) for span, at in zip(spans, times, strict=True))
    return pd.concat([observed[[*keys, "temperature"]], *issues])


def scores(deciles: np.ndarray, actual: np.ndarray) -> str:
    wape, crps = metrics.wape(deciles[..., 4], actual), metrics.crps(deciles, actual)
    held = metrics.coverage(deciles[..., 0], deciles[..., -1], actual)
    return f"WAPE {wape.mean():.3f}, CRPS {crps.mean():.3f}, {held.mean():.1f}% held"


def deciles_of(result: Evaluation) -> np.ndarray:
    return np.stack([result.band(level) for level in DECILES], axis=-1)


def backtest(load: LoadData, rows: np.ndarray, horizon: str) -> Evaluation:
    return evaluate(composed([f"horizon={horizon}", "paths=16"]), load, Workspace(), rows)


def archive(folder: Path, name: str) -> None:
    file, start, country = ARCHIVES[name]
    table = pd.read_parquet(folder / f"{file}_forecasts.parquet")
    times = pd.date_range(end=pd.Timestamp(start) + (ORIGINS - 1) * STRIDE, periods=2000, freq=STRIDE)
    times = times[times >= table.dropna()["timestamp"].min()]
    weather = with_issues(table.rename(columns={"series": "station"}), "temperature_forecast", times, HORIZON)
    bare = koopcast.read(table[["series", "timestamp", "load"]], country=country)
    load = koopcast.read(bare.to_frame(), country=country, weather=weather, covariates="temperature")
    observed = koopcast.read(table, target="load", country=country, covariates="temperature")
    rows = np.array([load.row(at) for at in times[-ORIGINS:]])
    for label, data in {"as issued": load, "no weather": bare, "observed weather": observed}.items():
        result = backtest(data, rows, "2d")
        print(f"{name}, {label}:", scores(deciles_of(result), actual := result.past_forecasts.actual), flush=True)
    with mock.patch.object(WeatherSpread, "widened", lambda _, quantiles: quantiles):
        deciles = deciles_of(backtest(load, rows, "2d"))
    print(f"{name}, with the corrected forecast taken as exact:", scores(deciles, actual))
    widened = [deciles[..., 4:5] + factor * (deciles - deciles[..., 4:5]) for factor in np.arange(1, 2, 0.02)]
    best = min(widened, key=lambda one: metrics.crps(one, actual).mean())
    print(f"{name}, and then widened by the best factor in hindsight:", scores(best, actual))


def runs_out(load: LoadData, rows: np.ndarray) -> None:
    """Three days of observed weather stand in for each forecast of it."""
    observed = pd.DataFrame({"timestamp": load.timestamps, "temperature": load.covariates[0, :, 0]})
    bare = replace(load, covariate_names=(), covariates=load.covariates[:1, :, :0])
    weather = with_issues(observed, "temperature", load.timestamps[rows], pd.Timedelta("3D"))
    place = vars(load.places[0])
    short = koopcast.read(bare.to_frame(), weather=weather, covariates="temperature", **place)
    for label, data in {"three days of weather": short, "no weather": bare}.items():
        result, late = backtest(data, rows, "14d"), slice(4 * load.day, None)
        print(f"Days 5-14, {label}:", scores(deciles_of(result)[:, :, late], result.past_forecasts.actual[..., late]))


def stations(folder: Path, days: int = 120) -> None:
    load, source = mixed_panel(folder, 300, days), victoria(folder).load.covariates[0, ::2, 0]
    times = load.rows(0, 24 * (days + 2)).timestamps
    each = [
        pd.DataFrame({"time": times, "station": at, "temperature": source[9 * 24 * at :][: len(times)]})
        for at in range(3)
    ]
    for count in (1, 1, 3):  # the first run pays for the imports
        named = pd.DataFrame({"series": load.series, "station": np.arange(300) % count})
        settings = {"weather": pd.concat(each[:count]), "covariates": "temperature", "metadata": named}
        data, began = koopcast.read(load.to_frame(), **settings, **vars(load.places[0])), time.perf_counter()
        koopcast.Forecaster(horizon="2d").fit(data)
        print(f"300 meters on {count} station(s): {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    data = Path(sys.argv[1])
    for task in sys.argv[2:]:
        if task == "runs_out":
            runs_out((protocol := victoria(data)).load, protocol.origins[:-1])
        elif task == "stations":
            stations(data)
        else:
            archive(data, task)
