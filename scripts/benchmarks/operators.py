"""Tomorrow's forecast against the grid operators' own, alone and with `use_rival`.

python scripts/benchmarks/operators.py DATA_FOLDER [operators|grid8 ...] [--tuning] [--set SETTING ...]

`operators` has four grids with observed weather, and `grid8` eight with none. --tuning scores the year before.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import koopcast

ZONES = {"DUK": "America/New_York", "ERCO": "America/Chicago", "TVA": "America/Chicago", "NYIS": "America/New_York"}


def operators(folder: Path) -> Iterator[tuple[koopcast.LoadData, dict]]:
    table = pd.read_parquet(folder / "operators.parquet")
    for name, zone in ZONES.items():
        load = koopcast.read(
            table[table["series"] == name],
            target="load",
            covariates=["temperature", "dew_point"],
            rival="operator_forecast",
            timezone=zone,
            country="US",
        )
        yield load, {"delay": "1h", "stride": "3d", "origins": 120}


def grid8(folder: Path) -> Iterator[tuple[koopcast.LoadData, dict]]:
    rival, metadata = folder / "grid8_operator_forecast.csv.gz", folder / "us54_series.csv"
    yield koopcast.read(folder / "grid8_hourly.csv.gz", metadata=metadata, rival=rival), {"delay": "9h", "origins": 364}


def scores(load: koopcast.LoadData, plan: dict, settings: list[str]) -> pd.DataFrame:
    columns = {}
    for label, more in (("alone", []), ("blend", ["use_rival=true"])):
        result = koopcast.backtest(koopcast.Forecaster(days=1, overrides=settings + more), load, **plan)
        by_series, table = pd.DataFrame(result.metrics["series"]).T, result.to_frame()
        columns |= {label: by_series["wape"], f"{label} band": by_series["coverage"]}
        columns[f"{label} band after a holiday"] = after_holidays(table, load)
    rival = pd.DataFrame(result.metrics["rival"]["series"]).T["wape"]
    return pd.DataFrame(columns | {"operator": rival}).astype(float)


def after_holidays(table: pd.DataFrame, load: koopcast.LoadData) -> pd.Series:
    """By series: the share of the readings that the 80% band held, on the two days after each holiday."""
    import holidays

    dates = pd.to_datetime(table["timestamp"], utc=True).dt.tz_convert(load.places[0].timezone).dt.date
    known = holidays.country_holidays("US", years=range(2015, 2021))
    is_after = dates.map(lambda date: date not in known and any(date - pd.Timedelta(days=k) in known for k in (1, 2)))
    rows = table[is_after].dropna(subset=["actual", "forecast"])
    return 100 * rows["actual"].between(rows["q0.1"], rows["q0.9"]).groupby(rows["series"]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("benchmarks", nargs="*", default=["operators", "grid8"])
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--set", nargs="*", default=[])
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    routine = {"start": "2017-07-02" if given.tuning else "2018-07-02", "issue_time": "09:00"}
    for name in given.benchmarks:
        tasks = {"operators": operators, "grid8": grid8}[name](given.folder)
        table = pd.concat([scores(load, routine | plan, given.set) for load, plan in tasks])
        table["over the better"] = table["blend"] / np.minimum(table["alone"], table["operator"])
        print(table.T.assign(mean=table.mean()).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
