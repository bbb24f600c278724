"""The expert peer on the suite: a tuned LightGBM, blended with a ridge regression for each hour.

python scripts/benchmarks/expert.py DATA_FOLDER [TASK ...] > expert.csv

LightGBM is fitted again every 28 days, and the ridge at every origin. The settings of both, and the blend's weight, are
chosen on the days before each test span. `suite.py --against expert.csv` compares a model with the result.
"""

import sys
import time
from itertools import product
from pathlib import Path
from typing import NamedTuple

import lightgbm
import numpy as np
import pandas as pd
from expert_inputs import Examples
from suite import DECILES, Task, deciles_scores, read_task

REFIT_DAYS, TRIAL_DAYS, BAND_DAYS, MOST_ROWS = 28, 120, 90, 40_000
TREES = {"n_estimators": 250, "learning_rate": 0.1, "colsample_bytree": 0.4, "max_bin": 63, "alpha": 0.7}
TREE_CHOICES = [
    {"objective": objective, "num_leaves": leaves, "min_child_samples": rows}
    for objective, leaves, rows in (("l1", 40, 60), ("huber", 40, 30), ("huber", 14, 20))
]
PENALTIES, HALF_LIFE_DAYS, NEXT_HOUR_SHARES = (0.03, 0.3, 3, 30), (180, 1500), (0.1, 1)
TREE_SHARES = (0.25, 0.5, 0.75)


class Ridge(NamedTuple):
    half_life: float
    penalty: float
    next_hour_share: float  # each hour's regression also learns from the hours beside it


