"""Three zones around New York, a week ahead, on real weather forecasts as they were issued.

python scripts/benchmarks/new_york.py DATA_FOLDER [CASE ...] [--tuning] [--set SETTING ...]

The cases are issued, temperature, observed and none. --tuning scores the ten weeks before the test span.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import koopcast

ZONE = "America/New_York"
VARIABLES = ["temperature", "dew_point", "wind_speed", "cloud_cover"]
TEST, TUNING = {"start": "2024-01-02", "stride": "3d", "origins": 118}, {"start": "2023-10-17", "origins": 70}


def load_for(folder: Path, case: str) -> koopcast.LoadData:
    table, weather = (pd.read_parquet(folder / f"{name}.parquet") for name in ("new_york", "new_york_weather"))
    settings = {
        "issued": {"weather": weather, "covariates": VARIABLES},
        "temperature": {"weather": weather, "covariates": VARIABLES[:1]},
        "observed": {"covariates": VARIABLES},
        "none": {},
    }[case]
    if case == "observed":
        table = table.merge(weather[weather["issued"].isna()].drop(columns="issued"), how="left")
    return koopcast.read(table, target="load", timezone=ZONE, country="US", **settings)


def by_day(table: pd.DataFrame) -> pd.DataFrame:
    """WAPE, and what the 80% band holds, for each day after the day of issue."""
    dates = (table[name].dt.tz_convert(ZONE).dt.tz_localize(None).dt.normalize() for name in ("timestamp", "issued"))
    rows = table.assign(
        day=(next(dates) - next(dates)).dt.days,
        error=(table["forecast"] - table["actual"]).abs(),
        held=100.0 * table["actual"].between(table["q0.1"], table["q0.9"]),
    ).dropna(subset="actual")
    sums = rows.groupby(["day", "series"])[["error", "actual"]].sum()
    wape = (100 * sums["error"] / sums["actual"]).groupby("day").mean()
    return pd.DataFrame({"wape": wape, "held": rows.groupby("day")["held"].mean()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=["issued", "temperature", "observed", "none"])
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--set", nargs="*", default=[])
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    forecaster, plan = koopcast.Forecaster(days=[1, 7], overrides=given.set), TUNING if given.tuning else TEST
    for case in given.cases:
        result = koopcast.backtest(forecaster, load_for(given.folder, case), issue_time="10:00", delay="1h", **plan)
        print(case, by_day(result.to_frame()).T.round(2).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
