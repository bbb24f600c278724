"""mlforecast with LightGBM, as `fleet.py --peer` runs it: one model for all the meters, on one thread, for points only.

python scripts/benchmarks/fleet_peer.py fit|day READINGS MODEL_FOLDER [FORECAST.csv]
"""

import sys
from pathlib import Path

import pandas as pd
from lightgbm import LGBMRegressor
from mlforecast import MLForecast
from mlforecast.lag_transforms import RollingMean
from mlforecast.target_transforms import LocalStandardScaler

LAGS = [1, 2, 3, 23, 24, 25, 48, 72, 167, 168, 169, 336]
HORIZON = 30  # the readings end at 18:00, and tomorrow is wanted


def readings(folder: str) -> pd.DataFrame:
    table = pd.read_parquet(folder).astype({"series": object, "load": "float32"})
    return table.assign(timestamp=table["timestamp"].dt.tz_localize(None).dt.as_unit("ns"))


def fit(folder: str, model_folder: str) -> None:
    trees = LGBMRegressor(n_estimators=200, num_leaves=63, n_jobs=1, verbose=-1)
    model = MLForecast(
        {"forecast": trees},
        freq="1h",
        lags=LAGS,
        lag_transforms={1: [RollingMean(24), RollingMean(168)]},
        date_features=["hour", "dayofweek"],
        target_transforms=[LocalStandardScaler()],
    )
    model.fit(readings(folder), "series", "timestamp", "load", keep_last_n=max(LAGS))
    Path(model_folder).mkdir(parents=True, exist_ok=True)
    model.save(model_folder)


def day(folder: str, model_folder: str, table: str) -> None:
    model = MLForecast.load(model_folder)
    model.update(readings(folder))
    model.ts.save(Path(model_folder) / "ts.pkl")  # the trees have not changed
    Path(table).parent.mkdir(exist_ok=True)
    model.predict(HORIZON).groupby("series").tail(24).to_csv(table, index=False)


if __name__ == "__main__":
    {"fit": fit, "day": day}[sys.argv[1]](*sys.argv[2:])
