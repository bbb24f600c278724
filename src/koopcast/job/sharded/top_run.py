"""The top's part in a run: a tree's parents, or else the fleet's total."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config.durations import DAY
from koopcast.data.load_data import LoadData
from koopcast.data.tree import Tree
from koopcast.data.units import ENERGY
from koopcast.fleet.bundles import bundle_name
from koopcast.fleet.routing import TOP
from koopcast.fleet.sums import GroupSums
from koopcast.fleet.top import bundles_of, metadata_of_top, with_measured_parents
from koopcast.fleet.total import TotalSums, limits_of_total
from koopcast.job.causes import Cause, surviving
from koopcast.job.intake.feeds import Bookmark, Feed
from koopcast.job.intake.readings import detected_settings, laid_over
from koopcast.job.outputs import Outputs, RunForecast
from koopcast.job.recent_runs import RecentRuns, freshness_of
from koopcast.job.sharded.dispatch import Part
from koopcast.job.sharded.shard_run import Issue, part_forecast
from koopcast.job.store.store import Store
from koopcast.reading.formats.sources import OpenedTables, table_of_frame
from koopcast.reading.table import ReadSettings
from koopcast.report.forecast.report import AS_ISSUED
from koopcast.scoring.past_forecasts import PastForecasts

# The sums of these last days are given again on each run, with any corrections and new meters. They lie within what
# the default model has cleaned for its forecast, even after a few days with no run.
_RESTATED_DAYS = 49
# The top's table is of our own making, so the keys that say how the meters' tables are laid out do not apply to it.
_LAYOUT = dict.fromkeys(("clock", "stamp", "resample", "dates", "decimal", "encoding", "sheet")) | {
    "series": "series",
    "time": "timestamp",
    "target": "load",
}


@dataclass(frozen=True)
class TopRun:
    made: RunForecast
    outputs: Outputs
    bundles: list[str]  # none for a total
    facts: dict[str, Any]  # as in `PartForecast`
    part: Part  # with the metadata of the top's own series


def sums_needed_from(store: Store) -> int | None:
    """The time from which a tree's top needs the bundles' sums. None if it has none yet."""
    last = Store(store.out, TOP).inputs.readings.last_time()
    return None if last is None else last - _RESTATED_DAYS * 86400


def run_parents(part: Part, tree: Tree, sums: GroupSums, lacking: set[str], issue: Issue) -> TopRun:
    """The parents are run like a shard whose readings are the bundles' sums."""
    load, causes = bundles_of(sums, lacking), list[Cause]()
    with surviving(causes, "The parents' own readings are not used."):
        if measured := _measured_parents(part, load, causes):
            load = with_measured_parents(load, measured)
    first = 0 if issue.sums_from is None else max(load.steps.row(issue.sums_from), 0)
    load, stored = load.rows(first, load.steps.size), Store(part.out, part.number).description
    # A parent stays in the tree on a morning when its own readings, or some of its meters', are missing.
    earlier = {*tree.children, *map(bundle_name, tree.children)}.intersection(stored.places if stored else ())
    with_readings = compress(load.series, ~np.isnan(load.values).all(axis=1))
    metadata = metadata_of_top(tree, sums, list(dict.fromkeys([*with_readings, *sorted(earlier)])))
    tables = {"path": _as_table(load), "metadata": _opened("the parents", metadata)}
    reading = _LAYOUT | {"unit": load.unit, "measure": ENERGY if load.is_energy else load.measure}
    part = part._replace(inputs=replace(part.inputs, blocks=[], tables=part.inputs.tables | tables), reading=reading)
    made, outputs, facts = part_forecast(part, part.intake(), issue)
    outputs.causes += causes
    bundles = [name for name in map(bundle_name, tree.children) if name in made.forecast.past.series]
    return TopRun(made, outputs, bundles, facts, part)


def run_total(part: Part, total: TotalSums, name: str, issue: Issue) -> TopRun:
    """The total has no model. It has a record, from which its recent errors are known."""
    store, config = Store(part.out, part.number), part.config
    forecast = total.forecast(config, name, limits_of_total(part.inputs, name))
    scored = RecentRuns(store.record, issue.time, (config["days"] or [0])[0] * DAY).scored(forecast)
    past, remark = (scored[0].past_forecasts, AS_ISSUED) if scored else (PastForecasts.none(forecast.past), "")
    made = RunForecast(forecast, None, None, freshness_of(forecast, None, None), [], past, remark, scored=scored)
    causes = [cause._replace(widens=False) for cause in issue.causes]  # the shards' paths are wider already
    return TopRun(made, Outputs(store, None, causes, [], []), [], {}, part)


def public_record(record: dict[str, pd.DataFrame], bundles: list[str]) -> dict[str, pd.DataFrame]:
    """The rows of the top's record that a job in one process would have."""
    if bundles:
        tables = {name: table for name, table in record.items() if name != "runs"}
        return {name: one[~one["series"].isin(bundles)] if "series" in one else one for name, one in tables.items()}
    band = record["forecasts"][["issued", "timestamp", "q0.1", "q0.5", "q0.9"]]
    return {"totals": band, "peaks": record["peaks"].assign(is_total=True)}


def _measured_parents(part: Part, bundles: LoadData, causes: list[Cause]) -> LoadData | None:
    """Their new readings, read as the meters' are. A bad cell costs only itself."""
    meters = Store(part.out, 0).description
    remembered = detected_settings(meters.read_settings) if meters else {}

    def parse(tables: OpenedTables) -> LoadData:
        inputs = replace(part.inputs, blocks=[], tables=part.inputs.tables | {"path": tables})
        return inputs.read_load_alone(part.config, remembered, timezone=bundles.places[0].timezone)

    pieces = Feed("path", part.inputs.readings(), Bookmark(), ReadSettings(), causes, []).read(parse)
    return reduce(laid_over, pieces) if pieces else None


def _as_table(load: LoadData) -> OpenedTables:
    times = load.timestamps[np.tile(np.arange(load.steps.size), len(load.series))]
    columns = {"series": np.repeat(np.array(load.series, dtype=object), load.steps.size), "timestamp": times}
    return _opened("the sums of the meters", pd.DataFrame(columns | {"load": load.values.ravel()}).dropna())


def _opened(name: str, frame: pd.DataFrame) -> OpenedTables:
    return OpenedTables([table_of_frame(name, frame)])
