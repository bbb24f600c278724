"""How often a job rejects a sound refit, and how often it takes one whose readings are corrupt.

python scripts/benchmarks/refits.py DATA_FOLDER [--tuning] [TASK ...]

A corruption hits the last three weeks, or if it is "older", all except the last eight.

Each task of the suite is fitted every four weeks, on a year of history: through its test span, or with --tuning just
before it. `harm` is the corrupt fit's CRPS over the sound fit's, once the feed has been mended.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from suite import read_task

import koopcast
from koopcast.data.forecast_request import ForecastRequest
from koopcast.job.refit import fit_at
from koopcast.job.verdict import Incumbent, checks_of, verdict_on
from koopcast.prediction.online_learning import caught_up
from koopcast.runtime.workspace import Workspace

REFITS, PERIOD_DAYS, CORRUPT_DAYS, MOST_SERIES = 6, 28, 21, 4
CORRUPTIONS = {
    "noise": lambda values, random: values * random.uniform(0.2, 1.8, values.shape),
    "shuffled": lambda values, random: random.permuted(values, axis=1),
    "tenfold": lambda values, random: 10 * values,
    "half a day late": lambda values, random: np.roll(values, values.shape[1] // CORRUPT_DAYS // 2, axis=1),
    "older, shuffled": lambda values, random: random.permuted(values, axis=1),
}


def trials(load: koopcast.LoadData, origins: list[int]) -> list[dict]:
    config = koopcast.Forecaster(days=1, history="52w")._config
    request, random, rows = ForecastRequest.of(config, load.step), np.random.default_rng(0), []
    in_use = fit_at(config, load, request.at(load, origins[0]), Workspace())
    for origin in origins[1:]:
        window, corrupt = request.at(load, origin), slice(origin - CORRUPT_DAYS * load.day, origin)
        sound = fit_at(config, load, window, Workspace())
        for kind in ("sound", *(CORRUPTIONS if origin == origins[-1] else ())):
            values = load.values.copy()
            rows_hit = slice(origin - 2 * PERIOD_DAYS * load.day) if kind.startswith("older") else corrupt
            values[:, rows_hit] = CORRUPTIONS.get(kind, lambda values, _: values)(values[:, rows_hit], random)
            given = replace(load, values=values)
            new = sound if kind == "sound" else fit_at(config, given, window, Workspace())
            incumbent = Incumbent(caught_up(in_use.fitted, given, origin), in_use.held_out_errors)
            ratios = [np.fmax.reduce((one.new - 0.5) / one.in_use) for one in checks_of(new, incumbent)]
            mended = checks_of(sound, Incumbent(new.fitted, {}))[0]
            row = {"kind": kind, "taken": verdict_on(new, incumbent, [], window.issue).is_taken}
            rows.append(row | {"harm": np.nanmean(mended.in_use / mended.new)} | dict(enumerate(ratios)))
        in_use = sound
    return rows


def main(folder: Path, is_tuning: bool, names: list[str]) -> None:
    warnings.simplefilter("ignore")
    tables = []
    tasks = pd.read_csv(folder / "suite/tasks.csv", index_col="task")
    for name, row in tasks.loc[names or tasks.index].iterrows():
        task = read_task(folder, row)
        load = task.load.take(range(min(len(task.load.series), MOST_SERIES)))
        origins = task.first + PERIOD_DAYS * task.day * (np.arange(REFITS + 1) - REFITS * is_tuning)
        origins = origins[(origins >= 56 * task.day) & (origins <= load.known_steps)].tolist()
        if len(origins) > 1:
            tables.append(pd.DataFrame(trials(load, origins)).assign(task=name))
            print(tables[-1].round(2).to_string(header=False, index=False), flush=True)
    table = pd.concat(tables)
    print(table.groupby(["kind", "taken"])["harm"].agg(["count", "median", "max"]).round(2))


if __name__ == "__main__":
    main(Path(sys.argv[1]), "--tuning" in sys.argv, [name for name in sys.argv[2:] if name != "--tuning"])
