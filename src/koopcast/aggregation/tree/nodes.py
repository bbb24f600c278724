"""Gives every node of a tree a row of the load, and works out the load of the nodes that are not measured.

A parent with no readings of its own is the sum of its children. A measured parent gets one more child, its "rest": the
parent's load less its children's, which holds the losses and any unmetered load.
"""

import itertools
import statistics
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from koopcast.data import limits
from koopcast.data.adjustments import parents_added_to
from koopcast.data.events import EXCLUDE, Event
from koopcast.data.history_length import SILENT_DAYS
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place
from koopcast.data.tree import Tree
from koopcast.errors import KoopcastError, listing, suggestion
from koopcast.operators.filters import repeat_through_gaps

_MOST_FILLED = 0.3  # of a parent's summed load may be filled in for its children's gaps; with more, the sum is a gap
_MOST_FILLED_FOR_A_REST = 0.02  # a rest is a small difference, which filling would swamp
_NO_REST = 5e-4  # a parent that is within this share of its children differs only by rounding, and needs no rest


def with_nodes(load: LoadData, stop: int | None = None) -> LoadData:
    """The load, with an empty row for each unmeasured parent and for each rest.

    Only the rows before `stop` decide which parents need a rest.
    """
    if (tree := load.tree) is None or tree.is_settled:
        return load
    _check_names(tree, load)
    has_readings = dict(zip(load.series, ~np.isnan(load.values[:, :stop]).all(axis=1), strict=True))
    summed = [name for name in tree.children if not has_readings.get(name)]
    taken = {*load.series, *summed}
    rests = {_rest_name(name, taken): name for name in tree.children if has_readings.get(name)}
    cells, fix = (len(taken) + len(rests)) * load.values.shape[1], "Leave out the nodes that need no forecast."
    limits.check_size("The tree in data.metadata", cells, limits.MOST_CELLS, "cells (nodes times steps)", fix)
    places = dict(zip(load.series, load.places, strict=True))
    for name in (name for name in summed if name not in places):
        usual, given = statistics.mode(places[child] for child in tree.children[name]), tree.places.get(name, Place())
        places[name] = Place(usual.timezone and (given.timezone or usual.timezone), given.country or usual.country)

    def with_rests(rests: dict[str, str]) -> LoadData:
        added = {name: places[rests.get(name, name)] for name in (*summed, *rests) if name not in has_readings}
        return replace(load.with_empty(added), tree=Tree(tree.parents | rests, summed, list(rests), is_settled=True))

    if rests:
        trial = with_rests(rests)
        values = np.abs(summed_up(trial.rows(0, stop or trial.known_steps)).values)
        of_rest, of_parent = (np.nan_to_num(values[trial.positions(list(names))]) for names in (rests, rests.values()))
        is_known = ~np.isnan(values[trial.positions(list(rests))])
        is_needed = of_rest.sum(axis=1) > _NO_REST * (of_parent * is_known).sum(axis=1)
        added_to = parents_added_to(load.adjustments, tree)
        rests = {
            rest: parent
            for (rest, parent), needed in zip(rests.items(), is_needed | ~is_known.any(axis=1), strict=True)
            if needed or parent in added_to
        }
    return with_inputs_of_nodes(with_rests(rests))


def with_inputs_of_nodes(load: LoadData) -> LoadData:
    """Gives an unmeasured parent its children's mean covariates and coordinates, and a rest its parent's."""
    tree = load.tree
    assert tree is not None

    def filled(array: np.ndarray) -> np.ndarray:
        array = array.copy()
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a step may have no known value
            for name in tree.summed:
                array[load.positions([name])] = np.nanmean(array[load.positions(tree.children[name])], axis=0)
        array[load.positions(tree.rests)] = array[load.positions(list(tree.rest_of))]
        return array

    return replace(
        load,
        covariates=load.covariates if len(load.covariates) == 1 else filled(load.covariates),
        events=load.events and _with_inherited_events(load.events, tree),
        coordinates=None if load.coordinates is None else filled(load.coordinates),
    )


def _with_inherited_events(events: tuple[Event, ...], tree: Tree) -> tuple[Event, ...]:
    """The events, with each parent's given to its descendants too.

    An exclusion on a measured parent is not handed down, since the fault may lie in that parent's meter.
    """
    found, unmeasured = dict.fromkeys(events), set(tree.summed)
    _check_inherited_count(events, tree, unmeasured)
    waiting = [event for event in found if event.series in tree.children]
    for event in waiting:  # the list grows as events are handed down
        if event.series in tree.children and (event.name != EXCLUDE or event.series in unmeasured):
            below = (Event(event.name, event.start, event.end, child) for child in tree.children[event.series])
            new = [one for one in below if one not in found]
            found |= dict.fromkeys(new)
            waiting += new
    return events if len(found) == len(events) else tuple(found)


