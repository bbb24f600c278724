"""Weather with a short history: the suite's tasks that have covariates and a test span of 314 days or more.

python scripts/benchmarks/eight_weeks.py DATA_FOLDER ["MODEL SETTING ..."] [--tuning] [--save FILE] [--against FILE]

A task has eleven blocks, 30 days apart. A block is one fit on 56 days, and then seven forecasts, two days apart.
--tuning takes the blocks before the test span, as far as the task has them.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from suite import HORIZON_DAYS, Task, deciles_of, geometric_mean, percent_of_load, read_task

BLOCKS, BLOCK_DAYS, HISTORY_DAYS, ORIGINS, STRIDE_DAYS = 11, 30, 56, 7, 2
SPAN_DAYS = (BLOCKS - 1) * BLOCK_DAYS + (ORIGINS - 1) * STRIDE_DAYS + HORIZON_DAYS


def blocks_of(task: Task, is_tuning: bool) -> list[Task]:
    day, history = task.day, HISTORY_DAYS * task.day
    firsts = task.first + BLOCK_DAYS * day * (np.arange(BLOCKS) - BLOCKS * is_tuning)
    spans = (
        task.load.rows(first - history, first + ORIGINS * STRIDE_DAYS * day) for first in firsts[firsts >= history]
    )
    return [Task(span, history, STRIDE_DAYS * day, ORIGINS) for span in spans]


def without_covariates(task: Task) -> Task:
    return replace(task, load=replace(task.load, covariate_names=(), covariates=task.load.covariates[:1, :, :0]))


def wape(blocks: list[Task], entrant: str) -> float:
    actual = np.hstack([block.at_lags(0) for block in blocks])
    medians = np.hstack([deciles_of(block, entrant)[..., 4] for block in blocks])
    return float(np.nanmean(percent_of_load(np.abs(medians - actual), actual)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("entrant", nargs="?", default="forced_koopman")
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    tasks, rows = pd.read_csv(given.folder / "suite/tasks.csv", index_col="task").dropna(subset="covariates"), {}
    for name, row in tasks.iterrows():
        task = read_task(given.folder, row)
        if (task.count - 1) * task.stride // task.day + HORIZON_DAYS < SPAN_DAYS:
            continue
        blocks = blocks_of(task, given.tuning)
        plain = list(map(without_covariates, blocks))
        rows[name] = {"weather": wape(blocks, given.entrant), "no weather": wape(plain, given.entrant)}
        print(f"{name:<14}", *(f"{key} {value:.3f}" for key, value in rows[name].items()), flush=True)
    results = pd.DataFrame(rows).T
    gains = results["weather"] / results["no weather"]
    print(f"With weather over without: {geometric_mean(gains):.3f}. The worst is {gains.idxmax()}, {gains.max():.3f}.")
    if given.save:
        results.to_csv(given.save, index_label="task")
    if given.against:
        ratios = results / pd.read_csv(given.against, index_col="task")
        print(ratios.T.assign(all=ratios.agg(geometric_mean)).round(3).to_string())


if __name__ == "__main__":
    main()
