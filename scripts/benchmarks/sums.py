"""Forecasts that add up, and peaks and periods.

python scripts/benchmarks/sums.py DATA_FOLDER [sums] [chunks] [peaks] [month] [months] [--tuning]
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import protocols
import suite

import koopcast
from koopcast.config import composed
from koopcast.data.tree import Tree
from koopcast.evaluation.backtest import evaluate
from koopcast.evaluation.peaks import outcomes
from koopcast.evaluation.result import Evaluation
from koopcast.runtime.workspace import Workspace
from koopcast.scoring import metrics


def backtest(load: koopcast.LoadData, origins: np.ndarray, *overrides: str) -> Evaluation:
    return evaluate(composed(list(overrides)), load, Workspace(), origins)


def under_one_parent(load: koopcast.LoadData) -> koopcast.LoadData:
    return replace(load, tree=Tree(dict.fromkeys(load.series, "all")))


def sums(folder: Path, tuning: bool) -> None:
    """Bottom-up and the leaves' own scores are from a fit with no tree. Direct is the parent's own median."""
    rows = pd.read_csv(folder / "suite/tasks.csv", index_col="task")
    for name in ("brazil", "cambridge", "gefcom2012"):
        task = suite.read_task(folder, rows.loc[name])
        if name == "gefcom2012":
            load = koopcast.read(
                folder / "gefcom2012_zones.parquet", target="load", covariates=["temperature"], country="US"
            )
            task = replace(task, load=load, first=load.row(rows.loc[name, "start"]))
        task = task.before_the_test() if tuning else task
        plan = (task.first + task.stride * np.arange(task.count), f"horizon={suite.HORIZON_DAYS}d")
        alone, tree = backtest(task.load, *plan), backtest(under_one_parent(task.load), *plan)
        actual, levels = tree.past_forecasts.actual[-1:], tree.metrics["levels"]
        bottom_up = metrics.wape(np.nansum(alone.past_forecasts.forecast, axis=0)[None], actual)[0]
        direct = metrics.wape(tree.band(0.5)[-1:], actual)[0]
        print(
            f"{name}: total {levels['0']['wape']:.3f}, bottom-up {bottom_up:.3f}, direct {direct:.3f}, "
            f"held {levels['0']['coverage']:.0f}%; leaves {levels['leaves']['wape']:.3f}, "
            f"with no tree {alone.metrics['wape']:.3f}",
            flush=True,
        )


def chunks(folder: Path, tuning: bool) -> None:
    plan = protocols.clients321(folder, 14 if tuning else 7)
    for label, load in (("no tree", plan.load), ("one parent", under_one_parent(plan.load))):
        held = backtest(load, plan.origins, f"horizon={plan.horizon}", "chunk=50").metrics["peaks"]["total_coverage"]
        print(f"clients321 in chunks of 50, {label}: the total's band held {held:.0f}%", flush=True)


def peaks(folder: Path, tuning: bool) -> None:
    victoria = protocols.victoria(folder, covariates=())
    plans = {
        "victoria": replace(victoria, origins=victoria.origins - tuning * 364 * victoria.day),
        "grid8": protocols.grid8_tuning(folder) if tuning else protocols.grid8(folder),
    }
    for name, plan in plans.items():
        result = backtest(plan.load, plan.origins, f"horizon={plan.horizon}")
        past, count = result.past_forecasts, len(plan.load.series)
        truth, line = (
            outcomes(plan.load, values, result.days[:count], are_days=True) for values in (past.actual, past.forecast)
        )
        scores = result.metrics["peaks"]
        below = metrics.where_known(truth.peak < truth.forecast["peak_low"], truth.peak)
        print(
            f"{name}: peak too high on {scores['peak_too_high']:.1f}% of days, error {scores['peak_wape']:.2f}, the "
            f"line's top {metrics.wape(line.peak, truth.peak).mean():.2f}; range held {scores['peak_coverage']:.0f}%, "
            f"truth under it {100 * np.nanmean(below):.0f}%",
            flush=True,
        )


def months(folder: Path, tuning: bool, horizon: str = "366d") -> None:
    """One fit, then a forecast from the first of each of eight months."""
    load = protocols.us_panel(folder, "us54")
    # Local months start up to eight hours after this, so the first whole one is the second of each forecast.
    firsts = pd.date_range("2017-07-01" if tuning else "2018-07-01", periods=8, freq="MS", tz="UTC")
    result = backtest(load, np.array([load.row(first) for first in firsts]), f"horizon={horizon}", "periods=[month]")
    for at, scores in result.metrics["periods"]["month"]["ahead"].items():
        print(f"month {int(at) - 1}:", *(f"{key} {value:.1f}" for key, value in scores.items()), flush=True)


def month(folder: Path, tuning: bool) -> None:
    months(folder, tuning, "32d")


if __name__ == "__main__":
    protocols.run_chosen([sums, chunks, peaks, month, months], __doc__)
