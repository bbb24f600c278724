"""How much real weather the checks set aside, when they run each midnight on what was known by then.

python scripts/benchmarks/weather_checks.py DATA_FOLDER [--list]

Each stream is one variable at one place. Each is judged twice: by a model that is refitted each year on all the
history, and by a model that knows only the last eight weeks. A day counts if any check ever sets one of its values
aside.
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
from koopcast.weather.checks.screening import WeatherReference, screened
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
FIRST_FIT_DAYS = 14  # the shortest history that a fit accepts
CONTEXT_DAYS = 56
REFIT_DAYS = 365
HORIZON_DAYS = 2
DAILY_DAYS = 7  # the past days that are judged at most midnights
WHOLE_CONTEXT_EVERY = 28  # days between checks of the whole context


def as_load(values: pd.Series, variable: str) -> LoadData:
    step = values.index.to_series().diff().median()
    values = values.asfreq(step)
    covariates = values.to_numpy(float)[None, :, None]
    return LoadData(("load",), (Place(),), values.index[0], step, np.ones((1, len(values))), (variable,), covariates)


def streams(folder: Path) -> Iterator[tuple[str, LoadData]]:
    """Each stream's name, and a load that holds it. Series of one file that share their weather give one stream."""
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
    """A made-up load with the table's observations and issues of `column` as its weather."""
    weather = table[["timestamp", column]].assign(issued=pd.to_datetime(table["issued"], utc=True).dt.tz_localize(None))
    times = weather.loc[weather["issued"].isna(), "timestamp"]
    load = pd.DataFrame({"timestamp": times, "load": np.arange(len(times)) % 24})
    return koopcast.read(load, weather=weather, covariates=column)


def with_records(load: LoadData) -> LoadData:
    """The load with its one covariate moved from its table into weather records, as if from `data.weather`."""
    [name], starts = load.covariate_names, load.steps.starts
    record = Record(TimedValues.of(starts, starts, load.covariates[0, :, 0]))
    weather = WeatherRecords((name,), {("", name): record}, load.steps.length)
    return replace(load, covariates=np.full_like(load.covariates, np.nan), weather=weather)


def day_by_day(load: LoadData, has_all_history: bool) -> Iterator[SetAside]:
    """The spells that are set aside when the checks run at each midnight."""
    sites = [(("", 1.0),)]
    daily = load if load.weather else with_records(load)
    reference, day = WeatherReference(), load.day
    for count, origin in enumerate(range(FIRST_FIT_DAYS * day, load.known_steps, day)):
        as_of = load.instant(origin).timestamp()
        if has_all_history and count % REFIT_DAYS == 0:
            fit = screened_history(load.rows(0, origin), as_of)
            yield from fit.set_aside
            climate = Climate.of(fit.filled_in(sites, as_of))
            rows = {"load": 0} if covers_seasons(fit.load) else {}
            reference = WeatherReference(fit.usual_days(as_of), lambda climate=climate: climate, rows, count)
        source, days = (daily, DAILY_DAYS) if count % WHOLE_CONTEXT_EVERY else (load, CONTEXT_DAYS)
        span = source.rows(origin - days * day, origin + HORIZON_DAYS * day)
        yield from screened(span, sites, days * day, as_of if load.weather else math.inf, reference).set_aside


def main(folder: Path, lists_spells: bool) -> None:
    loads = list(streams(folder))
    total = sum(load.known_steps // load.day for _, load in loads)
    for label, has_all_history in (("all the history", True), ("eight weeks", False)):
        counts: Counter[str] = Counter()
        for name, load in loads:
            # The longest spell from each start stands for the shorter ones that earlier days saw.
            spells = sorted(day_by_day(load, has_all_history), key=lambda spell: spell.last)
            days = {
                day: spell.fault.name
                for spell in spells
                for day in range(spell.first // 86400, spell.last // 86400 + 1)
            }
            counts.update(days.values())
            if days:
                print(f"  {name}: {len(days)} of {load.known_steps // load.day} days", flush=True)
            for spell in {spell.first: spell for spell in spells}.values() if lists_spells else ():
                print(f"    {spell.described(load)}")
        share = counts.total() / total
        print(f"With {label}: {counts.total()} of {total:,} days in {len(loads)} streams, {share:.3%}. {dict(counts)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), "--list" in sys.argv)