class Learners:
    """Forecasts are departures from the baseline, as [series, origin, lead]. A `span` is a range of origins."""

    def __init__(self, examples: Examples) -> None:
        self.examples = examples
        by_series = map(examples.of_series, range(len(examples.scaled)))
        self.for_trees, self.for_ridge, self.baseline = map(np.stack, zip(*by_series, strict=True))
        self.departures = examples.scaled[:, examples.targets] - self.baseline

    def known_at(self, origin: int) -> np.ndarray:
        """[series, origin, lead]: the examples whose actuals had come by that origin."""
        return (self.examples.targets < self.examples.origins[origin]) & ~np.isnan(self.departures)

    def trees(self, choice: dict, span: range) -> np.ndarray:
        """With a fit at each step of the span."""
        forecasts = []
        for origin in span:
            rows = np.nonzero(self.known_at(origin))
            if len(rows[0]) > MOST_ROWS:  # a sample in which a day that is two years older is half as likely
                chances = 0.5 ** ((origin - rows[1]) / 730)
                kept = np.random.default_rng(origin).choice(len(chances), MOST_ROWS, False, chances / chances.sum())
                rows = tuple(index[np.sort(kept)] for index in rows)
            size = np.abs(self.departures[rows]).mean() + 1e-9
            model = lightgbm.LGBMRegressor(**TREES, **choice, n_jobs=1, verbose=-1, force_col_wise=True)
            model.fit(self.for_trees[rows], self.departures[rows] / size, 1 + 0.5 ** ((origin - rows[1]) / 60))
            inputs = self.for_trees[:, origin : min(origin + span.step, span.stop)]
            forecasts.append(size * model.booster_.predict(np.vstack(np.vstack(inputs))).reshape(inputs.shape[:3]))
        return np.hstack(forecasts)

    def ridges(self, choices: list[Ridge], span: range) -> np.ndarray:
        """[choice, series, origin, lead], with a fit at each step of the span."""
        examples, (series, _, leads, size) = self.examples, self.for_ridge.shape
        groups = 24 * (np.arange(leads) // examples.day) + examples.calendar["hour"][examples.targets].astype(int)
        sums = {choice.half_life: np.zeros((series, 48, size + 1, size + 1)) for choice in choices}
        forecasts, is_counted = [], np.zeros(self.departures.shape, dtype=bool)
        for origin in span:
            is_new = self.known_at(origin) & ~is_counted
            is_counted |= is_new
            for row, group in np.ndindex(series, 48):
                at = np.nonzero(is_new[row] & (groups == group))
                columns = np.column_stack([self.for_ridge[row][at], self.departures[row][at]])
                for half_life, total in sums.items():
                    weights = 0.5 ** ((origin - at[0]) / half_life) * 24 / examples.day
                    total[row, group] *= 0.5 ** (span.step / half_life)
                    total[row, group] += (columns.T * weights) @ columns
            ahead = slice(origin, min(origin + span.step, span.stop))
            solved = (_solved(sums[choice.half_life], choice)[:, groups[ahead]] for choice in choices)
            forecasts.append([(weights * self.for_ridge[:, ahead]).sum(axis=-1) for weights in solved])
        return np.concatenate(forecasts, axis=2)


def _solved(sums: np.ndarray, choice: Ridge) -> np.ndarray:
    """[series, group, input], from sums of products whose last column is the target's."""
    by_day = sums.reshape(len(sums), 2, 24, *sums.shape[2:])
    near = (by_day + choice.next_hour_share * (np.roll(by_day, 1, 2) + np.roll(by_day, -1, 2))).reshape(sums.shape)
    gram = near[..., :-1, :-1] + choice.penalty * np.eye(sums.shape[-1] - 1)
    return np.linalg.solve(gram, near[..., :-1, -1:])[..., 0]


def expert_deciles(task: Task) -> np.ndarray:
    """[series, origin, lead, decile]."""
    examples = Examples(task)
    learners, first, stop, stride = (
        Learners(examples),
        examples.first_test,
        len(examples.origins),
        task.stride // task.day,
    )
    trial = first - min(TRIAL_DAYS, first // 3)
    trial_actual = np.where(learners.known_at(first), learners.departures, np.nan)[:, trial:first]
    size = np.nanmean(np.abs(task.load.values[:, : task.first]), axis=1)[:, None, None] / examples.deviation

    def trial_error(forecasts: np.ndarray) -> float:
        return np.nansum(np.abs(forecasts - trial_actual) / size)

    ridge_choices = [Ridge(*values) for values in product(HALF_LIFE_DAYS, PENALTIES, NEXT_HOUR_SHARES)]
    tried_ridges = learners.ridges(ridge_choices, range(trial, first, max(2, (first - trial) // 6)))
    tried_trees = [learners.trees(choice, range(trial, first, first - trial)) for choice in TREE_CHOICES]
    tree, ridge = (np.argmin([trial_error(one) for one in tried]) for tried in (tried_trees, tried_ridges))
    trees = np.hstack([tried_trees[tree], learners.trees(TREE_CHOICES[tree], range(first, stop, REFIT_DAYS))])
    ridges = np.hstack([tried_ridges[ridge], learners.ridges([ridge_choices[ridge]], range(first, stop, stride))[0]])
    blends = (share * trees + (1 - share) * ridges for share in TREE_SHARES)
    blend = min(blends, key=lambda one: trial_error(one[:, : first - trial]))

    errors, targets, deciles = learners.departures[:, trial:] - blend, examples.targets[trial:], []
    for at in range(first - trial, stop - trial, stride):
        recent = np.where(targets < targets[at, 0], errors, np.nan)[:, max(at - BAND_DAYS, 0) : at]
        by_three_hours = recent.reshape(*recent.shape[:2], 16, -1)
        offsets = np.nan_to_num(np.nanquantile(by_three_hours, DECILES, axis=(1, 3))).repeat(task.day // 8, axis=2)
        offsets[len(DECILES) // 2] = 0  # the blend itself is the point forecast
        deciles.append((learners.baseline[:, trial + at] + blend[:, at])[..., None] + np.moveaxis(offsets, 0, -1))
    return np.stack(deciles, axis=1) * examples.deviation[..., None] + examples.mean[..., None]


def main(folder: str, *names: str) -> None:
    tasks = pd.read_csv(Path(folder) / "suite/tasks.csv", index_col="task")
    print("task,wape,crps,coverage,seconds")
    for name, row in tasks.loc[list(names) or tasks.index].iterrows():
        task, began = read_task(Path(folder), row), time.process_time()
        scores = deciles_scores(task, expert_deciles(task)) | {"seconds": time.process_time() - began}
        print(name, *(f"{scores[key]:.4f}" for key in ("wape", "crps", "coverage", "seconds")), sep=",", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
