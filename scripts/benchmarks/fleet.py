"""A fleet's fit and a week of its daily steps, as whole processes. The meters are mixed, noisy us54 series.

python scripts/benchmarks/fleet.py DATA_FOLDER METERS [--days 7] [--feeders COUNT] [--weather] [--keep FOLDER]
    [--set SETTING ...]

The readings are hourly, in long Parquet files: 56 days to fit on, and a file for each later day. A daily step is an
`update` and then tomorrow's `forecast`. To time another version of koopcast, put its `src` in PYTHONPATH.
"""

import argparse
import subprocess
import sys
import tempfile
import time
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


def cost_of(*arguments: str) -> Cost:
    """Runs a command. Workers are watched too, since those of Ray are not waited for."""
    began, seconds, peak = time.perf_counter(), {}, 0
    command = psutil.Popen([sys.executable, "-m", "koopcast", *arguments], stdout=subprocess.DEVNULL)
    while command.poll() is None:
        with suppress(psutil.Error):
            for process in (command, *command.children(recursive=True)):
                with suppress(psutil.Error):
                    seconds[process.pid] = sum(process.cpu_times()[:2])
                    peak = max(peak, process.memory_info().rss)
        time.sleep(0.1)
    if command.returncode:
        raise SystemExit(f"koopcast {arguments[0]} failed.")
    return Cost(sum(seconds.values()), time.perf_counter() - began, peak / 1e6)


def sizes_in(folder: Path) -> dict[tuple[Path, int], int]:
    """Each file's bytes, by its path and the time when it was written."""
    return {(file, file.stat().st_mtime_ns): file.stat().st_size for file in folder.rglob("*") if file.is_file()}


def measure(given: argparse.Namespace, folder: Path) -> None:
    meters, model = given.meters, folder / "out/model"

    def readings(name: str) -> list[str]:
        weather = [f"data.weather={folder}/weather_{name}.parquet", f"data.covariates=[{','.join(VARIABLES)}]"]
        return [f"data.path={folder / name}", *(weather if given.weather else ()), f"out={folder}/out", *given.set]

    def show(label: str, cost: Cost, more: str = "") -> None:
        each = 1000 * cost.cpu / meters
        print(f"{label:<14}{each:6.2f} ms a meter, {cost.wall:6.1f} s, {cost.megabytes:5.0f} MB{more}", flush=True)

    tree = [f"data.metadata={folder}/metadata.csv"] if given.feeders else []
    fit = cost_of("train", *readings("history"), *tree, "data.timezone=America/Chicago", "data.country=US", "days=1")
    show("fit", fit, f", {sum(sizes_in(model).values()) / meters / 1000:.1f} KB a meter saved")
    steps, written = [], 0
    for day in range(1, given.days + 1):
        before = sizes_in(model)
        update = cost_of("update", f"checkpoint={model}", *readings(f"day{day}"))
        written += sum(size for file, size in sizes_in(model).items() if file not in before)
        forecast = cost_of("forecast", f"checkpoint={model}", f"out={folder}/today", *given.set)
        show(f"update {day}", update)
        show(f"forecast {day}", forecast)
        steps.append((update.cpu + forecast.cpu, update.wall + forecast.wall, max(update[2], forecast[2])))
    if steps:
        sizes = written / given.days / meters / 1000, sum(sizes_in(model).values()) / meters / 1000
        mean = Cost(*np.mean(steps, axis=0)[:2], np.max(steps, axis=0)[2])
        show("a day", mean, ", {:.1f} KB a meter written, and {:.1f} saved in the end".format(*sizes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("meters", type=int)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--feeders", type=int, default=0, help="puts the meters under so many feeders and a root")
    parser.add_argument("--weather", action="store_true")
    parser.add_argument("--keep", type=Path, help="a folder to work in, which is kept")
    parser.add_argument("--set", nargs="*", default=[])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        write_inputs(given.folder, folder, given.meters, given.days, given.feeders)
        measure(given, folder)


if __name__ == "__main__":
    main()
