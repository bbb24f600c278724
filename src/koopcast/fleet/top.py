"""The top of a fleet's tree: a model of all the parents, which one process can hold.

In it, the meters that hang from one parent are a single series, their "bundle". The top is an ordinary tree whose
leaves are bundles, so its parents are forecast and reconciled as in any tree. Each bundle's forecast is then shared out
among its meters (bundles.py), and so the whole fleet adds up.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.data.load_data import LoadData
from koopcast.data.tree import Tree
from koopcast.errors import KoopcastError, redirected_warnings
from koopcast.fitting.history import prepare_history, with_its_tree
from koopcast.fleet.bundles import bundle_name
from koopcast.fleet.inputs import ShardInputs
from koopcast.fleet.sums import GroupSums
from koopcast.reading.fetched_weather import WEATHER_NEED
from koopcast.reading.read import with_covariates
from koopcast.reading.side_tables import with_side_tables
from koopcast.runtime.workspace import Workspace
from koopcast.saving.shards import OpenedShard
from koopcast.updating.later_data import conformed, later_data
from koopcast.updating.update import updated
from koopcast.weather.need import WeatherNeed


def fitted_top(config: Config, load: LoadData, workspace: Workspace) -> OpenedShard:
    """`load` is from `top_load`."""
    from koopcast.fitting.panel import fit_panel

    assert load.tree is not None
    bundles = {name: parent for name, parent in load.tree.parents.items() if name == bundle_name(parent)}
    load = with_its_tree(config, load)
    fitted = fit_panel(config, prepare_history(config, load), workspace)
    return OpenedShard(fitted, load.until(fitted.fit_end(load)), bundles)


def top_load(
    config: Config,
    tree: Tree,
    sums: GroupSums,
    inputs: ShardInputs,
    weather: Sequence[str],
    need: Callable[[LoadData], WeatherNeed],
) -> LoadData:
    """The bundles and the measured parents. `tree` is the whole fleet's, and `weather` names the shards' covariates."""
    load = _with_its_parents(bundles_of(sums), inputs, config, {})
    metadata = metadata_of_top(tree, sums, load.series)
    parents = Tree(dict(metadata[["series", "parent"]].dropna().to_numpy()))
    covariates = np.full((1, load.steps.size, len(weather)), np.nan)
    load = replace(load, covariate_names=tuple(weather), covariates=covariates, tree=parents)
    data = inputs.data(config, with_side_tables=True)
    if weather:
        load = with_covariates(load, data | {"metadata": metadata, "covariates": weather, WEATHER_NEED: need})
    return with_side_tables(load, data, {})


def metadata_of_top(tree: Tree, sums: GroupSums, series: Sequence[str]) -> pd.DataFrame:
    """The table of `data.metadata` for these bundles and measured parents, and for the parents above them."""
    bundles = {bundle_name(parent): parent for parent in tree.children}
    above = {child: tree.parents[child] for child in tree.children if child in tree.parents}
    parents = Tree(Tree(above | bundles).above(series))
    located = {bundle_name(parent): location for parent, location in sums.locations.items()}
    names = list(dict.fromkeys([*series, *parents.parents]))
    rows = pd.DataFrame([located.get(name) or _location_under(name, parents, located) for name in names])
    return rows.assign(series=names, parent=[parents.parents.get(name) for name in names])


def updated_top(
    config: Config, top: OpenedShard, sums: GroupSums, lacking: set[str], inputs: ShardInputs
) -> OpenedShard:
    """The shards have already warned of whatever is wrong with the readings and the weather."""
    fitted, held, _ = top
    data = inputs.data(config, with_side_tables=True) | {"metadata": None, "timezone": None}
    with redirected_warnings(lambda _: None, "always"):
        readings = _with_its_parents(bundles_of(sums, lacking), inputs, config, fitted.task.read_settings)
        readings = conformed(fitted.task, readings, fitted.task.covariates)
        readings = readings.take(readings.positions(fitted.task.series))
        new = later_data(config | {"data": data}, fitted, readings, fitted.task.covariates, None)
        result = updated(fitted, held, new)
    return top._replace(fitted=result.fitted, held=result.held)


def bundles_of(sums: GroupSums, lacking: Collection[str] = (), for_scoring: bool = False) -> LoadData:
    return sums.load({parent: bundle_name(parent) for parent in sums.locations}, lacking, for_scoring)


def _with_its_parents(bundles: LoadData, inputs: ShardInputs, config: Config, remembered: dict[str, Any]) -> LoadData:
    if not inputs.has_readings:
        return bundles
    return with_measured_parents(
        bundles, inputs.read_load_alone(config, remembered, timezone=bundles.places[0].timezone)
    )


def with_measured_parents(bundles: LoadData, measured: LoadData) -> LoadData:
    if measured.step != bundles.step or (measured.start - bundles.start) % bundles.step:
        raise KoopcastError("The parents' readings and the meters' have different steps. Set data.resample.")
    load = bundles.with_empty(dict(zip(measured.series, measured.places, strict=True)))
    return replace(load, values=np.vstack([bundles.values, measured.laid_on(load)[len(bundles.series) :]]))


def _location_under(parent: str, tree: Tree, located: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """That of a bundle below the parent."""
    while parent not in located and parent in tree.children:
        parent = tree.children[parent][-1]
    return located.get(parent, {})
