"""One shard's forecast, as a worker makes it and writes it."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from koopcast.aggregation.peaks import check_thresholds
from koopcast.aggregation.tree.shares import shares_of
from koopcast.config import Config
from koopcast.data.cleaning import cleaner
from koopcast.data.forecast_request import FleetClock
from koopcast.distribution.distribution import Distribution
from koopcast.errors import warn
from koopcast.fleet.bundles import Membership, finished_draft, write_draft
from koopcast.fleet.outcomes import failing_alone, reporting
from koopcast.fleet.sums import shard_sums
from koopcast.fleet.tables import TableParts
from koopcast.fleet.total import sizes_of
from koopcast.monitoring.monitored_forecast import monitored_forecast
from koopcast.questions.answers import Answers
from koopcast.report.forecast.tables import forecast_tables
from koopcast.runtime.workspace import Serialised
from koopcast.saving.model_files import naming_damage
from koopcast.saving.shards import Shard, open_shard

MOST_PROBLEMS_SHOWN = 200  # in the report
_ORDER_OF_PROBLEMS = {"skipped": 0, "fallback": 1, "ok": 2}


class ShardTask(NamedTuple):
    number: int
    shard: Shard
    folder: Path
    settings: Config  # the keys that may be changed after the fit


def forecast_shard(task: ShardTask, clock: FleetClock, total_name: str | None, parts: TableParts) -> Serialised:
    """`total_name` is None under a tree."""
    tensors = dict[str, torch.Tensor]()
    with reporting() as facts:
        with failing_alone(), naming_damage(task.folder):
            fitted, held, parents = open_shard(task.folder, task.shard)
        fitted = fitted.asked_for(**task.settings)
        check_thresholds(task.settings["threshold"], held.series)
        with failing_alone():
            forecast, _, source = monitored_forecast(fitted, held, clock)
            answers = Answers(forecast, source)
            tables = shard_tables(answers)
        warn(*forecast.warnings)
        own_facts, tensors = ShardOutput(task.number, parts, total_name, parents).write(answers, tables)
        facts |= own_facts | {"faults": [fault.warning for fault in forecast.faults]}
    return Serialised(facts, tensors)


def shard_tables(answers: Answers) -> dict[str, pd.DataFrame]:
    """The tables of the shard's own series."""
    forecast = answers.forecast
    tables = forecast_tables(answers) if len(forecast.active) else {}
    tables = rows_of_series(tables, forecast.past.series, forecast.config)
    return tables | {"status.csv": forecast.status, "cleaning.csv": cleaner.as_text(forecast.changes, forecast.past)}


@dataclass(frozen=True)
class ShardOutput:
    number: int
    parts: TableParts
    total_name: str | None  # None under a tree
    parents: dict[str, str]  # by series

    def write(self, answers: Answers, tables: dict[str, pd.DataFrame]) -> Serialised:
        """Writes the `shard_tables`, and returns what `FleetForecast.add` needs."""
        forecast, tables, status = answers.forecast, dict(tables), tables["status.csv"]
        if self.total_name is None:
            tables["status.csv"] = status.assign(parent=status["series"].map(self.parents))
            facts, tensors = self._for_the_tree(forecast, tables.pop("forecast.csv", None))
        else:
            facts, tensors = _for_the_total(answers, self.total_name)
        if (alerts := tables.pop("alerts.csv", None)) is not None:
            facts["alerts"] = alerts.to_dict("list")
        for name, table in tables.items():
            self.parts.write(name, self.number, table)
        problems = status[status["reason"].notna()].sort_values("status", key=lambda own: own.map(_ORDER_OF_PROBLEMS))
        facts |= {
            "counts": {"cleaned": len(forecast.changes), "noted": len(problems)}
            | status["status"].value_counts().to_dict(),
            "problems": problems[["series", "status", "reason"]].head(MOST_PROBLEMS_SHOWN).to_numpy().tolist(),
        }
        return Serialised(facts, tensors)

    def keep_draft(self, name: str, table: pd.DataFrame, forecast: Distribution) -> None:
        """Keeps a table that has the rows of forecast.csv, until its point forecasts can be finished."""
        rows, bundles = forecast.active, Membership(forecast.past.series, self.parents).rows
        path = self.parts.draft(name, self.number)
        write_draft(path, table, shares_of(forecast)[rows], bundles[rows], forecast.window.mask()[rows])

    def _for_the_tree(self, forecast: Distribution, table: pd.DataFrame | None) -> Serialised:
        if table is not None:
            self.keep_draft("forecast.csv", table, forecast)
        members = Membership(forecast.past.series, self.parents)
        return Serialised(
            {"bundles": members.parents}, {"shares": torch.from_numpy(members.summed(shares_of(forecast)))}
        )


def finish_forecast(piece: tuple[int, np.ndarray], parts: TableParts) -> None:
    """Finishes a shard's forecast.csv. The piece is its number, and its shifts."""
    number, shifts = piece
    if (draft := parts.draft("forecast.csv", number)).exists():
        parts.write("forecast.csv", number, finished_draft(draft, shifts))


def rows_of_series(tables: dict[str, pd.DataFrame], series: Collection[str], config: Config) -> dict[str, pd.DataFrame]:
    """The rows of these series, in tables that have the same columns for every shard."""
    kept, wanted = {}, set(series)
    for name, table in tables.items():
        if name != "total.csv":
            codes, names = pd.factorize(table["series"])
            kept[name] = table[np.array([one in wanted for one in names.tolist()], dtype=bool)[codes]]
    for name in ("peaks.csv", "periods.csv") if config["threshold"] is not None else ():
        if name in kept and "chance_above_threshold" not in kept[name]:
            kept[name].insert(
                kept[name].columns.get_loc("energy_high") + 1, "chance_above_threshold", np.float32("nan")
            )
    return kept


def _for_the_total(answers: Answers, total_name: str) -> Serialised:
    forecast = answers.forecast
    if not len(forecast.active) or not (is_included := answers.summary.contents.included).any():
        return Serialised({}, {})
    included = forecast.past.take(np.flatnonzero(is_included))
    facts: dict[str, Any] = {"issue": forecast.window.issue.isoformat()}
    facts["sizes"] = sizes_of(included.series, forecast.point[is_included])
    facts["sums"], tensors = shard_sums(included, dict.fromkeys(included.series, total_name))
    return Serialised(facts, tensors | {"paths": torch.from_numpy(answers.summary.total_paths)})
