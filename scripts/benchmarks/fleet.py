"""A fleet's fit and a week of its daily steps, as whole processes. The meters are mixed, noisy us54 series.

python scripts/benchmarks/fleet.py DATA_FOLDER METERS [--days 7] [--feeders COUNT] [--weather] [--keep FOLDER]
    [--way commands|job|backtest|peer] [--set SETTING ...]

The readings are hourly, in long Parquet files: 56 days to fit on, and a file for each later day. A daily step is an
`update` and then tomorrow's `forecast`; or a job's `run`; or the same by mlforecast (fleet_peer.py). To time another
version of koopcast, put its `src` in PYTHONPATH.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

HISTORY_DAYS, WEATHER_DAYS = 56, 7
METERS_A_FILE = 2000
VARIABLES = ["temperature", "dew_point"]  # from one station, for all the meters
PLACE = "data.timezone=America/Chicago", "data.country=US", "days=1"


class Cost(NamedTuple):
    cpu: float  # seconds, of the command and all its workers
    wall: float
    megabytes: float  # the peak memory of its largest process


def write_inputs(data: Path, folder: Path, meters: int, days: int, feeders: int) -> None:
    """Writes `history`, `day1` and so on, with the weather for each, and the metadata."""
    grids = pd.read_csv(data / "us54_hourly.csv.gz", index_col=0, nrows=24 * (HISTORY_DAYS + days))
    shapes, times = (grids / grids.mean()).to_numpy().T, pd.to_datetime(grids.index, utc=True)
    spans = {"history": slice(0, 24 * HISTORY_DAYS)}
    spans |= {f"day{day + 1}": slice(24 * (HISTORY_DAYS + day), 24 * (HISTORY_DAYS + day + 1)) for day in range(days)}
    names = np.array([f"meter{at:07}" for at in range(meters)], dtype=object)
    for first in range(0, meters, METERS_A_FILE):
        random, own = np.random.default_rng(first), pa.array(names[first : first + METERS_A_FILE])
        values = random.dirichlet(np.full(len(shapes), 0.05), len(own)) @ shapes
        values *= random.lognormal(3, 1, (len(own), 1)) * random.lognormal(0, 0.03, values.shape)
        for name, span in spans.items():
            columns = {
                "series": own.take(np.repeat(np.arange(len(own)), len(times[span]))),
                "timestamp": pa.array(np.tile(times[span].tz_convert(None), len(own)), pa.timestamp("us", "UTC")),
                "load": values[:, span].round(3).ravel(),
            }
            (folder / name).mkdir(parents=True, exist_ok=True)
            pq.write_table(pa.table(columns), folder / name / f"{first:07}.parquet")
    weather = pd.read_parquet(data / "corpus/us_weather.parquet", filters=[("series", "==", "DUK")])
    ahead = pd.date_range(times[0], periods=len(times) + 24 * WEATHER_DAYS, freq="1h", name="timestamp")
    weather = weather[VARIABLES].interpolate().iloc[: len(ahead)].set_axis(ahead)
    for name, span in spans.items():
        weather.iloc[span.start : span.stop + 24 * WEATHER_DAYS].to_parquet(folder / f"weather_{name}.parquet")
    if feeders:
        parents = {name: f"feeder{at * feeders // meters}" for at, name in enumerate(names)}
        parents |= dict.fromkeys(parents.values(), "system")
        pd.Series(parents, name="parent").rename_axis("series").to_csv(folder / "metadata.csv")


def cost_of(*arguments: object, program: tuple[str, ...] = ("-m", "koopcast")) -> Cost:
    """Runs a command. Workers are watched too, since those of Ray are not waited for."""
    began, seconds, peak = time.perf_counter(), {}, 0
    command = psutil.Popen([sys.executable, *program, *map(str, arguments)], stdout=subprocess.DEVNULL)
    while command.poll() is None:
        with suppress(psutil.Error):
            for process in (command, *command.children(recursive=True)):
                with suppress(psutil.Error):
                    seconds[process.pid] = sum(process.cpu_times()[:2])
                    peak = max(peak, process.memory_info().rss)
        time.sleep(0.1)
    if command.returncode:
        raise SystemExit(f"{arguments[0]} failed.")
    return Cost(sum(seconds.values()), time.perf_counter() - began, peak / 1e6)


def sizes_in(folder: Path) -> dict[tuple[Path, int], int]:
    """Each file's bytes, by its path and the time when it was written."""
    return {(file, file.stat().st_mtime_ns): file.stat().st_size for file in folder.rglob("*") if file.is_file()}


