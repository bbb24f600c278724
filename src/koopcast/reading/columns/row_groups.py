"""Groups of rows that are not one load, though no id column says so: gas, other meters, and stacked tables."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from koopcast.data.names import words
from koopcast.errors import listing
from koopcast.reading import cells, headers
from koopcast.reading.columns.channels import MOST_CHANNELS, note_left_out
from koopcast.reading.columns.find_series import may_be_id
from koopcast.reading.columns.numbers import holds_numbers, numbers
from koopcast.reading.formats.unreadable import stacked_error
from koopcast.reading.table import Findings, ReadSettings
from koopcast.reading.time.combine_columns import TimedTable
from koopcast.reading.time.parse_column import distinct

_MOST_COLUMNS = 60
_SAYS_ACTUAL = re.compile(r"\b(actual|real|realised|measured|observed)\b")
# A replaced meter goes on with the same load. Each side of the change is judged on up to this many days.
_DAYS_COMPARED = np.timedelta64(14, "D")
# Shorter spans differ a lot by chance, so only a very large change of level tells two loads apart in them.
_SHORTEST_SPAN = np.timedelta64(5, "D")
_MOST_FALLS = 0.05  # the share of a register's steps that may be falls
_MOST_LEVEL_CHANGE = 1.5  # a factor; the weather can change a home's load by nearly this much
_MOST_SHAPE_CHANGE = 0.35  # the mean difference of the two average days, each as a share of its own mean


def without_other_quantities(
    timed: TimedTable, free: list[str], settings: ReadSettings, findings: Findings
) -> TimedTable:
    """Drops the rows that a column labels as gas, a forecast or the like, if it labels other rows as the load."""
    table = timed.table
    texts = [name for name in free if not holds_numbers(table.cells[name])] if len(free) <= _MOST_COLUMNS else []
    # If the readings' own header says electricity, a label such as "Gas" only describes the customer.
    readings = [name for name in {*free, *settings.targets} if name not in texts]
    may_be_gas = not any(headers.says_import(name) and not headers.says_only_load(name) for name in readings)
    for name in (name for name in texts if table.cells[name].iloc[:1000].nunique() <= MOST_CHANNELS):
        labels, codes = distinct(cells.as_text(table.cells[name]))
        if len(labels) > MOST_CHANNELS:
            continue
        others = _commodities(labels) if may_be_gas and not headers.says_other_commodity(name) else []
        if not (others or name == settings.series or headers.names_series(name)):
            others = _other_figures(labels)
        if others := [label for label in others if label not in settings.usual_series]:
            note_left_out(others, "not the electric load", findings)
            is_kept = ~np.isin(labels, others)[codes]
            return replace(timed, table=replace(table, cells=table.cells[is_kept]), stamps=timed.stamps.rows(is_kept))
    return timed


def _commodities(labels: list[str]) -> list[str]:
    others = [label for label in labels if headers.says_commodity_alone(label) and not headers.says_import(label)]
    return others if any(map(headers.says_import, labels)) else []


def _other_figures(labels: list[str]) -> list[str]:
    """An operator's figures beside the actual load, such as its forecast and the generation."""
    others = list(filter(headers.says_something_else, labels))
    rest = [label for label in labels if label not in others]
    return others if any(headers.says_only_load(label) or _SAYS_ACTUAL.search(words(label)) for label in rest) else []


def successive_meters(
    timed: TimedTable, free: list[str], targets: list[str], settings: ReadSettings, findings: Findings
) -> str | None:
    """The id column of different meters that follow one another in time. None if there is only one load."""
    table, wall = timed.table, timed.stamps.wall
    for name in free if len(targets) == 1 else ():
        if name in targets or not (headers.says_identifier(name) or headers.says_meter(name)):
            continue
        ids, labels = pd.factorize(table.cells[name])
        if "" in map(str.strip, map(str, labels)):
            continue
        order = np.argsort(wall, kind="stable")
        changes = np.flatnonzero(np.diff(ids[order])) + 1
        if not (0 < len(changes) == len(labels) - 1 < len(wall) / 10 and may_be_id(table, name)):
            continue
        load = pd.Series(numbers(table, targets, settings, Findings())[order, 0], wall[order])
        edges = [0, *changes, len(load)]
        spans = [load.iloc[first:stop].dropna() for first, stop in pairwise(edges)]
        if not all(map(_is_one_load, spans, spans[1:])):
            return name
        findings.note(
            f"{listing(map(str, labels), 4)} in {name!r} follow one another with a like load, so they are taken for "
            "one load whose meter was replaced. To keep them apart, name that column in data.series."
        )
    return None


def check_not_stacked(timed: TimedTable, ids: np.ndarray, values: np.ndarray) -> None:
    """Refuses blocks of rows, with titles or headers between them, that give different values for the same times."""
    if not timed.table.breaks:
        return
    lines = timed.table.cells.index.to_numpy()
    blocks, known = np.searchsorted(timed.table.breaks, lines), ~np.isnan(values).all(axis=1)
    rows = pd.DataFrame({"block": blocks, "id": ids, "wall": timed.stamps.wall, "sum": np.nansum(values, axis=1)})[
        known
    ]
    rows = rows.drop_duplicates(["block", "id", "wall"])
    clashes = rows.duplicated(["id", "wall"]) & ~rows.duplicated(["id", "wall", "sum"])
    if (clashes.groupby(rows["block"]).mean() > 0.5).any():
        raise stacked_error(timed.table.name, [timed.table.breaks[block - 1] for block in np.unique(blocks)[1:]])


def _is_one_load(before: pd.Series, after: pd.Series) -> bool:
    """Whether the average day keeps its level and its shape, as far as the readings can show."""
    if min(len(before), len(after)) < 2:
        return True
    sides = [before[before.index[-1] - _DAYS_COMPARED :], after[: after.index[0] + _DAYS_COMPARED]]
    if all((side.diff() < 0).mean() < _MOST_FALLS for side in sides):  # registers
        sides = [side.diff().clip(0, 10 * side.diff().quantile(0.9)) for side in sides]
    by_hour = [side.groupby(side.index.hour) for side in sides]
    days = pd.concat([hours.mean() for hours in by_hour], axis=1).dropna()
    levels = days.abs().mean().to_numpy()
    if len(days) < 12 or not levels.all():
        return len(days) < 12 or not levels.any()
    if min(side.index[-1] - side.index[0] for side in sides) < _SHORTEST_SPAN:
        return bool(levels.max() <= _MOST_LEVEL_CHANGE**3 * levels.min())
    noise = np.hypot(*(hours.sem().mean() / level for hours, level in zip(by_hour, levels, strict=True)))
    shape_change = np.abs(np.diff((days / levels).to_numpy())).mean() - noise
    return bool(levels.max() <= _MOST_LEVEL_CHANGE * levels.min() and shape_change <= _MOST_SHAPE_CHANGE)
