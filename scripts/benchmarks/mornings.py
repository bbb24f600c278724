"""A utility's mornings, with faults in some: its feeds, its databases, and the runs of its job.

`unattended.py` measures a year of them, and the tests run a few weeks.
"""

import json
import multiprocessing
import os
import resource
import sqlite3
import sys
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

DAY = pd.Timedelta(days=1)
ZONE = "America/New_York"
FEED_DAYS = 6  # after the first run, the sources hold only this many days
# After these faults, a run must say that it is degraded.
DEGRADING = (
    *("empty readings", "garbled readings", "late readings", "conflicting readings", "readings in another unit"),
    *("empty weather", "garbled weather", "late weather", "weather in another unit", "source down", "publish down"),
)
HARMLESS = ("duplicated readings", "duplicated weather")
OF_THE_MACHINE = ("full disk", "kill", "two runs")
FAULTS = (*DEGRADING, *HARMLESS, *OF_THE_MACHINE)
JOB = f"""
days: 1
data:
  path: sqlite:///scada/scada.db#readings
  timezone: {ZONE}
  country: US
  weather: weather.csv
  covariates: [temperature]
publish: sqlite:///published/forecasts.db
backtest: {{issue_time: "09:00", delay: 1h}}
"""

# Each run is a process of its own, so that it can be killed. Forking it from a server spares it the imports.
_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload(
    ["koopcast.cli.launch", "koopcast.job.cycle", "koopcast.fitting.panel", "koopcast.job.published_tables"]
)


