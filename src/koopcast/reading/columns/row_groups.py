"""Groups of rows that are not one load, though no id column says so: gas, other meters, and stacked tables."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from koopcast.errors import listing
from koopcast.reading import cells, headers
from koopcast.reading.columns.channels import MOST_CHANNELS, NOT_ELECTRIC, note_left_out
from koopcast.reading.columns.find_series import may_be_id
from koopcast.reading.columns.numbers import holds_numbers, numbers
from koopcast.reading.formats.unreadable import stacked_error
from koopcast.reading.table import Findings, ReadSettings
from koopcast.reading.time.combine_columns import TimedTable
from koopcast.reading.time.parse_column import distinct

_MOST_TEXT_COLUMNS = 60
# A replaced meter goes on with the same load. Each side of the change is judged on up to this many days.
_DAYS_COMPARED = np.timedelta64(14, "D")
_MOST_LEVEL_CHANGE = 1.5  # a factor; the weather can change a home's load by nearly this much
_MOST_SHAPE_CHANGE = 0.35  # the mean difference of the two average days, each as a share of its own mean


def without_other_commodities(
    timed: TimedTable, free: list[str], settings: ReadSettings, findings: Findings
) -> TimedTable:
    """Drops the rows that a column labels as gas, water or heat, if it labels other rows as electricity."""
    table = timed.table
    for name in free if len(free) <= _MOST_TEXT_COLUMNS else ():
        if holds_numbers(table.cells[name]) or table.cells[name].iloc[:1000].nunique() > MOST_CHANNELS:
            continue
        labels, codes = distinct(cells.as_text(table.cells[name]))
        plain = [label for label in labels[:MOST_CHANNELS] if headers.says_commodity_alone(label)]
        others = [label for label in plain if not headers.says_import(label) and label not in settings.usual_series]
        if others and len(labels) <= MOST_CHANNELS and any(map(headers.says_import, labels)):
            note_left_out(others, NOT_ELECTRIC, findings)
            is_kept = ~np.isin(labels, others)[codes]
            return replace(timed, table=replace(table, cells=table.cells[is_kept]), stamps=timed.stamps.rows(is_kept))
    return timed


def successive_meters(
    timed: TimedTable, free: list[str], targets: list[str], settings: ReadSettings, findings: Findings
) -> str | None:
    """The id column of different meters that follow one another in time. None if there is only one load."""
    table, wall = timed.table, timed.stamps.wall
    for name in free if len(targets) == 1 else ():
        if name in targets or not (headers.says_identifier(name) or headers.says_meter(name)):
            continue
        ids, labels = pd.factorize(table.cells[name])
        order = np.argsort(wall, kind="stable")
        changes = np.flatnonzero(np.diff(ids[order])) + 1
        if not (0 < len(changes) == len(labels) - 1 < len(wall) / 10 and may_be_id(table, name)):
            continue
        load = pd.Series(numbers(table, targets, settings, Findings())[order, 0], wall[order])
        edges = [0, *changes, len(load)]
        spans = [load.iloc[first:stop].dropna() for first, stop in pairwise(edges)]
        if not all(map(_is_one_load, spans, spans[1:])):
            findings.note_inference()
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
    """Whether the average day keeps its level and its shape. Too few readings cannot show a difference."""
    if min(len(before), len(after)) < 2:
        return True
    sides = before[before.index[-1] - _DAYS_COMPARED :], after[: after.index[0] + _DAYS_COMPARED]
    if all(side.is_monotonic_increasing for side in sides):  # registers
        sides = sides[0].diff(), sides[1].diff()
    days = pd.concat([side.groupby(side.index.hour).mean() for side in sides], axis=1).dropna()
    levels = days.abs().mean()
    if len(days) < 12 or not levels.any():
        return True
    if levels.max() > _MOST_LEVEL_CHANGE * levels.min():
        return False
    return bool(np.abs(np.diff((days / levels).to_numpy())).mean() <= _MOST_SHAPE_CHANGE)
