"""How well the questions after a forecast are answered.

python scripts/benchmarks/questions.py DATA_FOLDER sun|alerts|scenarios|peak_days ... [--tuning]

sun        the sun's part on devon, whose two series differ by a solar farm
alerts     the suite's feeders, with limits at the 1st and 99th percentiles of the load before the test
scenarios  the time of ten scenarios, beside that of one forecast
peak_days  how many alerts it takes to catch a summer's five peak days, on the operators' grids
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from operators import ZONES
from suite import HORIZON_DAYS, Task, read_task

import koopcast
from koopcast.data.load_data import LoadLimits

PEAK_DAYS, SUMMERS = {"count": 5, "from": "06-01", "to": "09-30"}, (2018, 2019)


def tasks_of(folder: Path, is_tuning: bool, chosen: str) -> dict[str, Task]:
    table = pd.read_csv(folder / "suite/tasks.csv", index_col="task").query(chosen)
    tasks = {name: read_task(folder, row) for name, row in table.iterrows()}
    return {name: task.before_the_test() if is_tuning else task for name, task in tasks.items()}


def sun(folder: Path, is_tuning: bool) -> None:
    [task] = tasks_of(folder, is_tuning, "task == 'devon'").values()
    load, horizon = task.load, HORIZON_DAYS * task.day
    forecaster, rows = koopcast.Forecaster(horizon=horizon).fit(load.rows(0, task.first)), []
    for origin in range(task.first, task.first + task.count * task.stride, task.stride):
        parts = (
            forecaster.update(load.rows(origin - task.stride, origin + horizon).until(task.stride)).predict().parts()
        )
        of_sun = parts[parts["part"] == "irradiance"].pivot(index="timestamp", columns="series", values="value")
        solar = -np.diff(load.values[:, origin : origin + horizon], axis=0)[0]
        rows.append(of_sun.assign(solar=solar, found=of_sun["demand"] - of_sun["demand_minus_pv"]))
    steps = pd.concat(rows).dropna()
    shares, months = steps.sum() / steps["solar"].sum(), steps.groupby(steps.index.month).sum()
    print(f"The difference of the two series' parts is {shares['found']:.3f} of the farm's energy.")
    print(f"The part of demand alone is {-shares['demand']:.3f} of it.")
    print("By month:", (months["found"] / months["solar"]).round(2).tolist())


def alerts(folder: Path, is_tuning: bool) -> None:
    bins = []
    for name, task in tasks_of(folder, is_tuning, "kind == 'feeder'").items():
        ends = np.nanquantile(task.load.values[:, : task.first], [0.99, 0.01], axis=1).T.tolist()
        load = replace(
            task.load, limits={name: LoadLimits(*own) for name, own in zip(task.load.series, ends, strict=True)}
        )
        plan = {"start": load.timestamps[task.first], "stride": task.stride, "origins": task.count}
        scores = koopcast.backtest(koopcast.Forecaster(horizon=HORIZON_DAYS * task.day), load, **plan).metrics["alerts"]
        ours, theirs = scores["brier"], scores["brier_last_four_weeks"]
        cuts = [f"{key} {cut[key] or 0:.2f}" for cut in scores["by_cut"] for key in ("over", "precision", "recall")]
        print(
            f"{name:<10} passed {scores['passed']} of {scores['days']}. Brier {ours:.4f}, or {ours / theirs:.2f}", *cuts
        )
        bins += scores["reliability"]
    table = pd.DataFrame(bins).dropna()
    sums = table[["chance", "passed"]].mul(table["days"], axis=0).assign(days=table["days"]).groupby(table["to"]).sum()
    print(
        (100 * sums[["chance", "passed"]].div(sums["days"], axis=0)).round(1).assign(cases=sums["days"]).T.to_string()
    )


def scenarios(folder: Path, is_tuning: bool) -> None:
    """The least of three runs. The model has a year of New York's load, and weather forecasts as they were issued."""
    ten = {f"s{at}": {"temperature": at - 5} for at in range(10)}
    table, weather = (pd.read_parquet(folder / f"{name}.parquet") for name in ("new_york", "new_york_weather"))
    reading = {"target": "load", "timezone": "America/New_York", "country": "US", "covariates": "temperature"}
    load = koopcast.read(
        table.query("'2023-01-01T00:00Z' <= timestamp < '2024-03-01T00:00Z'"), weather=weather, **reading
    )
    forecaster = koopcast.Forecaster(horizon="2d").fit(load.until(load.known_steps - 7 * load.day)).update(load)

    def least(work: object) -> float:
        times = []
        for _ in range(3):
            began = time.perf_counter()
            work()
            times.append(time.perf_counter() - began)
        return min(times)

    one, with_ten = least(forecaster.predict), least(lambda: forecaster.predict().scenarios(ten))
    print(f"In Python: {one:.2f} s for a forecast, and {with_ten:.2f} s with ten scenarios.")
    with tempfile.TemporaryDirectory() as out:
        forecaster.save(f"{out}/model")
        command = [sys.executable, "-m", "koopcast", "forecast", f"checkpoint={out}/model", f"out={out}"]
        one, with_ten = (
            least(lambda more=more: subprocess.run([*command, *more], check=True, capture_output=True))
            for more in ([], [f"scenarios={ten}"])
        )
    print(f"As a whole process: {one:.1f} s, and {with_ten:.1f} s.")


