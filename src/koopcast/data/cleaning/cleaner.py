"""Applies the configured rules, and records every change."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from koopcast.data.base_load import base_values
from koopcast.data.cleaning import faults, paper
from koopcast.data.events import EXCLUDE
from koopcast.data.load_data import LoadData
from koopcast.runtime.engines import in_threads

# A function from the load to an array [series, time]: either the new values, or a mask of the faulty readings.
Rule = Callable[[LoadData], np.ndarray]

_CELLS_AT_ONCE = 400_000  # a larger load is cleaned in groups of series, in threads
_EXCLUDED = "excluded"  # the rule for the user's `exclude` events, which always runs first
_FAULT_FINDERS: dict[str, Rule] = {
    "absurd": faults.absurd,
    "dropout": faults.dropout,
    "stuck": faults.stuck,
    "doubled_hour": faults.doubled_hour,
    "spike": faults.spike,
}


class Cleaner:
    """Runs the named `rules` in order. `same_days` and the two thresholds are settings of the rules in `paper.py`.

    With `keeps_recurring_peaks`, peaks that recur at about one size and time of day are not faults. With
    `keeps_on_off_runs`, nor are the ordinary runs and rests of an on/off load. That setting also counts how often a
    series drops out or sticks from its first reading on, and not over the whole padded history.
    """

    def __init__(
        self,
        rules: list[str],
        same_days: int,
        horizontal_threshold: float,
        vertical_threshold: float,
        keeps_recurring_peaks: bool = True,
        keeps_on_off_runs: bool = True,
    ):
        finders = _FAULT_FINDERS | {
            "dropout": partial(faults.dropout, over_known_days=keeps_on_off_runs),
            "stuck": partial(faults.stuck, over_known_days=keeps_on_off_runs),
        }
        if keeps_on_off_runs:
            finders |= {name: _except(finders[name], faults.ordinary_runs) for name in ("absurd", "stuck", "spike")}
            finders["dropout"] = _except(finders["dropout"], faults.ordinary_rests)
        if keeps_recurring_peaks:
            finders |= {name: _except(finders[name], faults.recurring_peaks) for name in ("absurd", "spike")}
        known: dict[str, Rule] = {name: _setting_aside(find) for name, find in finders.items()} | {
            "drop": lambda load: paper.drop(load.values),
            "interpolate": lambda load: paper.interpolate(load.values),
            "same_day": lambda load: paper.same_day(load.values, load.day, same_days),
            "horizontal": lambda load: paper.horizontal(load.values, horizontal_threshold),
            "vertical": lambda load: paper.vertical(load.values, load.day, vertical_threshold),
        }
        self.rules = {_EXCLUDED: _setting_aside(lambda load: load.during(EXCLUDE))}
        self.rules |= {name: known[name] for name in rules}

    def __call__(self, load: LoadData) -> tuple[LoadData, pd.DataFrame]:
        """The cleaned load, and a row for each changed value: `series, timestamp, old, new, reason`."""
        count = len(load.series)
        group_size = max(_CELLS_AT_ONCE // load.values.shape[1], 1)
        if count <= group_size:
            return self._cleaned(load)
        groups = [range(first, min(first + group_size, count)) for first in range(0, count, group_size)]
        pieces = in_threads(lambda group: self._cleaned(load.take(group)), groups)
        values = np.concatenate([cleaned.values for cleaned, _ in pieces])
        return replace(load, values=values), merged(changes for _, changes in pieces)

    def _cleaned(self, load: LoadData) -> tuple[LoadData, pd.DataFrame]:
        # The rules judge the base load, so that a known change is not taken for a fault.
        effects = load.effects_of_adjustments()
        cleaned = load if effects is None else replace(load, values=base_values(load.values, effects))
        reasons = np.zeros(load.values.shape, dtype=np.uint16)  # bit n is set where rule n changed the value
        for bit, rule in enumerate(self.rules.values()):
            if (values := rule(cleaned)) is cleaned.values:
                continue
            reasons[(values != cleaned.values) & ~(np.isnan(values) & np.isnan(cleaned.values))] |= 1 << bit
            cleaned = replace(cleaned, values=values)
        if effects is not None:
            cleaned = replace(load, values=np.where(reasons, cleaned.values * effects.scale + effects.add, load.values))
        rows, columns = np.nonzero(reasons)
        named = {
            bits: "+".join(name for bit, name in enumerate(self.rules) if bits >> bit & 1)
            for bits in np.unique(reasons[rows, columns]).tolist()
        }
        changes = {
            "series": np.array(load.series, dtype=object)[rows],
            "timestamp": load.timestamps[columns],
            "old": load.values[rows, columns],
            "new": cleaned.values[rows, columns],
            "reason": np.array([named[bits] for bits in reasons[rows, columns].tolist()], dtype=object),
        }
        return cleaned, pd.DataFrame(changes)


def for_scoring(settings: dict[str, Any]) -> Cleaner:
    """A cleaner with only the rules that set faults aside, so that no forecast is scored against a made-up value."""
    return Cleaner(**settings | {"rules": [name for name in settings["rules"] if name in _FAULT_FINDERS]})


def as_measured(cleaned: LoadData, changes: pd.DataFrame) -> LoadData:
    """What `for_scoring` would give, from load that is already cleaned: the readings, with the faults as gaps."""
    if changes.empty:
        return cleaned
    is_fault = [not {_EXCLUDED, *_FAULT_FINDERS}.isdisjoint(reason.split("+")) for reason in changes["reason"]]
    columns = ((changes["timestamp"] - cleaned.start) // cleaned.step).to_numpy()
    values = cleaned.values.copy()
    values[cleaned.positions(changes["series"]), columns] = np.where(is_fault, np.nan, changes["old"])
    return replace(cleaned, values=values)


def merged(changes: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The tables of changes as one, with each reading once, though a fit and several forecasts may have changed it."""
    tables = list(changes)
    table = pd.concat([table for table in tables if len(table)] or tables[:1])
    return table.drop_duplicates(["series", "timestamp"]).sort_values(["series", "timestamp"], ignore_index=True)


def summary(changes: pd.DataFrame) -> str:
    if changes.empty:
        return "Cleaning changed no readings."
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in changes["reason"].value_counts().items())
    return f"Cleaning changed {len(changes):,} reading(s): {reasons}. They are listed in cleaning.csv."


def as_text(changes: pd.DataFrame, load: LoadData) -> pd.DataFrame:
    """The changes, with each timestamp as ISO text on its series' local clock."""
    stamps, places = np.empty(len(changes), dtype=object), dict(zip(load.series, load.places, strict=True))
    for series, rows in changes.groupby("series").indices.items():
        stamps[rows] = places[series].iso(pd.DatetimeIndex(changes["timestamp"].iloc[rows]))
    return changes.assign(timestamp=stamps)


def _except(find: Rule, spared: Callable[[LoadData, np.ndarray], np.ndarray]) -> Rule:
    """A finder of the faults that `find` finds, except those that `spared` explains."""

    def find_unspared(load: LoadData) -> np.ndarray:
        found = find(load)
        return found & ~spared(load, found) if found.any() else found

    return find_unspared


def _setting_aside(find: Rule) -> Rule:
    """A rule that puts NaN in place of the faults that `find` finds."""
    return lambda load: np.where(found, np.nan, load.values) if (found := find(load)).any() else load.values
