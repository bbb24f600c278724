"""Which columns hold the load."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.errors import KoopcastError, listing
from koopcast.reading import cells, headers
from koopcast.reading.columns import channels
from koopcast.reading.columns.numbers import holds_numbers, numbers
from koopcast.reading.columns.stated_units import column_unit, usual_text
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.parse_column import plain_numbers

_ROWS_SAMPLED = 2000
_FEWEST_ROWS = 12  # over fewer rows than this, a real load may be constant
_EXTRA_WORDS_IN_A_NAME = 2  # a header that is longer than the others by more than this is a remark
_MOST_CHANGES = 2  # a serial number may change this often, when the meter is replaced


def find_targets(
    table: Table,
    free: list[str],
    ids: np.ndarray | None,
    unit_of: dict[str, str],
    settings: ReadSettings,
    findings: Findings,
) -> list[str]:
    """The headers of the load, among the `free` columns that have no role yet.

    `ids` gives each row's series in a long table. `unit_of` gives, by header, the column that holds its units.
    """
    if table.load_column in free:
        return [table.load_column]
    is_long_table, numeric = ids is not None, [name for name in free if holds_numbers(table.cells[name])]
    possible = [
        name
        for name in numeric
        if name in settings.usual_series
        or not (headers.says_something_else(name) or _is_id(name, table.cells[name], is_long_table))
    ]
    accounted_for = (
        _empty(table, possible, is_long_table, settings, findings) if settings.inferences.screen_columns else set()
    )
    possible = [name for name in possible if name not in accounted_for]
    if settings.inferences.tell_channels_apart:
        stated = [
            usual_text(table.cells[unit_of[name]]) if name in unit_of else _stated_unit(table, name, len(possible))
            for name in possible
        ]
        kept = channels.without_others(possible, settings, findings, stated)
        kept = _varying(table, kept, ids, settings, findings) if len(kept) > 1 else kept
        accounted_for, possible = accounted_for | (set(possible) - set(kept)), kept
    named = [name for name in possible if headers.says_load(name)]
    others = [name for name in possible if not headers.says_load(name)]
    are_tariffs = (
        settings.inferences.tell_channels_apart
        and len(possible) <= channels.MOST_CHANNELS
        and all(map(headers.says_tariff, possible))
    )
    usual = [] if is_long_table else [name for name in possible if name in settings.usual_series]
    # Headers such as 'Net load' and 'Gross load', or a load beside other numbers, are not taken for a panel.
    is_ambiguous = is_long_table or (named and (others or any(map(headers.says_which_measure, named))))
    if len(possible) == 1:
        targets = possible
    elif len(named) == 1 and headers.says_only_load(named[0]) and usual in ([], named):
        targets = named
    elif possible and (are_tariffs or not is_ambiguous):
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


def _empty(table: Table, names: list[str], is_long_table: bool, settings: ReadSettings, findings: Findings) -> set[str]:
    """The columns with no readings, except those that may be a panel's silent series."""
    first_cells = dict(zip(names, table.cells[names].head(1).to_numpy(dtype=object).ravel(), strict=True))
    blank = [name for name, cell in first_cells.items() if pd.isna(cell) or cells.is_missing(str(cell))]
    blank = [name for name in blank if not cells.sample(table.cells[name])]
    filled = set(names) - set(blank)
    families = set(map(channels.family, filled))
    known = {*settings.usual_series, *settings.usual_channels}
    empty = [name for name in blank if not (name in known or channels.family(name) in families)]
    if len(filled) > 1 and not (is_long_table or settings.usual_series):
        most_words = max(len(name.split()) for name in filled) + _EXTRA_WORDS_IN_A_NAME
        empty = [name for name in empty if len(name.split()) > most_words or headers.says_remark(name)]
    if not (empty and filled):
        return set()
    loads = list(filter(headers.says_electricity, empty))
    if loads and not any(map(headers.says_electricity, filled)):
        raise KoopcastError(
            f"The load column holds no readings: {listing(loads)} in {table.name} is empty. If another column is the "
            "load, name it in data.target."
        )
    channels.note_left_out(empty, "empty", findings)
    findings.has_empty_load |= bool(loads)
    return set(empty)


