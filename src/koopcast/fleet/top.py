"""The top of a fleet's tree: a model of all the parents, which one process can hold.

In it, the meters that hang from one parent are a single series, their "bundle". The top is an ordinary tree whose
leaves are bundles, so its parents are forecast and reconciled as in any tree. Each bundle's forecast is then shared out
among its meters (forecast.py), and so the whole fleet adds up.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.data.load_data import LoadData
from koopcast.data.tree import Tree
from koopcast.errors import KoopcastError, redirected_warnings
from koopcast.fitting.history import prepare_history, with_its_tree
from koopcast.fleet.inputs import ShardInputs
from koopcast.fleet.sums import GroupSums
from koopcast.reading.fetched_weather import WEATHER_NEED
from koopcast.reading.read import with_covariates
from koopcast.reading.side_tables import with_side_tables
from koopcast.runtime.workspace import Workspace
from koopcast.saving.shards import OpenedShard
from koopcast.updating.later_data import conformed, later_data
from koopcast.updating.update import updated
from koopcast.weather.forecast_need import forecast_need


def bundle_name(parent: str) -> str:
    return f"{parent} (all its meters)"


def fitted_top(
    config: Config, tree: Tree, sums: GroupSums, inputs: ShardInputs, weather: tuple[str, ...], workspace: Workspace
) -> OpenedShard:
    """`tree` is the whole fleet's, and `weather` names the shards' covariates."""
    from koopcast.fitting.panel import fit_panel

    load = _with_measured_parents(_bundles(sums, set()), inputs, config, {})
    bundles = {bundle_name(parent): parent for parent in sums.locations}
    above = {child: parent for child, parent in tree.parents.items() if child in tree.children}
    parents = Tree(above | bundles).above(load.series)
    covariates = np.full((1, load.steps.size, len(weather)), np.nan)
    load = replace(load, covariate_names=weather, covariates=covariates, tree=Tree(parents, places=tree.places))
    data = inputs.data(config, with_side_tables=True)
    if weather:
        located = {bundle_name(parent): location for parent, location in sums.locations.items()}
        rows = [located.get(name) or _location_under(name, Tree(parents), located) for name in load.series]
        metadata = pd.DataFrame(rows).assign(series=load.series)
        need = partial(forecast_need, config)
        load = with_covariates(load, data | {"metadata": metadata, "covariates": weather, WEATHER_NEED: need})
    load = with_its_tree(config, with_side_tables(load, data, {}))
    fitted = fit_panel(config, prepare_history(config, load), workspace)
    return OpenedShard(fitted, load.until(fitted.fit_end(load)), bundles)


def updated_top(
    config: Config, top: OpenedShard, sums: GroupSums, lacking: set[str], inputs: ShardInputs
) -> OpenedShard:
    """The shards have already warned of whatever is wrong with the readings and the weather."""
    fitted, held, _ = top
    data = inputs.data(config, with_side_tables=True) | {"metadata": None, "timezone": None}
    with redirected_warnings(lambda _: None, "always"):
        readings = _with_measured_parents(_bundles(sums, lacking), inputs, config, fitted.task.read_settings)
        readings = conformed(fitted.task, readings, fitted.task.covariates)
        readings = readings.take(readings.positions(fitted.task.series))
        new = later_data(config | {"data": data}, fitted, readings, fitted.task.covariates, None)
        result = updated(fitted, held, new)
    return top._replace(fitted=result.fitted, held=result.held)


def _bundles(sums: GroupSums, lacking: set[str]) -> LoadData:
    return sums.load({parent: bundle_name(parent) for parent in sums.locations}, lacking)


def _with_measured_parents(
    bundles: LoadData, inputs: ShardInputs, config: Config, remembered: dict[str, Any]
) -> LoadData:
    if not inputs.has_readings:
        return bundles
    alone = replace(inputs, tables={key: own for key, own in inputs.tables.items() if key != "weather"})
    config = config | {"data": config["data"] | {"weather": None, "covariates": None}}
    measured = alone.read(config, remembered, timezone=bundles.places[0].timezone)
    if measured.step != bundles.step or (measured.start - bundles.start) % bundles.step:
        raise KoopcastError("The parents' readings and the meters' have different steps. Set data.resample.")
    load = bundles.with_empty(dict(zip(measured.series, measured.places, strict=True)))
    return replace(load, values=np.vstack([bundles.values, measured.laid_on(load)[len(bundles.series) :]]))


def _location_under(parent: str, tree: Tree, located: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """That of a bundle below the parent."""
    while parent not in located and parent in tree.children:
        parent = tree.children[parent][-1]
    return located.get(parent, {})
