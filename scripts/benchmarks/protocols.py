"""The benchmarks' data and origins. docs/benchmarks.md names the public sources of the files."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import koopcast
from koopcast.data.load_data import LoadData

GRID8 = ("DUK", "ERCO", "ISNE", "CISO", "BPAT", "NYIS", "FPL", "PACE")


@dataclass(frozen=True)
class Protocol:
    load: LoadData
    origins: np.ndarray  # rows
    horizon: int
    history: int | None = None
    refit: bool = False
    truth: LoadData | None = None
    pooled: bool = False
    mape: bool = False
    scored: tuple[str, ...] | None = None  # the series to score, if not all
    ranges: np.ndarray | None = None  # [series, origin]: to score by RMSE on load scaled to these

    @property
    def day(self) -> int:
        return int(86400 // self.load.step.total_seconds())

    def actual(self) -> np.ndarray:
        return (self.truth or self.load).values[:, self.origins[:, None] + np.arange(self.horizon)]


def _evenly(load: LoadData, start: str, stride: int, count: int = 48) -> np.ndarray:
    return load.row(start) + stride * np.arange(count)


def us_panel(folder: Path, name: str) -> LoadData:
    return koopcast.read(folder / f"{name}_hourly.csv.gz", metadata=folder / "us54_series.csv")


def grid8(folder: Path, name: str = "grid8") -> Protocol:
    load = us_panel(folder, name)
    return Protocol(load, _evenly(load, "2018-06-30T23:00Z", 175), 336, scored=GRID8)


def grid8_tuning(folder: Path) -> Protocol:
    """The year before grid8's first origin. Settings are chosen here, for the peers too."""
    load = us_panel(folder, "grid8")
    return Protocol(load, _evenly(load, "2017-07-01T00:00Z", 175), 336)


def victoria(folder: Path, country: str = "AU-VIC", covariates: tuple[str, ...] = ("temperature",)) -> Protocol:
    path = folder / "victoria_30min.csv.gz"
    load = koopcast.read(path, target="demand", covariates=covariates, timezone="Australia/Melbourne", country=country)
    return Protocol(load, _evenly(load, "2014-01-01T00:00Z", 350), 336)


def us54(folder: Path, year: int = 2017) -> Protocol:
    load = us_panel(folder, "us54")
    ends = np.array([load.row(end) for end in pd.date_range(f"{year}-02-01", periods=12, freq="MS", tz="UTC")])
    months = load.values[:, ends[:, None] + np.arange(-744, 0)]
    return Protocol(load, ends - 168, 168, refit=True, ranges=np.ptp(months, axis=-1))


def grid8_raw(folder: Path) -> Protocol:
    """Fed the readings as reported, and scored against the cleaned ones."""
    task, raw = grid8(folder), us_panel(folder, "grid8_raw")
    return replace(task, load=raw, truth=task.load)


def tetouan(folder: Path, start: str = "2017-05-01", stride: int = 720) -> Protocol:
    load = koopcast.read(folder / "tetouan_10min.csv.gz", target="zone1")
    return Protocol(load, _evenly(load, start, stride), 144, mape=True)


def clients321(folder: Path, days_before_end: int = 7) -> Protocol:
    load = koopcast.read(folder / "clients321_hourly.csv.gz")
    return Protocol(load, load.known_steps + 24 * (np.arange(7) - days_before_end), 24, pooled=True)


def run_chosen(benchmarks: list[Callable[[Path, bool], None]], description: str) -> None:
    """Runs the benchmarks that the command line names. Each takes the data's folder, and whether this is tuning."""
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="all by default")
    parser.add_argument("--tuning", action="store_true", help="score spans before the tests' own")
    given = parser.parse_args()
    for name in given.names or by_name:
        by_name[name](given.folder, given.tuning)


PROTOCOLS = {
    "clients321": clients321,
    "clients321_tuning": lambda folder: clients321(folder, 14),
    "grid8_raw": grid8_raw,
    "tetouan": tetouan,
    "tetouan_tuning": lambda folder: tetouan(folder, "2017-03-13", 144),
    "us54": us54,
    "grid8_among_us54": lambda folder: grid8(folder, "us54"),
    "us54_tuning": lambda folder: us54(folder, 2016),
    "grid8": grid8,
    "grid8_tuning": grid8_tuning,
    "six_weeks": lambda folder: replace(grid8(folder), history=1033, refit=True),
    "victoria": victoria,
    "victoria_national_holidays": lambda folder: victoria(folder, country="AU"),
    "victoria_no_temperature": lambda folder: victoria(folder, covariates=()),
}
