"""Forecasts a fleet: each shard by itself, and then the total or the tree from what the shards return."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from koopcast.aggregation.risks import likeliest_first
from koopcast.config import Config
from koopcast.distribution.distribution import Distribution
from koopcast.fleet.inputs import check_can_be_divided, named_settings, with_fixed_issue
from koopcast.fleet.outcomes import Outcomes
from koopcast.fleet.routing import TOP
from koopcast.fleet.shard_forecast import MOST_PROBLEMS_SHOWN, ShardTask, forecast_shard, rows_of_series, share_out
from koopcast.fleet.sums import GroupSums
from koopcast.fleet.tables import TableParts
from koopcast.fleet.top import bundle_name
from koopcast.fleet.total import total_forecast
from koopcast.fleet.update import router_of
from koopcast.monitoring import drift
from koopcast.monitoring.monitored_forecast import monitored_forecast
from koopcast.prediction.fitted_model import ASKED_KEYS
from koopcast.questions.answers import Answers
from koopcast.report.forecast.tables import forecast_tables
from koopcast.runtime.engines import map_on_engine
from koopcast.saving.model_files import naming_damage
from koopcast.saving.shards import Fleet, Shard, open_shard
from koopcast.scoring.past_forecasts import PastForecasts

_LARGEST_SHARE_OF_A_METER = 0.3  # of a fleet's load; a larger series may be the sum of others
_SERIES_TO_DOUBT_A_SUM = 20


class _Shares(NamedTuple):
    """What a shard returns for its bundles."""

    number: int
    bundles: list[str]
    sums: np.ndarray  # [bundle, point or share of a rise or of a fall, lead]


@dataclass
class FleetForecast:
    """What the main process keeps of a forecast. The workers have written the meters' tables, as `TableParts`."""

    outcomes: Outcomes = field(default_factory=Outcomes)
    counts: Counter[str] = field(default_factory=Counter)  # of each status, and of readings cleaned and series noted
    problems: list[list[str]] = field(default_factory=list)  # the first series that need a look: name, status, reason
    faults: list[str] = field(default_factory=list)  # of the inputs
    alerts: list[pd.DataFrame] = field(default_factory=list)
    top: Answers | None = None  # the parents or the total; None if there is no total
    lately: PastForecasts | None = None  # the parents' past forecasts
    bundles: list[str] = field(default_factory=list)  # the series of `top` that stand for meters
    total: pd.DataFrame | None = None  # the table of total.csv

    def alert_table(self) -> pd.DataFrame:
        tables = [table for table in self.alerts if len(table)] or self.alerts[:1]
        return likeliest_first(tables)


def forecast(fleet: Fleet, asked: Config, folder_of: Callable[[Shard], Path], parts: TableParts) -> FleetForecast:
    """`asked` has the keys that are changed after the fit. Call it within `on_all_workers`."""
    config = fleet.config | ({"days": None} if "horizon" in asked else {}) | asked
    router, result = router_of(fleet), FleetForecast()
    check_can_be_divided(config, fleet.top is not None)
    top = None
    if fleet.top:
        with naming_damage(folder_of(fleet.top)):
            top = open_shard(folder_of(fleet.top), fleet.top)
    asked = asked | {key: config[key] for key in ASKED_KEYS if key not in ("horizon", "days")}
    asked |= {"issued": with_fixed_issue(config)["issued"], "parts": bool(config["parts"])}
    tasks = [
        ShardTask(at, shard, folder_of(shard).absolute(), asked | named_settings(config, router, at))
        for at, shard in enumerate(fleet.shards)
    ]
    total, shares, lacking = _Total(), [], set()
    finished = map_on_engine("Shards", forecast_shard, tasks, fleet.clock, None if top else fleet.total_name, parts)
    for task, (facts, tensors) in zip(tasks, finished, strict=True):
        loss = f"The {task.shard.series:,} series of the shard that starts at {task.shard.first!r} have no forecast."
        if not result.outcomes.add(facts, loss):
            lacking.update(task.shard.parents)
            continue
        result.counts.update(facts["counts"])
        result.problems += facts["problems"][: MOST_PROBLEMS_SHOWN - len(result.problems)]
        result.faults += facts["faults"]
        result.alerts += [pd.DataFrame(facts["alerts"])] if "alerts" in facts else []
        if top:
            shares.append(_Shares(task.number, facts["bundles"], tensors["shares"].numpy()))
        elif facts.get("sizes"):
            total.add(facts, tensors["sums"].numpy(), tensors["paths"].numpy())
    result.outcomes.require_a_success()

    settings = asked | named_settings(config, router, TOP) | {"parts": False, "scenarios": None}
    if top:
        parents, replays, source = monitored_forecast(fitted := top.fitted.asked_for(**settings), top.held, fleet.clock)
        result.lately = replays.past_forecasts if replays else drift.held_out_forecasts(fitted, top.held, parents)
        result.top, result.bundles = Answers(parents, source), list(top.parents)
        for _ in map_on_engine("Adding up", share_out, _shifts(parents, shares, lacking), parts):
            pass
        shown = tuple(name for name in result.top.summary.ahead.series if name not in top.parents)
        status = parents.status[parents.status["series"].isin(shown)]
        result.counts.update(status["status"].value_counts().to_dict())
        parts.write("status.csv", TOP, status)
    elif whole := total.forecast(config | settings, config["sums"] is not None, fleet, result.outcomes):
        result.top, shown = Answers(whole, None), whole.past.series
    if result.top:
        tables = forecast_tables(result.top)
        result.total = tables.get("total.csv") if top else tables.pop("forecast.csv")
        tables = rows_of_series(tables, shown, settings)
        result.alerts += [tables.pop("alerts.csv")] if "alerts.csv" in tables else []
        for name, table in tables.items():
            parts.write(name, TOP, table)
    return result


