"""The daily routine, timed as whole processes: a year's backtest of one grid, or one day of a large fleet.

python scripts/benchmarks/routine.py DATA_FOLDER year
python scripts/benchmarks/routine.py DATA_FOLDER SERIES [--weather] [SETTING ...]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from scale import mixed_panel

HISTORY_DAYS, WEATHER_DAYS = 56, 7
VARIABLES = ["temperature", "dew_point"]  # from one station, for all the series
DAYS_TIMED = (27, 28)  # after the fit: the last day of a week, and the first of the next, when the model learns


def seconds(*arguments: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "koopcast", *arguments], check=True, capture_output=True)
    return time.perf_counter() - began


def year(folder: Path, out: Path) -> None:
    data = f"data.path={folder / 'grid8_hourly.csv.gz'}", "data.target=DUK", "data.timezone=America/New_York"
    plan = (f"backtest.{one}" for one in ("issue_time=09:00", "delay=9h", "start=2018-07-02", "origins=365"))
    whole = seconds("backtest", *data, "data.country=US", "days=1", *plan, f"out={out}")
    scores = json.loads((out / "metrics.json").read_text())
    print(f"{scores['seconds']:.1f} s, and {whole:.1f} s as a whole process. WAPE {scores['wape']:.2f}")


def fleet(folder: Path, out: Path, count: int, settings: tuple[str, ...]) -> None:
    load = mixed_panel(folder, count, HISTORY_DAYS + max(DAYS_TIMED))
    table = pd.DataFrame(load.values.T, load.timestamps.rename("timestamp"), load.series)

    has_weather, settings = "--weather" in settings, tuple(one for one in settings if one != "--weather")
    weather = pd.read_parquet(folder / "corpus/us_weather.parquet", filters=[("series", "==", "DUK")])
    times = pd.date_range(table.index[0], periods=len(table) + 24 * WEATHER_DAYS, freq="1h", name="timestamp")
    weather = weather[VARIABLES].interpolate().iloc[: len(times)].set_axis(times)

    def readings(first_day: int, stop_day: int) -> list[str]:
        first, stop = 24 * (HISTORY_DAYS + first_day), 24 * (HISTORY_DAYS + stop_day)
        table.iloc[first:stop].to_parquet(out / "load.parquet")
        weather.iloc[first : stop + 24 * WEATHER_DAYS].to_parquet(out / "weather.parquet")
        of_weather = [f"data.weather={out / 'weather.parquet'}", f"data.covariates=[{','.join(VARIABLES)}]"]
        return [f"data.path={out / 'load.parquet'}", *(of_weather if has_weather else ())]

    place, model = ("data.timezone=America/Chicago", "data.country=US"), f"checkpoint={out / 'model'}"
    engine = [one for one in settings if one.startswith("engine")]
    fit = seconds("train", *readings(-HISTORY_DAYS, 0), *place, *settings, f"out={out}")
    seconds("update", model, *readings(0, DAYS_TIMED[0] - 1), f"out={out}")
    for day in DAYS_TIMED:
        update = seconds("update", model, *readings(day - 1, day), *engine, f"out={out}")
        forecast = seconds("forecast", model, *engine, f"out={out / 'today'}")
        share = (update + forecast) / fit
        print(
            f"Day {day}: update {update:.1f} s, forecast {forecast:.1f} s, which is {share:.2f} of {fit:.0f} s to fit"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[2] == "year":
            year(Path(sys.argv[1]), Path(scratch))
        else:
            fleet(Path(sys.argv[1]), Path(scratch), int(sys.argv[2]), tuple(sys.argv[3:]))
