"""The day-ahead suite: 23 tasks on grids, feeders, buildings and homes. It uses only the public API.

python scripts/benchmarks/suite.py DATA_FOLDER ["MODEL SETTING ..."] [--tasks NAME_OR_KIND ...] [--tuning]
    [--save SCORES.csv] [--against SCORES.csv ...]

--against compares with the scores that another run has saved, or that expert.py has printed.
"""

import argparse
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import koopcast

HORIZON_DAYS = 2
DECILES = np.arange(1, 10) / 10


@dataclass(frozen=True)
class Task:
    load: koopcast.LoadData
    first: int  # the first origin's row
    stride: int
    count: int

    @property
    def day(self) -> int:
        return pd.Timedelta("1D") // self.load.step

    def at_lags(self, days: np.ndarray | int) -> np.ndarray:
        """[series, origin, lead]: the readings so many days before each target."""
        targets = self.first + self.stride * np.arange(self.count)[:, None] + np.arange(HORIZON_DAYS * self.day)
        columns = targets - days * self.day
        return np.where(columns >= 0, self.load.values[:, columns], np.nan)

    def before_the_test(self) -> "Task":
        """The same plan on the last third of what precedes the test, for choosing settings."""
        room = self.first // 3 - HORIZON_DAYS * self.day
        count = min(room // self.stride + 1, self.count)
        back = -(-((count - 1) * self.stride + HORIZON_DAYS * self.day) // self.day) * self.day
        return replace(self, first=self.first - back, count=count)


def read_task(folder: Path, row: pd.Series) -> Task:
    given = {key: row[key] for key in ("timezone", "country") if pd.notna(row[key])}
    covariates = row["covariates"].split() if pd.notna(row["covariates"]) else None
    load = koopcast.read(folder / f"suite/{row.name}.parquet", target="load", covariates=covariates, **given)
    return Task(load, load.timestamps.get_loc(pd.Timestamp(row["start"])), row["stride_steps"], row["origins"])


def percent_of_load(losses: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """For each series. Every reading in the file counts, faults included."""
    return 100 * np.nansum(losses, axis=(1, 2)) / np.nansum(np.abs(actual) * ~np.isnan(losses), axis=(1, 2))


def naive_wapes(task: Task) -> np.ndarray:
    """[forecast, series]: yesterday, last week, and the medians of the last 14 days and of the last four weeks."""
    yesterday, actual = 1 + np.arange(HORIZON_DAYS * task.day) // task.day, task.at_lags(0)
    forecasts = [
        task.at_lags(yesterday),
        task.at_lags(7),
        np.nanmedian([task.at_lags(yesterday + days) for days in range(14)], axis=0),
        np.nanmedian([task.at_lags(7 * weeks) for weeks in range(1, 5)], axis=0),
    ]
    return np.stack([percent_of_load(np.abs(forecast - actual), actual) for forecast in forecasts])


def deciles_of(task: Task, entrant: str, horizon_days: int = HORIZON_DAYS) -> np.ndarray:
    """[series, origin, lead, decile]; NaN where a series was skipped."""
    model, *overrides = entrant.split()
    load, horizon = task.load, horizon_days * task.day
    forecaster = koopcast.Forecaster(model, horizon=horizon, quantiles=DECILES, overrides=overrides)
    start = load.timestamps[task.first]
    table = koopcast.backtest(forecaster, load, start=start, stride=task.stride, origins=task.count).to_frame()
    deciles = np.full((len(load.series), task.count, horizon, len(DECILES)), np.nan)
    origins = (table["origin"] - start) // load.step // task.stride
    deciles[table["series"].map(load.series.index), origins, table["lead"] - 1] = table.loc[:, "q0.1":]
    return deciles


def scores(task: Task, entrant: str) -> dict[str, float]:
    began = time.process_time()
    deciles = deciles_of(task, entrant)
    return {"seconds": time.process_time() - began} | deciles_scores(task, deciles)


def deciles_scores(task: Task, deciles: np.ndarray) -> dict[str, float]:
    actual = task.at_lags(0)
    errors = actual[..., None] - deciles
    wapes, naive = percent_of_load(np.abs(errors[..., 4]), actual), naive_wapes(task)
    inside = np.where(np.isnan(errors[..., 0]), np.nan, (errors[..., 0] >= 0) & (errors[..., -1] <= 0))
    return {
        "wape": wapes.mean(),
        "naive": naive.mean(axis=1).min(),
        "worst_series": (wapes / naive.min(axis=0)).max(),
        "crps": percent_of_load(2 * np.maximum(DECILES * errors, (DECILES - 1) * errors).mean(-1), actual).mean(),
        "coverage": 100 * np.nanmean(inside, axis=(1, 2)).mean(),
    }


def by_kind(wapes: dict[str, dict[str, float]], peer: pd.Series, kinds: pd.Series) -> str:
    """From WAPEs by task and entrant, a table of each entrant's error over the peer's."""
    logs = np.log(pd.DataFrame(wapes) / peer).T
    return np.exp(logs.groupby(kinds, sort=False).mean().T.assign(all=logs.mean())).round(3).to_string()


def geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))


def compare(results: pd.DataFrame, other: pd.DataFrame, published: pd.DataFrame, name: str) -> None:
    """Prints the ratios of the `results` to the `other` scores."""
    ratios = (results / other)[other.columns.intersection(["wape", "crps"])].loc[results.index]
    table = ratios.groupby(published["kind"], sort=False).agg(geometric_mean).T.assign(all=ratios.agg(geometric_mean))
    table["outside the corpus"] = ratios[~published["in_corpus"]].agg(geometric_mean)
    print(f"Over {name}:", table.round(3).to_string(), sep="\n")
    print("By task:", ", ".join(f"{task} {ratio:.3f}" for task, ratio in ratios["wape"].sort_values().items()))
    if "seconds" in other:
        print(f"CPU time: {results['seconds'].sum() / other['seconds'][results.index].sum():.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("entrant", nargs="?", default="forced_koopman")
    parser.add_argument("--tasks", nargs="*", help="names or kinds; all by default")
    parser.add_argument("--tuning", action="store_true", help="score spans before the tests' own")
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path, nargs="*", default=[])
    given = parser.parse_args()
    published = pd.read_csv(given.folder / "suite/tasks.csv", index_col="task")
    if given.tasks:
        published = published[published.index.isin(given.tasks) | published["kind"].isin(given.tasks)]
    warnings.filterwarnings("ignore", "All-NaN slice")
    koopcast.Forecaster().fit(pd.Series(1.0, pd.date_range("2000-01-01", periods=400, freq="1h")))  # imports, untimed
    rows = {}
    for name, row in published.iterrows():
        task = read_task(given.folder, row)
        rows[name] = scores(task.before_the_test() if given.tuning else task, given.entrant)
        print(f"{name:<14}", *(f"{key} {value:.3f}" for key, value in rows[name].items()), flush=True)
    results = pd.DataFrame(rows).T
    if not given.tuning:  # the published figures are for the test spans
        compare(results, published[["lightgbm"]].set_axis(["wape"], axis=1), published, "the untuned LightGBM")
    for file in given.against:
        compare(results, pd.read_csv(file, index_col="task"), published, file.stem)
    if given.save:
        results.to_csv(given.save, index_label="task")
    print(f"Against the best naive forecast: {geometric_mean(results['wape'] / results['naive']):.3f}")
    print(f"Worst series against its own best naive forecast: {results['worst_series'].max():.2f}")
    print(f"Coverage: {results['coverage'].min():.1f} to {results['coverage'].max():.1f}%")
    print(f"CPU seconds: {results['seconds'].sum():.0f}")


if __name__ == "__main__":
    main()
