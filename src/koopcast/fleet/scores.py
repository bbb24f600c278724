"""A fleet's scores, for a backtest or for a job's record. Each shard scores its own series, and returns its tallies."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koopcast.evaluation.live import with_runs_listed
from koopcast.evaluation.result import Evaluation, for_json
from koopcast.fleet.bundles import bundle_name
from koopcast.fleet.inputs import ShardInputs
from koopcast.fleet.outcomes import Outcomes, condensed
from koopcast.fleet.routing import TOP
from koopcast.fleet.tables import TableParts
from koopcast.report.fleet_scores import write_fleet_scores_report
from koopcast.report.selection import largest_first
from koopcast.runtime.files import write_text
from koopcast.scoring.tallies import added, count_of, from_json, scores_of

TOP_NOT_SCORED = "No sum of the meters is scored, since a shard has failed."
_WORST_SHOWN = 20  # meters, in the report


def shard_scores(
    result: Evaluation, number: int, inputs: ShardInputs, parent_depths: Mapping[str, int] | None, parts: TableParts
) -> dict[str, Any]:
    """Writes the shard's forecasts.csv and scores.csv, and returns the facts for `FleetScores.add`."""
    result = result.of_series(np.arange(len(result.load.series)), with_total=False)
    _write_tables(result, number, parts)
    scores = result.series_scores
    worst = [
        [result.load.series[row], for_json({name: values[row] for name, values in scores.items()})]
        for row in largest_first(scores["wape"])[:_WORST_SHOWN]
    ]
    tallies = result.tallies | {"series_scored": count_of(~np.isnan(scores["wape"]))}
    if parent_depths is not None:
        parents = inputs.parents_of(result.load.series)
        tallies["levels"] = result.level_tallies({name: parent_depths[parent] + 1 for name, parent in parents.items()})
    return {"tallies": tallies, "worst": worst, "leads": result.lead_labels, "covariates": result.covariate_names}


@dataclass
class FleetScores:
    """Call `add` for each shard, and then `add_parents` or `add_total`, if the fleet has either."""

    parts: TableParts
    outcomes: Outcomes = field(default_factory=Outcomes)
    runs: pd.DataFrame | None = None  # a job's, as `LiveEvaluation` has them
    top: Evaluation | None = None  # of the parents, or of the total
    lead_labels: dict[str, str] = field(default_factory=dict)
    covariate_names: Sequence[str] = ()
    _tallies: dict[str, Any] = field(default_factory=dict)
    _worst: list[list[Any]] = field(default_factory=list)  # each is a meter's name and its scores
    _began: float = field(default_factory=time.perf_counter)
    _seconds: float | None = None
    _table: Path | None = None

    def add(self, facts: dict[str, Any]) -> None:
        self._tallies = added(self._tallies, from_json(facts["tallies"]))
        self._worst = sorted([*self._worst, *facts["worst"]], key=lambda one: -(one[1]["wape"] or 0))[:_WORST_SHOWN]
        self.lead_labels, self.covariate_names = facts["leads"], facts["covariates"]

    def add_parents(self, top: Evaluation) -> None:
        """The parents count as series, as in any tree. The bundles only repeat their meters, and are left out."""
        assert top.load.tree is not None
        bundles = list(map(bundle_name, top.load.tree.children))
        top = top.of_series(np.flatnonzero(np.isin(top.load.series, bundles, invert=True)), with_total=True)
        _write_tables(top, TOP, self.parts)
        scored = {"series_scored": count_of(~np.isnan(top.series_scores["wape"]))}
        self.top, self._tallies = top, added(self._tallies, top.tallies | scored)
        self._tallies["levels"] = dict(
            sorted(self._tallies["levels"].items(), key=lambda item: item[0].zfill(len("leaves")))
        )

    def add_total(self, total: Evaluation) -> None:
        """The total does not count as a series. Only its bands and its alerts join the fleet's scores."""
        own = total.tallies
        peaks = {"total_coverage": own["coverage"], "total_peak_coverage": own["peaks"]["peak_coverage"]}
        alerts = {"alerts": own["alerts"]} if "alerts" in own else {}
        self.top, self._tallies = total, added(self._tallies, {"peaks": peaks} | alerts)

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of metrics.json. Its `series` has only the parents or the total. scores.csv has the meters."""
        self._seconds = self._seconds or round(time.perf_counter() - self._began, 2)
        of_the_top = self.top.metrics["series"] if self.top else {}
        scores = scores_of(self._tallies) | {"seconds": self._seconds, "series": of_the_top}
        return scores if self.runs is None else with_runs_listed(scores, self.runs)

    def table(self, as_text: bool) -> pd.DataFrame:
        """The table that `write` has written, read back whole."""
        assert self._table is not None
        if self._table.suffix == ".parquet":
            return pd.read_parquet(self._table)
        table = pd.read_csv(self._table, dtype={"series": str}, keep_default_na=False, na_values=[""])
        is_zoned = pd.Timestamp(table["timestamp"].iloc[0]).tz is not None
        times = () if as_text else table.columns.intersection(["origin", "timestamp", "issued"])
        return table.assign(**{name: pd.to_datetime(table[name], utc=is_zoned) for name in times})

    def write(self, path_of: Callable[[str], Path], title: str, subtitle: str) -> None:
        """Puts the tables in place, and writes metrics.json and the report."""
        for name in ("forecasts.csv", "scores.csv", "status.csv", "cleaning.csv"):
            if self.parts.has(name):
                self.parts.put_in_place(name, path_of(name))
        self._table = path_of("forecasts.csv")
        write_text(path_of("metrics.json"), json.dumps(self.metrics, indent=1))
        messages = condensed(self.outcomes.notes), condensed([*self.outcomes.failures, *self.outcomes.warnings])
        write_fleet_scores_report(path_of("report.html"), (title, subtitle), self, self._worst, self.top, *messages)


def _write_tables(result: Evaluation, number: int, parts: TableParts) -> None:
    parts.write("forecasts.csv", number, result.table(as_text=True))
    parts.write("scores.csv", number, pd.DataFrame({"series": result.load.series, **result.series_scores}))
