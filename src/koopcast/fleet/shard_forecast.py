"""One shard's forecast, as a worker makes it.

Under a tree, the meters' forecasts must add up to their bundle's (top.py), which is known only once every shard is
done. So the worker keeps the table in a draft, and `share_out` finishes it.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from koopcast.aggregation.peaks import check_thresholds
from koopcast.config import Config
from koopcast.data.cleaning import cleaner
from koopcast.data.forecast_request import FleetClock
from koopcast.distribution.distribution import Distribution
from koopcast.errors import warn
from koopcast.fleet.outcomes import failing_alone, reporting
from koopcast.fleet.sums import shard_sums
from koopcast.fleet.tables import TableParts
from koopcast.monitoring.monitored_forecast import monitored_forecast
from koopcast.questions.answers import Answers
from koopcast.report.forecast.tables import forecast_tables
from koopcast.runtime.files import replacing
from koopcast.runtime.workspace import Serialised
from koopcast.saving.model_files import naming_damage
from koopcast.saving.shards import Shard, open_shard
from koopcast.uncertainty.levels import BAND

MOST_PROBLEMS_SHOWN = 200  # in the report
_GROUPS_IN_A_SHARD = 10_000  # more than any has, so that no two shards draw the same random numbers
_ORDER_OF_PROBLEMS = {"skipped": 0, "fallback": 1, "ok": 2}


class ShardTask(NamedTuple):
    number: int
    shard: Shard
    folder: Path
    settings: Config  # the keys that may be changed after the fit


def forecast_shard(task: ShardTask, clock: FleetClock, total_name: str | None, parts: TableParts) -> Serialised:
    """`total_name` is None under a tree."""
    tensors = {}
    with reporting() as facts:
        with failing_alone(), naming_damage(task.folder):
            fitted, held, parents = open_shard(task.folder, task.shard)
        fitted = fitted.asked_for(**task.settings)
        check_thresholds(task.settings["threshold"], held.series)
        with failing_alone():
            forecast, _, source = monitored_forecast(fitted, held, clock)
            forecast = replace(forecast, first_group=_GROUPS_IN_A_SHARD * (1 + task.number))
            answers = Answers(forecast, source)
            tables = forecast_tables(answers) if len(forecast.active) else {}
        warn(*forecast.warnings)
        status = (
            forecast.status if total_name else forecast.status.assign(parent=forecast.status["series"].map(parents))
        )
        tables = rows_of_series(tables, forecast.past.series, task.settings)
        tables |= {"status.csv": status, "cleaning.csv": cleaner.as_text(forecast.changes, forecast.past)}
        if (alerts := tables.pop("alerts.csv", None)) is not None:
            facts["alerts"] = alerts.to_dict("list")
        if total_name is None:
            facts["bundles"], tensors["shares"] = _keep_draft(
                forecast, tables.pop("forecast.csv", None), parents, parts, task
            )
        elif len(forecast.active):
            included = np.array(forecast.past.series, dtype=object)[answers.summary.contents.included]
            facts["sums"], tensors = shard_sums(forecast.past, dict.fromkeys(included, total_name), {})
            tensors["paths"] = torch.from_numpy(answers.summary.total_paths)
            sizes = pd.Series(np.abs(forecast.point).mean(axis=1), forecast.past.series)[included]
            facts["sizes"] = [sizes.idxmax(), sizes.max(), sizes.sum(), len(sizes)] if len(sizes) else None
        for name, table in tables.items():
            parts.write(name, task.number, table)
        problems = status[status["reason"].notna()].sort_values("status", key=lambda own: own.map(_ORDER_OF_PROBLEMS))
        facts |= {
            "issue": forecast.window.issue.isoformat(),
            "counts": {"cleaned": len(forecast.changes), "noted": len(problems)}
            | status["status"].value_counts().to_dict(),
            "problems": problems[["series", "status", "reason"]].head(MOST_PROBLEMS_SHOWN).to_numpy().tolist(),
            "faults": [fault.warning for fault in forecast.faults],
        }
    return Serialised(facts, tensors)


def rows_of_series(
    tables: dict[str, pd.DataFrame], series: tuple[str, ...], settings: Config
) -> dict[str, pd.DataFrame]:
    """The rows of these series, in tables that have the same columns for every shard."""
    kept = {name: table[table["series"].isin(series)] for name, table in tables.items() if name != "total.csv"}
    for name in ("peaks.csv", "periods.csv") if settings["threshold"] is not None else ():
        if name in kept and "chance_above_threshold" not in kept[name]:
            kept[name].insert(
                kept[name].columns.get_loc("energy_high") + 1, "chance_above_threshold", np.float32("nan")
            )
    return kept


def share_out(piece: tuple[int, np.ndarray], parts: TableParts) -> None:
    """Finishes a shard's forecast.csv. The piece is its number, and its row of `_shifts` in forecast.py."""
    number, shifts = piece[0], np.pad(piece[1], ((0, 1), (0, 0)))  # a series outside the tree has the bundle -1
    if not _draft(parts, number).exists():
        return
    table = pd.read_parquet(_draft(parts, number))
    bundle, lead, rise, fall = (table.pop(name).to_numpy() for name in ("_bundle", "_lead", "_rise", "_fall"))
    shift = shifts[bundle, lead]
    table["forecast"] += shift * np.where(shift > 0, rise, fall)
    parts.write("forecast.csv", number, table)


def _keep_draft(
    forecast: Distribution, table: pd.DataFrame | None, parents: dict[str, str], parts: TableParts, task: ShardTask
) -> tuple[list[str], torch.Tensor]:
    """Returns the bundles, and the sums [bundle, 3, lead] of their meters' points and shares of a rise and of a fall.

    A rise is shared by the widths of the bands. A fall is shared by the load itself, so that no meter goes below zero.
    """
    rows, wanted = forecast.active, forecast.window.mask()[forecast.active]
    bundle, bundles = pd.factorize(np.array([parents.get(forecast.past.series[row]) for row in rows], dtype=object))
    point, (low, high) = forecast.point[rows], (forecast.at_levels[rows, :, level] for level in BAND)
    rise = high - low + 1e-30
    fall = np.abs(point) + np.where(np.isinf(forecast.floor[rows, None]), rise, 0)
    sums = np.zeros((len(bundles) + 1, 3, point.shape[1]))
    np.add.at(sums, bundle, np.stack([point, rise, fall], axis=1))
    if table is not None:
        series, lead = np.nonzero(wanted)
        columns = {"_bundle": bundle[series], "_lead": lead, "_rise": rise[wanted], "_fall": fall[wanted]}
        with replacing(_draft(parts, task.number)) as stream:
            table.assign(forecast=point[wanted], **columns).to_parquet(stream, index=False, compression="lz4")
    return list(bundles), torch.from_numpy(sums[:-1])


def _draft(parts: TableParts, number: int) -> Path:
    return parts.scratch / f"draft-{number}.parquet"
