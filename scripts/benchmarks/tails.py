"""The tails of the forecast distribution: near a grid's record, and for loads that switch on and off.

python scripts/benchmarks/tails.py DATA_FOLDER [weeks] [summers] [on_off] [--tuning]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import protocols

import koopcast

sys.path.append(str(Path(__file__).parents[2] / "tests/support"))
from on_off_loads import KINDS, on_off_load, shares_outside

SUMMER_DAYS = 150


def weeks(folder: Path, tuning: bool) -> None:
    """A week ahead on grid8, with no weather. The record is the highest reading before the origin."""
    load = protocols.us_panel(folder, "grid8")
    start = f"{2017 if tuning else 2018}-06-30T00:00Z"
    result = koopcast.backtest(koopcast.Forecaster(horizon="7d"), load, start=start, stride="3d", origins=120)
    table = result.to_frame()
    highest = table.groupby(["series", "origin"])[["q0.95", "actual"]].max()
    records = [np.nanmax(load.values[load.series.index(name), : load.row(origin)]) for name, origin in highest.index]
    for column, ratio in highest.div(records, axis=0).items():
        shares = ", ".join(f"over {times} in {100 * (ratio > times).mean():.1f}%" for times in (1.05, 1.1))
        print(f"{column} against the record: {shares} of {len(ratio)} weeks; at most {ratio.max():.2f}")
    print(
        f"CRPS {result.metrics['crps']:.4f}, the 80% band held {result.metrics['coverage']:.1f}%, "
        f"q0.95 was passed in {100 * (table['actual'] > table['q0.95']).mean():.1f}% of hours"
    )


def summers(folder: Path, tuning: bool) -> None:
    """Each grid's summer peak, as a share of its record, from fits that end three days apart."""
    load = protocols.us_panel(folder, "grid8")
    for year in (2017,) if tuning else (2018, 2019):
        columns = {}
        for day in ("05-17", "05-20"):
            origin = load.row(f"{year}-{day}T05:00Z")
            forecast = koopcast.Forecaster(horizon=f"{SUMMER_DAYS}d").fit(load.rows(0, origin)).predict()
            record, periods = np.nanmax(load.values[:, :origin], axis=1), forecast.periods("all")[: len(load.series)]
            columns |= {f"{name} from {day}": periods[name].to_numpy() / record for name in ("peak", "peak_high")}
        columns["actual"] = load.values[:, origin : origin + SUMMER_DAYS * load.day].max(axis=1) / record
        print(year, pd.DataFrame(columns, load.series).round(2).to_string(), sep="\n", flush=True)


def on_off(folder: Path, tuning: bool) -> None:
    """Ten simulated loads of each kind, each fitted on eight weeks and forecast a day ahead on 50 days."""
    for kind in KINDS:
        seeds = range(10) if tuning else range(100, 110)
        frame = pd.DataFrame({f"{kind} {seed}": on_off_load(kind, 110, seed=seed) for seed in seeds})
        load = koopcast.read(frame, target=list(frame))
        result = koopcast.backtest(koopcast.Forecaster(horizon="1d"), load, start=frame.index[56 * 24], stride="25h")
        below, above = shares_outside(result.to_frame())
        print(
            f"{kind}: under q0.05 {100 * below:.1f}%, over q0.95 {100 * above:.1f}%, CRPS {result.metrics['crps']:.1f}"
        )


if __name__ == "__main__":
    protocols.run_chosen([weeks, summers, on_off], __doc__)
