"""Joins a fleet's shards into one model, for work that needs all the series in one process."""

from dataclasses import replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np

from koopcast.aggregation.tree.reconciliation import Reconciler
from koopcast.data.load_data import LoadData
from koopcast.data.tree import Tree
from koopcast.prediction.fitted_model import FittedModel
from koopcast.saving.shards import Fleet, OpenedShard
from koopcast.uncertainty.saturation import Saturation
from koopcast.weather.climate import Climate


def merged(fleet: Fleet, shards: list[OpenedShard], top: OpenedShard | None) -> tuple[FittedModel, LoadData]:
    """The model and its held readings. A tree is then reconciled as any other is, with all its nodes at once."""
    tree = None
    if top:
        top, tree = _without_bundles(top, {child: parent for one in shards for child, parent in one.parents.items()})
    models, loads, _ = zip(*shards, *([top] if top else []), strict=True)
    tasks = [model.task for model in models]

    def joined(name: str) -> tuple[Any, ...]:
        return tuple(chain.from_iterable(getattr(task, name) for task in tasks))

    def by_series(name: str) -> dict[str, Any]:
        return {key: value for task in tasks for key, value in getattr(task, name).items()}

    task = replace(
        tasks[0],
        **{name: joined(name) for name in ("series", "places", "signed")},
        **{name: by_series(name) for name in ("stations", "coordinates")},
        fitted_until=max(task.fitted_until for task in tasks),
        tree=tree,
    )
    held = _stacked(loads)
    held = replace(held.take(held.positions(list(dict.fromkeys([*task.series, *held.series])))), tree=tree)
    if fleet.total_limits is not None:
        held = replace(held, limits=(held.limits or {}) | {fleet.total_name: fleet.total_limits})
    fitted = FittedModel(
        fleet.config,
        task,
        [chunk for model in models for chunk in model.chunks],
        {name: why for model in models for name, why in model.left_out.items()},
        _climate([model.climate for model in models]),
        saturation=_saturation([model.saturation for model in models]),
    )
    if tree:
        of_the_fit = held.take(range(len(task.series)))
        fitted = replace(fitted, reconciler=Reconciler.of(fitted.held_out_forecasts(of_the_fit, with_rests=True)))
    return fitted, held


def _without_bundles(top: OpenedShard, parents_of_leaves: dict[str, str]) -> tuple[OpenedShard, Tree]:
    """The top model with only its parents and rests, and the whole tree. Its other series stood for sums of leaves."""
    fitted, held, _ = top
    tree = fitted.task.tree
    assert tree is not None
    kept = {*tree.children, *tree.rests}
    fitted, above = of_series(fitted, kept), {name: parent for name, parent in tree.parents.items() if name in kept}
    shard = OpenedShard(fitted, held.take(held.positions(fitted.task.series)), {})
    return shard, replace(tree, parents=parents_of_leaves | above)


def of_series(fitted: FittedModel, kept: set[str]) -> FittedModel:
    """The model of only these series. Each chunk must have all its series among them, or none."""
    task, climate, saturation = fitted.task, fitted.climate, fitted.saturation
    rows = np.flatnonzero([name in kept for name in task.series])

    def of_kept(values: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if name in kept}

    return replace(
        fitted,
        task=replace(
            task,
            series=tuple(task.series[row] for row in rows),
            places=tuple(task.places[row] for row in rows),
            signed=tuple(name for name in task.signed if name in kept),
            stations=of_kept(task.stations),
            coordinates=of_kept(task.coordinates),
        ),
        chunks=[chunk for chunk in fitted.chunks if kept.issuperset(chunk.series)],
        left_out=of_kept(fitted.left_out),
        climate=climate and replace(climate, sites=climate.sites[rows]),
        saturation=saturation and Saturation(*(values[rows] for values in vars(saturation).values())),
    )


def _stacked(loads: tuple[LoadData, ...]) -> LoadData:
    start, stop = min(load.start for load in loads), max(load.instant(load.steps.size) for load in loads)
    aligned = [load.rows(load.row(start), load.row(stop)) for load in loads]
    covariates = aligned[0].covariates
    if not all(len(one.covariates) == 1 and np.array_equal(one.covariates, covariates, True) for one in aligned):
        shape = covariates.shape[1:]
        covariates = np.concatenate([np.broadcast_to(one.covariates, (len(one.series), *shape)) for one in aligned])
    weathers = [load.weather for load in loads if load.weather]
    records = {key: record for weather in weathers for key, record in weather.records.items()}

    def rows_of(key: str) -> tuple[Any, ...] | None:
        tables = [load.side_tables[key] for load in loads if load.side_tables[key] is not None]
        # A row for all the series is in every shard.
        shared = [row for row in tables[0] if row.series is None] if tables else []
        return (*shared, *(row for table in tables for row in table if row.series is not None)) if tables else None

    limits = [load.limits for load in loads if load.limits is not None]
    return replace(
        aligned[0],
        series=tuple(name for load in loads for name in load.series),
        places=tuple(place for load in loads for place in load.places),
        values=np.concatenate([load.values for load in aligned]),
        covariates=covariates,
        weather=replace(weathers[0], records=records) if weathers else None,
        register_ends={name: ends for load in loads for name, ends in load.register_ends.items()},
        events=rows_of("events"),
        adjustments=rows_of("adjustments"),
        limits=reduce(dict.__or__, limits) if limits else None,
    )


def _climate(climates: list[Climate | None]) -> Climate | None:
    """None unless every shard has one."""
    if len(known := [climate for climate in climates if climate]) < len(climates):
        return None
    firsts = np.cumsum([0, *(len(climate.weights) for climate in known)])
    sites = [climate.sites + first for climate, first in zip(known, firsts, strict=False)]
    return Climate(np.concatenate([climate.weights for climate in known]), np.concatenate(sites))


def _saturation(saturations: list[Saturation | None]) -> Saturation | None:
    """None unless every shard has one."""
    if len(known := [vars(saturation).values() for saturation in saturations if saturation]) < len(saturations):
        return None
    return Saturation(*map(np.concatenate, zip(*known, strict=True)))