class Benchmark:
    """Each way of working yields the cost of its fit, and then that of each day."""

    def __init__(self, given: argparse.Namespace, folder: Path) -> None:
        self.given, self.folder, self.days = given, folder, range(1, given.days + 1)
        self.model, self.forecast = folder / "out/model", folder / "today/forecast.csv"
        self.tree = [f"data.metadata={folder}/metadata.csv"] if given.feeders else []

    def commands(self) -> Iterator[Cost]:
        yield cost_of("train", *self._settings("history"), *self.tree, *PLACE)
        for day in self.days:
            update = cost_of("update", f"checkpoint={self.model}", *self._settings(f"day{day}"))
            forecast = cost_of("forecast", f"checkpoint={self.model}", f"out={self.folder}/today", *self.given.set)
            self.show(f"  update {day}", update)
            yield Cost(
                update.cpu + forecast.cpu, update.wall + forecast.wall, max(update.megabytes, forecast.megabytes)
            )

    def job(self) -> Iterator[Cost]:
        self.model, self.forecast = self.folder / "out/models", self.folder / "out/latest/forecast.csv"
        (file := self.folder / "job.yaml").write_text("{}")
        for day, name in enumerate(["history", *(f"day{day}" for day in self.days)]):
            shutil.copytree(self.folder / name, self.folder / f"feed/day={day:02}")
            settings = *self._settings(name), f"data.path={self.folder}/feed"
            yield cost_of("run", f"job={file}", *settings, *self.tree, *PLACE)

    def backtest(self) -> Iterator[Cost]:
        yield cost_of("backtest", *self._settings("history"), *self.tree, *PLACE, f"backtest.origins={self.given.days}")
        print(
            "WAPE {wape:.2f}, and {wape_last_week:.2f} for last week repeated".format(
                **json.loads((self.folder / "out/metrics.json").read_text())
            )
        )

    def peer(self) -> Iterator[Cost]:
        program = (str(Path(__file__).with_name("fleet_peer.py")),)
        yield cost_of("fit", self.folder / "history", self.model, program=program)
        for day in self.days:
            yield cost_of("day", self.folder / f"day{day}", self.model, self.forecast, program=program)

    def measure(self) -> None:
        costs, meters = getattr(self, self.given.way)(), self.given.meters
        fit, files = next(costs), sizes_in(self.model)
        self.show("fit", fit, f", {sum(files.values()) / meters / 1000:.1f} KB a meter saved")
        steps, written, wapes = [], 0, []
        for day, cost in enumerate(costs, 1):
            files, before = sizes_in(self.model), files
            written += sum(size for file, size in files.items() if file not in before)
            steps.append(cost)
            self.show(f"day {day}", cost)
            wapes += [self._wape(day)] if day + 2 <= self.given.days and self.forecast.exists() else []
        if steps:
            sizes = written / len(steps) / meters / 1000, sum(files.values()) / meters / 1000
            mean = Cost(*np.mean(steps, axis=0)[:2], np.max(steps, axis=0)[2])
            self.show("a day", mean, ", {:.1f} KB a meter written, and {:.1f} saved in the end".format(*sizes))
        if wapes:
            print(f"WAPE {np.mean(wapes):.3f}, over the {len(wapes)} forecasts that have actuals")

    def show(self, label: str, cost: Cost, more: str = "") -> None:
        each = 1000 * cost.cpu / self.given.meters
        print(f"{label:<14}{each:6.2f} ms a meter, {cost.wall:6.1f} s, {cost.megabytes:5.0f} MB{more}", flush=True)

    def _settings(self, name: str) -> list[str]:
        weather = [f"data.weather={self.folder}/weather_{name}.parquet", f"data.covariates=[{','.join(VARIABLES)}]"]
        readings = f"data.path={self.folder / name}"
        return [readings, *(weather if self.given.weather else ()), f"out={self.folder}/out", *self.given.set]

    def _wape(self, day: int) -> float:
        """The mean over the meters. Tomorrow lies in the next two files."""
        actual = pd.concat(pd.read_parquet(self.folder / f"day{day + later}") for later in (1, 2))
        table = pd.read_csv(self.forecast, usecols=["series", "timestamp", "forecast"])
        table = table.assign(timestamp=pd.to_datetime(table["timestamp"], utc=True)).merge(actual)
        sums = table.assign(error=(table["forecast"] - table["load"]).abs()).groupby("series")[["error", "load"]].sum()
        return 100 * (sums["error"] / sums["load"]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("meters", type=int)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--feeders", type=int, default=0, help="puts the meters under so many feeders and a root")
    parser.add_argument("--weather", action="store_true")
    parser.add_argument("--way", choices=["commands", "job", "backtest", "peer"], default="commands")
    parser.add_argument("--keep", type=Path, help="a folder to work in, which is kept")
    parser.add_argument("--set", nargs="*", default=[])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        write_inputs(given.folder, folder, given.meters, given.days, given.feeders)
        Benchmark(given, folder).measure()


if __name__ == "__main__":
    main()