def _check_inherited_count(events: tuple[Event, ...], tree: Tree, unmeasured: set[str]) -> None:
    """Refuses too many inherited events before they are made. A child's copy of an event counts only once."""
    below: dict[str | None, int] = {}
    for parent, children in tree.children.items():
        below[parent] = sum(1 + below.get(child, 0) for child in children)
    of_parents = {one for one in events if one.series in below and (one.name != EXCLUDE or one.series in unmeasured)}
    highest = (one for one in of_parents if one._replace(series=tree.parents.get(one.series or "")) not in of_parents)
    fix = "Leave out old events, or leave `series` empty for an event of all series."
    what = "events, once each parent's are given to its descendants"
    limits.check_size("data.events", sum(below[one.series] for one in highest), limits.MOST_EVENTS, what, fix)


class Sum(NamedTuple):
    """A sum of series. Each array is [time]."""

    filled: np.ndarray  # the load, with its gaps filled from earlier weeks
    made_up: np.ndarray  # the size of what was filled in
    size: np.ndarray

    def where_mostly_read(self, most_filled: float = _MOST_FILLED) -> np.ndarray:
        """The load, with NaN wherever a larger share of it was filled in."""
        return np.where(self.made_up <= most_filled * self.size, self.filled, np.nan)


def summed_up(load: LoadData, strictly: bool = False) -> LoadData:
    """Fills in the load of unmeasured parents and of rests, from their children's. Clean the load first.

    A child that has gone silent, or has only just begun, counts as zero throughout, as it will in the forecast. With
    `strictly`, which is for scoring, gaps are not filled: a child counts as zero only before its first reading and
    after its last.
    """
    if (tree := load.tree) is None:
        return load
    values, sums, unmeasured = load.values.copy(), dict[str, Sum](), set(tree.summed)
    rests = tree.rest_of
    is_silent = np.isnan(values[load.positions(list(tree.children)), -SILENT_DAYS * load.day :]).all(axis=1)
    by_children = unmeasured | set(itertools.compress(tree.children, is_silent))
    for parent, children in tree.children.items():
        measured = [name for name in children if name not in by_children and name != rests.get(parent)]
        parts = [
            sum_of(values[load.positions(measured)], load.day, strictly),
            *(sums[name] for name in children if name in by_children),
        ]
        total = sums[parent] = Sum(*np.sum(parts, axis=0))
        if parent in unmeasured:
            summed = total.where_mostly_read(0) if strictly else total.where_mostly_read()
            has_any = ~np.isnan(values[load.positions(children)]).all(axis=0)
            values[load.positions([parent])] = np.where(has_any, summed, np.nan)
        elif parent in rests:
            rest = values[load.positions([parent])[0]] - total.where_mostly_read(_MOST_FILLED_FOR_A_REST)
            values[load.positions([rests[parent]])] = rest
    return replace(load, values=values)


def without_rests(load: LoadData) -> LoadData:
    """The load with its rests blanked, for scoring. A rest is not measured, and is too small for a relative error."""
    if load.tree is None or not load.tree.rests:
        return load
    return replace(load, values=np.where(np.isin(load.series, load.tree.rests)[:, None], np.nan, load.values))


def sum_of(values: np.ndarray, day: int, strictly: bool) -> Sum:
    is_known = ~np.isnan(values)
    if is_known.all():
        return Sum(values.sum(axis=0), np.zeros(values.shape[1]), np.abs(values).sum(axis=0))
    if strictly:
        is_counted = np.maximum.accumulate(is_known, axis=1) & np.maximum.accumulate(is_known[:, ::-1], axis=1)[:, ::-1]
        is_counted |= is_known[:, -SILENT_DAYS * day :].any(axis=1, keepdims=True) & np.maximum.accumulate(
            is_known, axis=1
        )
    else:
        has_a_forecast = is_known[:, -SILENT_DAYS * day :].any(axis=1) & (is_known.sum(axis=1) >= day)
        is_counted = np.broadcast_to(has_a_forecast[:, None], values.shape)
    filled = repeat_through_gaps(torch.tensor(values), day).numpy() * is_counted
    # The missing load is measured by each child's mean size, since there is nothing to repeat before a first reading.
    usual = np.abs(np.nan_to_num(values)).sum(axis=1, keepdims=True) / is_known.sum(axis=1, keepdims=True).clip(min=1)
    made_up = (usual * (is_counted & ~is_known)).sum(axis=0)
    return Sum(filled.sum(axis=0), made_up, (usual * is_counted).sum(axis=0))


def _check_names(tree: Tree, load: LoadData) -> None:
    known = {*load.series, *tree.children}
    if unknown := [name for name in tree.parents if name not in known]:
        raise KoopcastError(
            f"data.metadata gives a parent to {listing(unknown, 5)}, which the data lacks."
            f"{suggestion(unknown[0], known)} Its parent would not add up without it, so mend or remove its row."
        )


def _rest_name(parent: str, taken: set[str]) -> str:
    name = f"{parent} (rest)"
    while name in taken:
        name += " (rest)"
    return name
