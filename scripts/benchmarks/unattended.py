"""A job that is left alone: ten US grids, with their airports' temperature and made-up forecasts of it.

python scripts/benchmarks/unattended.py DATA_FOLDER WORK_FOLDER faults   a year, with faults on a fifth of the mornings
python scripts/benchmarks/unattended.py DATA_FOLDER WORK_FOLDER sound    the year with no faults, and its backtest
python scripts/benchmarks/unattended.py DATA_FOLDER WORK_FOLDER often    a month of runs for two grids, 15 minutes apart
python scripts/benchmarks/unattended.py DATA_FOLDER WORK_FOLDER report [RELEASE_SOURCE_FOLDER]

`report` compares the results of the others, and times the mornings that they have put aside, as whole processes.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from mornings import DAY, FAULTS, FEED_DAYS, ZONE, Utility, as_issued, issue_times

SERIES = ("AECI", "CPLE", "CPLW", "DUK", "LGEE", "MISO", "SC", "SCEG", "SOCO", "TVA")
FIRST_DAY, MORNINGS = "2017-06-20", 365
TIMED_MORNINGS = (29, 363)  # counted from 0; the 365th morning has a refit, so the one before it is timed
TIMED_RUNS = (29, 30 * 96 - 2)


def utility(data: Path, folder: Path, every: pd.Timedelta = DAY, series: tuple[str, ...] = SERIES) -> Utility:
    table = pd.read_parquet(data / "corpus/us_weather.parquet").astype({"load": float, "temperature": float})
    table = table[table["series"].isin(series) & (table["timestamp"] >= "2016-06-01")]
    observed = (
        table.rename(columns={"series": "station"})[["station", "timestamp", "temperature"]]
        .dropna()
        .round({"temperature": 1})
    )
    weather = as_issued(observed, every)
    weather = weather[~(weather["issued"] < issue_times(FIRST_DAY, 1)[0] - DAY)]  # nobody kept the earlier forecasts
    return Utility(folder, table[["series", "timestamp", "load"]], weather)


def run_all(job: Utility, faults: dict[pd.Timestamp, str | None], timed: tuple[int, ...]) -> None:
    statuses = {}
    for number, (issue, fault) in enumerate(faults.items()):
        if number in timed:
            job.feed(issue)
            shutil.copytree(job.folder, copy := job.folder.with_name(f"{job.folder.name}-{number}"), symlinks=True)
            (copy / "issued").write_text(issue.isoformat())
        days = FEED_DAYS if number else None
        statuses[issue] = job.morning(issue, fault, days) if any(faults.values()) else job.sound_run(issue, days)
    results = {"faults": list(faults.values()), "statuses": list(statuses.values()), **job.findings(faults, statuses)}
    (job.folder / "results.json").write_text(json.dumps(results))
    koopcast(*job.arguments("score"))


def koopcast(*arguments: str, source: str | None = None) -> tuple[float, float]:
    """The seconds and the peak megabytes of a whole process."""
    began, environment = time.perf_counter(), os.environ | ({"PYTHONPATH": source} if source else {})
    process = subprocess.Popen(
        [sys.executable, "-m", "koopcast", *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=environment,
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert os.waitstatus_to_exitcode(status) in (0, 3), arguments
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def timed_run(saved: Path) -> tuple[float, float]:
    """The morning is run in the job's own folder. Anywhere else its database would be new, and get every forecast."""
    folder = saved.with_name(saved.name.partition("-")[0])
    finished = folder.rename(folder.with_name("finished"))
    try:
        shutil.copytree(saved, folder, symlinks=True)
        os.sync()
        cost = koopcast("run", f"job={folder / 'grid.yaml'}", f"issued={(saved / 'issued').read_text()}")
        assert json.loads((folder / "grid/latest/run.json").read_text())["refit"] is None
        return cost
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        finished.rename(folder)


