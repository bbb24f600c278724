"""How much real weather the checks set aside, when they run each midnight on what was known by then.

python scripts/benchmarks/weather_checks.py DATA_FOLDER [--list]

Each stream is one variable at one place. It is judged twice: by a model that is refitted each year on all the history,
and by one that knows only the last eight weeks. A day counts if any of its values is set aside on any later day.
To save time, each midnight judges the last week and the next two days, as `data.weather`. Every fourth week, the whole
eight weeks are judged again, as a column of the load's table.
"""

import math
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import koopcast
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place
from koopcast.data.timed_values import TimedValues
from koopcast.data.weather_records import Record, WeatherRecords
from koopcast.weather.checks.screening import Experience, screened
from koopcast.weather.checks.set_aside import SetAside
from koopcast.weather.climate import Climate, covers_seasons
from koopcast.weather.history import screened_history

# The variable in each column that holds weather.
COLUMNS = {
    name: name for name in ("temperature", "dew_point", "humidity", "irradiance", "wind_speed", "cloud_cover")
} | {
    "temperature_forecast": "temperature",
    "airtemperature": "temperature",
    "cloud_opacity": "cloud_opacity",
    "general_diffuse_flows": "irradiance",
    "diffuse_flows": "diffuse_irradiance",
}
FIRST_FIT_DAYS, CONTEXT_DAYS, REFIT_DAYS, HORIZON_DAYS = 14, 56, 365, 2
DAILY_DAYS, WHOLE_CONTEXT_EVERY = 7, 28


def as_load(values: pd.Series, variable: str) -> LoadData:
    step = values.index.to_series().diff().median()
    values = values.asfreq(step)
    covariates = values.to_numpy(float)[None, :, None]
    return LoadData(("load",), (Place(),), values.index[0], step, np.ones((1, len(values))), (variable,), covariates)


def streams(folder: Path) -> Iterator[tuple[str, LoadData]]:
    """Series of a file that share their weather give one stream."""
    for file in sorted([*folder.rglob("*.parquet"), *folder.glob("*.csv.gz")]):
        table = pd.read_parquet(file) if file.suffix == ".parquet" else pd.read_csv(file)
        columns = [column for column in COLUMNS if column in table]
        if not columns:
            continue
        name = str(file.relative_to(folder))
        table["timestamp"] = pd.to_datetime(table["timestamp"], utc=True).dt.tz_localize(None)
        if "issued" in table:
            yield from ((f"{name} {column}", as_issued(table, column)) for column in columns)
            continue
        seen = set()
        for series, rows in table.groupby(table.get("series", table.get("id", np.zeros(len(table), dtype=int)))):
            for column in columns:
                values = rows.set_index("timestamp")[column].dropna()
                if len(values) and (key := values.to_numpy().tobytes()) not in seen:
                    seen.add(key)
                    yield f"{name} {series} {column}", as_load(values, COLUMNS[column])


def as_issued(table: pd.DataFrame, column: str) -> LoadData:
    weather = table[["timestamp", column]].assign(issued=pd.to_datetime(table["issued"], utc=True).dt.tz_localize(None))
    times = weather.loc[weather["issued"].isna(), "timestamp"]
    load = pd.DataFrame({"timestamp": times, "load": np.arange(len(times)) % 24})
    return koopcast.read(load, weather=weather, covariates=column)


def with_records(load: LoadData) -> LoadData:
    """With its column moved to `data.weather`."""
    [name], starts = load.covariate_names, load.steps.starts
    record = Record(TimedValues.of(starts, starts, load.covariates[0, :, 0]))
    weather = WeatherRecords((name,), {("", name): record}, load.steps.length)
    return replace(load, covariates=np.full_like(load.covariates, np.nan), weather=weather)


def day_by_day(load: LoadData, has_all_history: bool) -> Iterator[SetAside]:
    sites, daily = [(("", 1.0),)], load if load.weather else with_records(load)
    experience, day = Experience(), load.day
    for count, origin in enumerate(range(FIRST_FIT_DAYS * day, load.known_steps, day)):
        by = load.instant(origin).timestamp()
        if has_all_history and count % REFIT_DAYS == 0:
            fit = screened_history(load.rows(0, origin), by)
            yield from fit.set_aside
            climate = Climate.of(fit.filled_in(sites, by))
            rows = {"load": 0} if covers_seasons(fit.load) else {}
            experience = Experience(fit.usual(by), lambda climate=climate: climate, rows, count)
        source, days = (daily, DAILY_DAYS) if count % WHOLE_CONTEXT_EVERY else (load, CONTEXT_DAYS)
        span = source.rows(origin - days * day, origin + HORIZON_DAYS * day)
        yield from screened(span, sites, days * day, by if load.weather else math.inf, experience).set_aside


def main(folder: Path, lists_spells: bool) -> None:
    loads = list(streams(folder))
    total = sum(load.known_steps // load.day for _, load in loads)
    for label, has_all_history in (("all the history", True), ("eight weeks", False)):
        counts: Counter[str] = Counter()
        for name, load in loads:
            # The longest spell from each start stands for the shorter ones that earlier days saw.
            spells = sorted(day_by_day(load, has_all_history), key=lambda one: one.last)
            days = {day: one.fault.name for one in spells for day in range(one.first // 86400, one.last // 86400 + 1)}
            counts.update(days.values())
            if days:
                print(f"  {name}: {len(days)} of {load.known_steps // load.day} days", flush=True)
            for spell in {one.first: one for one in spells}.values() if lists_spells else ():
                print(f"    {spell.described(load)}")
        share = counts.total() / total
        print(f"With {label}: {counts.total()} of {total:,} days in {len(loads)} streams, {share:.3%}. {dict(counts)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), "--list" in sys.argv)