def peak_days(folder: Path, is_tuning: bool) -> None:
    """Each alert is for tomorrow, from a model that was fitted on 31 May. Both cuts are the best in hindsight."""
    table, rows = pd.read_parquet(folder / "operators.parquet"), []
    for (name, zone), year in ((grid, year) for grid in ZONES.items() for year in ((2017,) if is_tuning else SUMMERS)):
        reading = {"target": "load", "covariates": ["temperature", "dew_point"], "timezone": zone, "country": "US"}
        load = koopcast.read(table[table["series"] == name], **reading)
        days = pd.date_range(f"{year}-06-01", f"{year}-09-30")
        origins = [load.row(day - pd.Timedelta("16h")) for day in days]  # readings to 08:00 on the day before
        if origins[-1] + 2 * load.day > load.known_steps:
            continue
        forecaster = koopcast.Forecaster(days=1, peak_days=PEAK_DAYS).fit(load.until(origins[0]))
        spans = (load.rows(origin - load.day, origin + 2 * load.day).until(load.day) for origin in origins)
        peaks = pd.concat([forecaster.update(span).predict().peaks() for span in spans]).set_index(days)
        actual = load.to_frame().set_index("timestamp")["load"].tz_localize(None).resample("1D").max()
        record = actual[days[0] - pd.Timedelta("366D") : days[0] - pd.Timedelta("2D")].max()
        found = {"chance": peaks["chance_in_top"], "threshold": peaks["peak"] / record}
        rows.append(
            pd.DataFrame(found | {"is_top": days.isin(actual[days].nlargest(5).index), "summer": f"{name} {year}"})
        )
    cases, kinds = pd.concat(rows), ["chance", "threshold"]
    needed = {summer: (own[kinds] >= own[own["is_top"]][kinds].min()).sum() for summer, own in cases.groupby("summer")}
    print("Alerts to catch all five, with a cut for each summer:", pd.DataFrame(needed).to_string(), sep="\n")
    for share in (1, 0.9, 0.8):
        cuts = cases[cases["is_top"]][kinds].quantile(1 - share, interpolation="lower")
        counts = ((cases[kinds] >= cuts).sum() / len(needed)).round(1)
        print(f"With one cut for all, to catch {share:.0%}: {counts.to_dict()} a summer, at {cuts.round(3).to_dict()}")
    bins = pd.cut(cases["chance"], [-1, 0.05, 0.2, 0.5, 0.8, 1])
    print(
        cases.groupby(bins, observed=True).agg(
            days=("chance", "size"), chance=("chance", "mean"), top=("is_top", "mean")
        )
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("benchmarks", nargs="+", choices=["sun", "alerts", "scenarios", "peak_days"])
    parser.add_argument("--tuning", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for benchmark in given.benchmarks:
        globals()[benchmark](given.folder, given.tuning)