def timed_release(job: Utility, source: str) -> float:
    """The release's `update` and `forecast` for the 30th morning, from the same readings in a CSV file."""
    issues, folder = issue_times(FIRST_DAY, MORNINGS), job.folder
    data = f"data.path={folder / 'load.csv'}", f"data.weather={folder / 'weather.csv'}"

    def feed(morning: int, days: int | None) -> None:
        job.feed(issues[morning], days=days)
        times = job.load["timestamp"]
        job.load[
            (times + pd.Timedelta("2h") <= issues[morning]) & (times >= issues[morning] - (days or 9999) * DAY)
        ].to_csv(folder / "load.csv", index=False)

    if not (folder / "fit").exists():
        feed(TIMED_MORNINGS[0] - 1, None)
        settings = f"data.timezone={ZONE}", "data.country=US", "data.covariates=[temperature]", "days=1"
        koopcast("train", *data, *settings, f"out={folder / 'fit'}", source=source)
        feed(TIMED_MORNINGS[0], FEED_DAYS)
    update = koopcast("update", f"checkpoint={folder / 'fit/model'}", *data, f"out={folder / 'next'}", source=source)
    issued = f"issued={issues[TIMED_MORNINGS[0]].isoformat()}"
    return (
        update[0]
        + koopcast("forecast", f"checkpoint={folder / 'next/model'}", issued, f"out={folder / 'today'}", source=source)[
            0
        ]
    )


def report(data: Path, work: Path, release: str | None = None) -> None:
    results = {
        name: json.loads(file.read_text())
        for name in ("faults", "sound", "often")
        if (file := work / name / "results.json").exists()
    }
    for name, result in results.items():
        fits = Counter(
            f"{fit['reason'].split(' for ')[0]}: {fit['outcome']}"
            for fit in json.loads((work / name / "grid/models/fits.json").read_text())
        )
        print(name, {key: count for key, count in result.items() if isinstance(count, int)}, dict(fits))
        print(
            "  ",
            Counter((fault, *statuses) for fault, statuses in zip(result["faults"], result["statuses"], strict=True)),
        )
    if {"faults", "sound"} <= results.keys():
        for label, is_chosen in (("clean", lambda fault: fault is None), ("faulty", lambda fault: fault is not None)):
            issues = issue_times(FIRST_DAY, MORNINGS)[list(map(is_chosen, results["faults"]["faults"]))]
            for name in ("faults", "sound"):
                rows = pd.read_csv(work / name / "grid/score/forecasts.csv").dropna(subset="actual")
                rows = rows[pd.to_datetime(rows["issued"], utc=True).isin(issues)]
                sums = (
                    rows.assign(error=(rows["forecast"] - rows["actual"]).abs())
                    .groupby("series")[["error", "actual"]]
                    .sum()
                )
                wape = 100 * (sums["error"] / sums["actual"]).mean()
                held = rows["actual"].between(rows["q0.1"], rows["q0.9"]).mean()
                print(f"On the {label} days, {name}: WAPE {wape:.4f}, band {held:.1%}")
        live, tested = (
            json.loads((work / "sound" / name / "metrics.json").read_text()) for name in ("grid/score", "backtest")
        )
        print(
            "Score and backtest:",
            {key: (live[key], tested[key]) for key in ("origins", "wape", "bias", "crps", "coverage")},
        )
    saved = sorted(work.glob("*-*"), key=lambda folder: (folder.name.split("-")[0], len(folder.name)))
    job = utility(data, work / "release")
    costs = [[*map(timed_run, saved), (timed_release(job, release) if release else np.nan, np.nan)] for _ in range(5)]
    for name, (seconds, megabytes) in zip(
        [*(one.name for one in saved), "the release"], np.median(costs, axis=0), strict=True
    ):
        print(f"{name}: {seconds:.2f} s, {megabytes:.0f} MB")


def main(data: Path, work: Path, part: str, *more: str) -> None:
    issues = issue_times(FIRST_DAY, MORNINGS)
    if part == "faults":
        random, faults = np.random.default_rng(0), dict.fromkeys(issues)
        days = random.choice(issues[1:-1], MORNINGS // 5, replace=False)
        faults |= {day: FAULTS[number % len(FAULTS)] for number, day in enumerate(days)}
        run_all(utility(data, work / part), faults, ())
    elif part == "sound":
        run_all(job := utility(data, work / part), dict.fromkeys(issues), TIMED_MORNINGS)
        job.feed(issues[-1] + 2 * DAY)
        koopcast(*job.arguments("score"))
        start = f"backtest.start={pd.Timestamp(FIRST_DAY) + DAY:%Y-%m-%d}"
        koopcast(*job.arguments("backtest", start, f"backtest.origins={MORNINGS}", f"out={job.folder / 'backtest'}"))
    elif part == "often":
        issues = pd.date_range(issues[0], periods=30 * 96, freq="15min")
        run_all(utility(data, work / part, DAY / 4, SERIES[:2]), dict.fromkeys(issues), TIMED_RUNS)
    else:
        report(data, work, *more)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]).absolute(), *sys.argv[3:])
