"""How often real weather, stamped on a clock that the file does not state, is read on the right one.

python scripts/benchmarks/weather_clock.py DATA_FOLDER [--tuning]

Each site's weather is stamped in local time, in standard time and in UTC, and cut into spans of several lengths.
--tuning takes the sites of the pretraining corpus, on which the limits were chosen.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import koopcast

LENGTHS, SPANS = (7, 30, 120, 365), 4  # in days; and how many spans of each length
CITIES = {
    "dallas": "America/Chicago",
    "frankfurt": "Europe/Berlin",
    "fresno": "America/Los_Angeles",
    "london": "Europe/London",
    "melbourne": "Australia/Melbourne",
    "mumbai": "Asia/Kolkata",
    "san_francisco": "America/Los_Angeles",
    "santiago": "America/Santiago",
    "toronto": "America/Toronto",
}
OTHER_SITES = [
    ("suite/france_2022", "FR", "Europe/Paris"),
    ("suite/liander4", "pid_287", "Europe/Amsterdam"),
    ("suite/devon", "demand", "Europe/London"),
    ("suite/cambridge", "b000", "Europe/London"),
    ("operators", "ERCO", "America/Chicago"),
    ("operators", "NYIS", "America/New_York"),
]


def sites(data: Path, is_tuning: bool) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each site's zone, and its hourly temperature and any irradiance."""
    chosen = OTHER_SITES
    if is_tuning:
        zones = pd.read_csv(data / "us54_series.csv", index_col=0)["timezone"]
        chosen = [("corpus/weather_only", city, zone) for city, zone in CITIES.items()]
        chosen += [("corpus/us_weather", grid, zones[grid]) for grid in ("AECI", "DUK", "IPCO", "LGEE", "PSCO")]
        chosen += [("corpus/norway", "kdg6398", "Europe/Oslo")]
    for file, series, zone in chosen:
        table = pd.read_parquet(data / f"{file}.parquet", filters=[("series", "==", series)]).set_index("timestamp")
        yield zone, table.filter(["temperature", "irradiance"]).dropna(axis=1, how="all").resample("1h").mean()


def outcome(weather: pd.DataFrame, zone: str, clock: str) -> str:
    times, local = weather.index, weather.index.tz_convert(zone)
    standard = times.tz_localize(None) + min(time.utcoffset() - time.dst() for time in local[:: len(local) - 1])
    stamps = {"local": local.tz_localize(None), "standard": standard, "UTC": times.tz_localize(None)}[clock]
    table = weather.set_axis(stamps).rename_axis("time")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load = koopcast.read(pd.Series(1.0, times), timezone=zone, weather=table, covariates="temperature")
    observed = load.weather.records["", "temperature"].observed
    known = weather["temperature"].dropna().index
    is_right = (observed.starts[0], observed.starts[-1]) == (known[0].timestamp(), known[-1].timestamp())
    has_warned = any("data.weather_clock" in str(one.message) for one in caught)
    return f"{'right' if is_right else 'wrong'}, {'warned' if has_warned else 'settled'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tuning", action="store_true")
    given, random, rows = parser.parse_args(), np.random.default_rng(0), []
    for zone, weather in sites(given.folder, given.tuning):
        for days in (days for days in LENGTHS if len(weather) > 24 * days):
            for first in random.integers(len(weather) - 24 * days, size=SPANS):
                if (span := weather.iloc[first : first + 24 * days])["temperature"].count() > 12 * days:
                    rows += [(days, clock, outcome(span, zone, clock)) for clock in ("local", "standard", "UTC")]
    table = pd.DataFrame(rows, columns=["days", "clock", "outcome"])
    for key in ("days", "clock"):
        print(pd.crosstab(table[key], table["outcome"], margins=True))


if __name__ == "__main__":
    main()