def _stated_unit(table: Table, name: str, column_count: int) -> str:
    """The column's unit as the file format, the header or the cells state it; "" if none of them does.

    `column_count` is how many columns may hold load. If there are many, cells such as '5 kWh' are not searched.
    """
    return table.units.get(name) or column_unit(table, name, column_count <= channels.MOST_CHANNELS) or ""


def _is_id(name: str, column: pd.Series, is_long_table: bool) -> bool:
    """Whether the column holds ids. The values must agree with the header, since NO is also Norway and ID Idaho."""
    if not headers.says_identifier(name):
        return False
    values = pd.Series(plain_numbers(column)).dropna()
    is_sorted = values.is_monotonic_increasing or values.is_monotonic_decreasing
    return is_long_table or name.startswith("Unnamed") or is_sorted


def _varying(
    table: Table, names: list[str], ids: np.ndarray | None, settings: ReadSettings, findings: Findings
) -> list[str]:
    """Drops the columns that are constant or that count the rows.

    A column stays if others have names like it, since it may be an idle meter in a fleet.
    """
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
    kept = {name for name in names if name not in fixed and settings.usual_channels.get(name) != channels.LEFT_OUT}
    if not kept:
        return names
    if fixed and len(kept) > 1 and ids is None and not any(map(headers.says_tariff, kept)):
        # In a panel a real load may be flat, so keep a constant column that is no larger than the other loads.
        largest = np.nan_to_num(np.abs(_sample(table, [name for name in names if name in kept][:50], settings))).max()
        kept |= {name for name, size in fixed.items() if size <= largest and not headers.says_setting(name)}
    kept |= {name for name, size in fixed.items() if not size and headers.says_tariff(name)}
    if dropped := [name for name in names if name not in kept]:
        channels.note_left_out(dropped, "not varying like a load", findings)
        findings.channels |= dict.fromkeys(dropped, channels.LEFT_OUT)
    return [name for name in names if name in kept]


def _fixed_size(table: Table, name: str, ids: np.ndarray | None, settings: ReadSettings) -> float | None:
    """None if the column varies like a load.

    Otherwise its absolute value if it is constant, or infinity if it is a serial number or a row counter.
    """
    # Try a sample of the rows first, which is enough to show that most columns vary.
    for stride in (max(len(table.cells) // _ROWS_SAMPLED, 1), 1):
        values = _sample(table, [name], settings, stride)[:, 0]
        known = ~np.isnan(values)
        row_ids = np.zeros(known.sum(), dtype=np.int64) if ids is None else ids[::stride][known]
        order, values = np.argsort(row_ids, kind="stable"), values[known]
        changes = np.diff(values[order])[np.diff(row_ids[order]) == 0]
        if len(changes) >= _FEWEST_ROWS and changes.any():
            is_serial = np.count_nonzero(changes) <= _MOST_CHANGES and not (values % 1).any() and values.min() >= 1000
            is_row_counter = ids is None and (np.abs(changes) == stride).all() and not np.ptp(changes)
            if not (is_serial or is_row_counter):
                return None
    if len(values) and len(changes) < _FEWEST_ROWS:
        return None
    return np.inf if changes.any() else float(np.abs(values).max(initial=0))


def _sample(table: Table, names: list[str], settings: ReadSettings, stride: int | None = None) -> np.ndarray:
    """[row, column]: the numbers in every `stride`-th row."""
    rows = table.cells[names].iloc[:: stride or max(len(table.cells) // _ROWS_SAMPLED, 1)]
    try:
        return numbers(replace(table, cells=rows), names, settings, Findings())
    except KoopcastError:  # raised again if the columns are really read; for now, give each text a number
        return np.column_stack([pd.factorize(rows[name])[0] ** 2 for name in names]).astype(float)