def as_issued(observed: pd.DataFrame, every: pd.Timedelta = DAY, seed: int = 0) -> pd.DataFrame:
    """Made-up forecasts of `observed` (station, timestamp, temperature), four days ahead, with errors that grow."""
    random, tables, hours = np.random.default_rng(seed), [observed.assign(issued=pd.NaT)], 96
    for station, own in observed.groupby("station"):
        own = own.set_index("timestamp")["temperature"].asfreq("1h").interpolate()
        firsts = np.arange(0, len(own) - hours, every // pd.Timedelta("1h"))
        rows = firsts[:, None] + np.arange(hours)
        errors = random.normal(size=(len(firsts), 1)) + 0.2 * random.normal(size=rows.shape).cumsum(axis=1)
        times = {"timestamp": own.index[rows.ravel()], "issued": own.index[firsts].repeat(hours)}
        tables.append(
            pd.DataFrame({"station": station, **times, "temperature": (own.to_numpy()[rows] + errors).ravel().round(1)})
        )
    table = pd.concat(tables, ignore_index=True)
    return table.assign(issued=pd.to_datetime(table["issued"], utc=True))


@dataclass
class Utility:
    folder: Path
    load: pd.DataFrame  # series, timestamp, load
    weather: pd.DataFrame  # from `as_issued`
    settings: tuple[str, ...] = ()
    seed: int = 0

    def __post_init__(self) -> None:
        self.known_at = self.weather["issued"].fillna(self.weather["timestamp"] + pd.Timedelta("1h"))
        for name in ("scada", "published"):
            (self.folder / name).mkdir(parents=True, exist_ok=True)
        (self.folder / "grid.yaml").write_text(JOB)
        self.out, self.random, self.seconds_of_a_run = self.folder / "grid", np.random.default_rng(self.seed), 1.0

    def arguments(self, command: str, *more: str) -> list[str]:
        return [command, f"job={self.folder / 'grid.yaml'}", *self.settings, *more]

    def feed(self, issue: pd.Timestamp, fault: str | None = None, days: int | None = FEED_DAYS) -> None:
        """Fills the sources with what they would hold at `issue`. The newest reading ended an hour before it."""
        first = issue - days * DAY if days else self.load["timestamp"].min()
        end = issue - pd.Timedelta("1h") - DAY * int(fault == "late readings")
        load = self.load[(self.load["timestamp"] >= first) & (self.load["timestamp"] + pd.Timedelta("1h") <= end)]
        is_hit = (load["timestamp"] >= end - DAY) & (load["series"] == self.random.choice(load["series"].unique()))
        spoiled = {
            "empty readings": lambda: load[:0],
            "garbled readings": lambda: load.assign(load=load["load"].astype(object).mask(is_hit, "#ERR 7")),
            "duplicated readings": lambda: pd.concat([load, load]),
            "conflicting readings": lambda: pd.concat([load, load[is_hit].assign(load=lambda rows: rows["load"] + 9)]),
            "readings in another unit": lambda: load.assign(load=load["load"].mask(is_hit, 1000 * load["load"])),
        }
        with closing(sqlite3.connect(self.folder / "scada/scada.db")) as database:
            table = spoiled.get(fault or "", lambda: load)()
            table.to_sql("readings", database, index=False, if_exists="replace", dtype={"load": "REAL"})

        known_at = self.known_at
        weather = self.weather[(known_at >= first) & (known_at <= issue - DAY * int(fault == "late weather"))]
        texts = {
            "empty weather": lambda: "",
            "garbled weather": lambda: "<!DOCTYPE html><html><body><h1>503 Service Unavailable</h1></body></html>",
            "duplicated weather": lambda: pd.concat([weather, weather]).to_csv(index=False),
            "weather in another unit": lambda: weather.assign(temperature=weather["temperature"] + 273.15).to_csv(
                index=False
            ),
        }
        (self.folder / "weather.csv").write_text(texts.get(fault or "", lambda: weather.to_csv(index=False))())

    def morning(self, issue: pd.Timestamp, fault: str | None = None, days: int | None = FEED_DAYS) -> list[int]:
        """Runs the job, and once more if it issued nothing. Returns each run's exit status."""
        self.feed(issue, fault, days)
        down = self.folder / {"source down": "scada", "publish down": "published"}.get(fault or "", "nothing")
        if down.exists():
            down.rename(self.folder / "away")
        began = time.perf_counter()
        most_bytes = int(2 ** self.random.uniform(6, 22)) if fault == "full disk" else None
        runs = [self._started(issue, most_bytes) for _ in range(2 if fault == "two runs" else 1)]
        if fault == "kill":
            runs[0].join(self.random.uniform(0, self.seconds_of_a_run))
            runs[0].kill()
        statuses = [_status(run) for run in runs]
        if fault is None:
            self.seconds_of_a_run = time.perf_counter() - began
        self.check_latest_is_whole()
        if not {0, 3} & set(statuses):
            statuses.append(_status(self._started(issue, None)))
        if (self.folder / "away").exists():
            (self.folder / "away").rename(down)
        return statuses

    def sound_run(self, issue: pd.Timestamp, days: int | None = FEED_DAYS) -> list[int]:
        """As `morning` with no fault, but in this process, which is quicker."""
        from koopcast import Job

        self.feed(issue, None, days)
        return [Job(self.folder / "grid.yaml", self.settings).run(issue).status]

    def check_latest_is_whole(self) -> None:
        if (latest := self.out / "latest").exists():
            account, forecast = json.loads((latest / "run.json").read_text()), pd.read_csv(latest / "forecast.csv")
            tomorrow = (pd.Timestamp(account["issued"][:10]) + DAY).strftime("%Y-%m-%d")
            assert set(forecast["timestamp"].str[:10]) == {tomorrow} and forecast["forecast"].notna().all()
            assert (latest / "report.html").read_text().endswith("</html>")

    def findings(
        self, faults: dict[pd.Timestamp, str | None], statuses: dict[pd.Timestamp, list[int]]
    ) -> dict[str, int]:
        """Counts of all that must not happen. The last morning must have had no fault."""
        store, key = self.out / "store", ["series", "timestamp"]
        runs, forecasts, readings = (pd.read_parquet(store / name) for name in ("runs", "forecasts", "readings"))
        with closing(sqlite3.connect(self.folder / "published/forecasts.db")) as database:
            published = pd.read_sql("select * from koopcast_forecasts", database)
        published = published.assign(**{name: pd.to_datetime(published[name]) for name in ("issued", "timestamp")})
        truth = self.load[self.load["timestamp"] + pd.Timedelta("2h") <= max(faults)].dropna()
        both = truth.merge(readings, on=key, how="outer")
        sent = forecasts.merge(published, on=[*key, "issued"], how="outer")
        whole = forecasts.groupby("issued")["series"].nunique() == self.load["series"].nunique()
        degraded = set(runs["issued"][runs["degraded"]])
        return {
            "mornings with no forecast": sum(
                not whole.get(issue, False) or not {0, 3} & set(statuses[issue]) for issue in faults
            ),
            "readings lost or wrong": int((both["load_x"] != both["load_y"]).sum()),
            "readings doubled": int(readings.duplicated(key).sum()),
            "forecasts lost or changed in the database": int((sent["forecast_x"] != sent["forecast_y"]).sum()),
            "forecasts doubled": len(runs)
            - len(faults)
            + sum(int(one.duplicated([*key, "issued"]).sum()) for one in (forecasts, published)),
            "degraded runs that do not say so": sum(
                statuses[issue] != [3] or (fault != "publish down" and issue not in degraded)
                for issue, fault in faults.items()
                if fault in DEGRADING
            ),
        }

    def _started(self, issue: pd.Timestamp, most_bytes: int | None) -> multiprocessing.process.BaseProcess:
        process = _processes.Process(
            target=_run, args=(self.arguments("run", f"issued={issue.isoformat()}"), most_bytes)
        )
        process.start()
        return process


def _run(arguments: list[str], most_bytes: int | None) -> None:
    """A limit on the size of files stands in for a full disk: a write then fails part of the way through."""
    from koopcast.cli.main import main

    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    if most_bytes is not None:
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    sys.exit(main(arguments))


def _status(process: multiprocessing.process.BaseProcess) -> int:
    process.join()
    return int(process.exitcode or 0)


def issue_times(first_day: str, count: int) -> pd.DatetimeIndex:
    """09:00 on each day, in UTC."""
    return pd.date_range(f"{first_day} 09:00", periods=count, tz=ZONE).tz_convert("UTC")
