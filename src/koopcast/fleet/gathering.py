"""Gathers what the shards return of their forecasts, adds the total or the parents, and puts the outputs in place."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from koopcast.aggregation.risks import likeliest_first
from koopcast.fleet.bundles import BundleShares
from koopcast.fleet.outcomes import Outcomes, condensed
from koopcast.fleet.routing import TOP
from koopcast.fleet.shard_forecast import MOST_PROBLEMS_SHOWN, finish_forecast, rows_of_series
from koopcast.fleet.tables import TableParts
from koopcast.fleet.total import TotalSums
from koopcast.questions.answers import Answers
from koopcast.report.forecast.fleet import Meters, TopForecast, write_fleet_report
from koopcast.report.forecast.tables import OPTIONAL_TABLES, forecast_tables
from koopcast.runtime.engines import map_on_engine
from koopcast.runtime.tables import write_table

_TABLES = ("forecast.csv", "peaks.csv", *OPTIONAL_TABLES, "status.csv", "cleaning.csv")


@dataclass
class FleetForecast:
    """What the main process keeps of a forecast. Call `add` for each shard, then `add_top` if there is a top."""

    parts: TableParts  # in which the workers have written the meters' tables
    outcomes: Outcomes = field(default_factory=Outcomes)
    counts: Counter[str] = field(default_factory=Counter)  # of each status, and of readings cleaned and series noted
    faults: list[str] = field(default_factory=list)  # of the inputs
    total: TotalSums = field(default_factory=TotalSums)
    shares: BundleShares = field(default_factory=BundleShares)
    top: TopForecast | None = None
    _problems: list[list[str]] = field(default_factory=list)
    _alerts: list[pd.DataFrame] = field(default_factory=list)
    _total_table: pd.DataFrame | None = None

    def add(self, shard: int, facts: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        self.counts.update(facts["counts"])
        self._problems += facts["problems"][: MOST_PROBLEMS_SHOWN - len(self._problems)]
        self.faults += facts.get("faults", [])
        self._alerts += [pd.DataFrame(facts["alerts"])] if "alerts" in facts else []
        if "shares" in tensors:
            self.shares.add(shard, facts["bundles"], tensors["shares"].numpy())
        if "paths" in tensors:
            self.total.add(facts, tensors)

    def add_up(self, parents: Answers | None, lacking: Collection[str]) -> dict[int, np.ndarray]:
        """Finishes the meters' forecast.csv under a tree, and returns the shifts. With no `parents`, nothing moves."""
        series, points = (parents.forecast.past.series, parents.forecast.point) if parents else ((), np.zeros((0, 0)))
        shifts = self.shares.shifts(series, points, lacking)
        for _ in map_on_engine("Adding up", finish_forecast, shifts.items(), self.parts):
            pass
        return shifts

    def add_top(self, top: TopForecast) -> None:
        """Adds the rows of the parents, or of the total, to the tables."""
        self.top, forecast, tables = top, top.answers.forecast, forecast_tables(top.answers)
        shown = [name for name in top.answers.summary.ahead.series if name not in top.bundles]
        if top.bundles:
            status = forecast.status[forecast.status["series"].isin(shown)]
            self.counts.update(status["status"].value_counts().to_dict())
            tables["status.csv"] = status[sorted(status, key="parent".__eq__)]  # as in the shards' parts
        self._total_table = tables.get("total.csv") if top.bundles else tables.pop("forecast.csv")
        tables = rows_of_series(tables, shown, forecast.config)
        self._alerts += [tables.pop("alerts.csv")] if "alerts.csv" in tables else []
        for name, table in tables.items():
            self.parts.write(name, TOP, table)

    @property
    def alerts(self) -> pd.DataFrame | None:
        return likeliest_first([one for one in self._alerts if len(one)] or self._alerts[:1]) if self._alerts else None

    def put_tables_in_place(self, path_of: Callable[[str], Path]) -> list[str]:
        """Returns the names of the tables that there are."""
        whole = {"total.csv": self._total_table, "alerts.csv": self.alerts}
        written = [name for name in _TABLES if whole.get(name) is not None or self.parts.has(name)]
        for name in written:
            if name in whole:
                write_table(path_of(name), whole[name])
            else:
                self.parts.put_in_place(name, path_of(name))
        self.outcomes.notes.append(f"Cleaning changed {self.counts['cleaned']:,} reading(s).")
        if (fallbacks := self.counts["fallback"]) + (skipped := self.counts["skipped"]):
            self.outcomes.notes.append(f"{fallbacks:,} series got a fallback, and {skipped:,} were skipped.")
        return written

    def write_report(self, path: Path, causes: Sequence[str]) -> None:
        notes, warnings = condensed(self.outcomes.notes), condensed(self.outcomes.warnings)
        write_fleet_report(path, self.top, Meters(self.counts, self._problems, self.alerts), notes, warnings, causes)
