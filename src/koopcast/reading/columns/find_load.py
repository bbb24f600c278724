"""Which columns hold the load."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.errors import KoopcastError, listing
from koopcast.reading import headers
from koopcast.reading.columns import channels
from koopcast.reading.columns.numbers import holds_numbers, numbers
from koopcast.reading.columns.stated_units import column_unit, usual_text
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.parse_column import plain_numbers

_ROWS_SAMPLED = 2000
_FEWEST_ROWS = 12  # with fewer, any load may be constant
_MOST_CHANGES = 2  # of a number such as a meter's, which changes when the meter does


def find_targets(
    table: Table,
    free: list[str],
    ids: np.ndarray | None,
    unit_of: dict[str, str],
    settings: ReadSettings,
    findings: Findings,
) -> list[str]:
    """`ids` are the rows' series in a long table, and `unit_of` gives the column that has each one's unit."""
    if table.load_column in free:
        return [table.load_column]
    long, numeric = ids is not None, [name for name in free if holds_numbers(table.cells[name])]
    possible = [
        name
        for name in numeric
        if name in settings.usual_series
        or not (headers.says_something_else(name) or _is_id(name, table.cells[name], long))
    ]
    accounted_for = set[str]()
    if settings.inferences.tell_channels_apart:
        stated = [
            usual_text(table.cells[unit_of[name]]) if name in unit_of else _own_unit(table, name, len(possible))
            for name in possible
        ]
        kept = channels.without_others(possible, settings, findings, stated)
        kept = _varying(table, kept, ids, settings, findings) if len(kept) > 1 else kept
        accounted_for, possible = set(possible) - set(kept), kept
    named = [name for name in possible if headers.says_load(name)]
    others = [name for name in possible if not headers.says_load(name)]
    are_tariffs = (
        settings.inferences.tell_channels_apart
        and len(possible) <= channels.MOST_CHANNELS
        and all(map(headers.says_tariff, possible))
    )
    usual = [] if long else [name for name in possible if name in settings.usual_series]
    if len(possible) == 1:
        targets = possible
    elif len(named) == 1 and headers.says_only_load(named[0]) and (named[0] in usual or not usual):
        targets = named
    elif possible and (
        are_tariffs or not (long or (named and (others or any(map(headers.says_which_measure, named)))))
    ):
        targets = possible
    elif usual:
        targets = usual
    elif possible:
        raise KoopcastError(
            f"The load in {table.name} could be any of {listing(named + others, 20)}. "
            "Name it in data.target, or several as data.target=[a,b]."
        )
    elif numeric:
        raise KoopcastError(
            f"No column of {table.name} is electric load, by its header or its unit. If one of {listing(numeric, 20)} "
            "is, name it in data.target."
        )
    else:
        raise KoopcastError(f"{table.name} has no column of numbers. Its columns are {listing(table.cells, 20)}.")
    accounted_for |= {*targets, *unit_of.values()}
    if unused := [name for name in free if name not in accounted_for]:
        findings.note(f"Not used: {listing(unused, 6)}. Set data.target or data.covariates to use one.")
    return targets


def _own_unit(table: Table, name: str, among: int) -> str:
    return table.units.get(name) or column_unit(table, name, among <= channels.MOST_CHANNELS) or ""


def _is_id(name: str, column: pd.Series, long: bool) -> bool:
    """The content must agree with the header, since NO is also Norway and ID is Idaho."""
    if not headers.says_identifier(name):
        return False
    values = pd.Series(plain_numbers(column)).dropna()
    return long or name.startswith("Unnamed") or values.is_monotonic_increasing or values.is_monotonic_decreasing


def _varying(
    table: Table, names: list[str], ids: np.ndarray | None, settings: ReadSettings, findings: Findings
) -> list[str]:
    """Without the columns that are constant, or that count the rows. A fleet keeps its idle meters."""
    families = Counter(map(channels.family, names))
    doubted = [
        name
        for name in names
        if families[channels.family(name)] == 1
        and name not in settings.usual_series
        and not settings.usual_channels.get(name)
    ]
    if len(doubted) > 5 * channels.MOST_CHANNELS:
        doubted = [name for name in doubted if table.cells[name].iloc[:50].nunique() <= 1]
    fixed = {name: size for name in doubted if (size := _fixed_size(table, name, ids, settings)) is not None}
    wanted = {name for name in names if name not in fixed and settings.usual_channels.get(name) != channels.LEFT_OUT}
    if not wanted:
        return names
    if fixed and len(wanted) > 1 and ids is None and not any(map(headers.says_tariff, wanted)):
        # A panel may have a load that is flat.
        largest = np.nan_to_num(np.abs(_sample(table, [name for name in names if name in wanted][:50], settings))).max()
        wanted |= {name for name, size in fixed.items() if size <= largest and not headers.says_setting(name)}
    wanted |= {name for name, size in fixed.items() if not size and headers.says_tariff(name)}
    if dropped := [name for name in names if name not in wanted]:
        channels.note_left_out(dropped, "not varying like a load", findings)
        findings.channels |= dict.fromkeys(dropped, channels.LEFT_OUT)
    return [name for name in names if name in wanted]


def _fixed_size(table: Table, name: str, ids: np.ndarray | None, settings: ReadSettings) -> float | None:
    """Its value, if it is constant; infinity for a number that names or counts; None if it varies like a load."""
    # A sample of the rows clears most columns.
    for stride in (max(len(table.cells) // _ROWS_SAMPLED, 1), 1):
        values = _sample(table, [name], settings, stride)[:, 0]
        known = ~np.isnan(values)
        owners = np.zeros(known.sum(), dtype=np.int64) if ids is None else ids[::stride][known]
        order, values = np.argsort(owners, kind="stable"), values[known]
        changes = np.diff(values[order])[np.diff(owners[order]) == 0]
        if len(changes) >= _FEWEST_ROWS and changes.any():
            is_name = np.count_nonzero(changes) <= _MOST_CHANGES and not (values % 1).any() and values.min() >= 1000
            if not (is_name or (ids is None and (np.abs(changes) == stride).all() and not np.ptp(changes))):
                return None
    if len(values) and len(changes) < _FEWEST_ROWS:
        return None
    return np.inf if changes.any() else float(np.abs(values).max(initial=0))


def _sample(table: Table, names: list[str], settings: ReadSettings, stride: int | None = None) -> np.ndarray:
    rows = table.cells[names].iloc[:: stride or max(len(table.cells) // _ROWS_SAMPLED, 1)]
    try:
        return numbers(replace(table, cells=rows), names, settings, Findings())
    except KoopcastError:  # it is raised again if they are read; until then, each text stands for a number
        return np.column_stack([pd.factorize(rows[name])[0] ** 2 for name in names]).astype(float)