def _shifts(parents: Distribution, shares: list[_Shares], lacking: set[str]) -> list[tuple[int, np.ndarray]]:
    """For each shard: how far its bundles' meters must move [bundle, lead], for each unit of their shares.

    The meters of a `lacking` bundle are not moved, since some of them have no forecast.
    """
    past, points = parents.past, parents.point
    sums = np.zeros((len(points), 3, points.shape[1]))
    rows = [past.positions(list(map(bundle_name, shard.bundles))) for shard in shares]
    for shard, own in zip(shares, rows, strict=True):
        sums[own] += shard.sums
    gaps = np.nan_to_num(points - sums[:, 0])
    gaps[past.positions(list(map(bundle_name, lacking)))] = 0
    per_share = gaps / np.where(gaps > 0, sums[:, 1], sums[:, 2]).clip(min=1e-100)
    return [(shard.number, per_share[own]) for shard, own in zip(shares, rows, strict=True)]


@dataclass
class _Total:
    """The sums of the shards' readings and paths."""

    sums: GroupSums = field(default_factory=GroupSums)
    paths: np.ndarray | None = None  # [path, lead]
    issue: str = ""
    # By shard: its largest series, the load of that series, the load of all its series, and their number.
    sizes: list[list[Any]] = field(default_factory=list)

    def add(self, facts: dict[str, Any], sums: np.ndarray, paths: np.ndarray) -> None:
        self.sums.add(facts["sums"], sums)
        self.sizes.append(facts["sizes"])
        self.paths, self.issue = paths if self.paths is None else self.paths + paths, facts["issue"]

    def forecast(
        self, config: Config, are_sums_declared: bool, fleet: Fleet, outcomes: Outcomes
    ) -> Distribution | None:
        if self.paths is None:
            return None
        name, largest, *_ = max(self.sizes, key=lambda sizes: sizes[1])
        load, count = np.sum([sizes[2:] for sizes in self.sizes], axis=0)
        if largest > _LARGEST_SHARE_OF_A_METER * load and count >= _SERIES_TO_DOUBT_A_SUM and not are_sums_declared:
            outcomes.warnings.append(
                f"There is no total, since {name!r} may or may not hold other series' load. Name the series that do, "
                f"as in sums=[{name}], or set sums=[] if none does."
            )
            return None
        outcomes.notes.append(
            f"The total holds {count:,.0f} of the {sum(one.series for one in fleet.shards):,} series."
        )
        past = self.sums.load({fleet.total_name: fleet.total_name}, set())
        limits = None if fleet.total_limits is None else {fleet.total_name: fleet.total_limits}
        return total_forecast(config, replace(past, limits=limits), self.paths, pd.Timestamp(self.issue))
