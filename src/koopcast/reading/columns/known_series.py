"""Finds the id columns of a later table by the names of a model's series.

An id column is usually found because stamps repeat. When only one series has reported, no stamp repeats.
"""

from collections.abc import Collection
from contextlib import suppress

import numpy as np

from koopcast.data.names import caseless
from koopcast.errors import KoopcastError
from koopcast.reading import cells, headers
from koopcast.reading.columns.channels import MOST_CHANNELS, family
from koopcast.reading.columns.find_series import find_series
from koopcast.reading.columns.numbers import holds_numbers
from koopcast.reading.headers import names_series
from koopcast.reading.table import ReadSettings, Table
from koopcast.reading.time.parse_column import distinct


def known_id_columns(table: Table, free: list[str], wall: np.ndarray, settings: ReadSettings) -> list[str]:
    """The meter's column, then any channel's. Empty if the model's names do not point to a column."""
    names = set(map(caseless, settings.usual_series))
    is_wide = not names.isdisjoint(map(caseless, table.cells))
    if not names or is_wide or any(map(names_series, free)):
        return []
    labels = {header: _labels(table, header) for header in free if _may_hold_ids(table, header)}
    meters = names | {name.partition("/")[0] for name in names}
    meter = _column_of_known_meters(table, labels, meters) or _column_of_a_new_meter(labels, meters)
    if meter is None:
        return []
    with suppress(KoopcastError):  # the choice of column may be ambiguous, but the model's names settle it below
        if meter in (found := find_series(table, free, wall, None)):
            return found
    channels = {name.partition("/")[2] for name in names if "/" in name} | set(map(caseless, settings.usual_channels))
    for header, column_labels in labels.items():
        is_channel = not channels.isdisjoint(column_labels) or any(map(headers.says_export, column_labels))
        if header != meter and is_channel and len(column_labels) <= MOST_CHANNELS:
            return [meter, header]
    return find_series(table, free, wall, meter)


def _may_hold_ids(table: Table, header: str) -> bool:
    """Columns of readings are ruled out, so that a load of 2 is not taken for the series called 2."""
    column = table.cells[header]
    if headers.says_identifier(header) or not holds_numbers(column):
        return not header.startswith("Unnamed")
    is_a_quantity = headers.says_load(header) or headers.says_power_or_energy(header)
    return not is_a_quantity and all(text.isdecimal() for text in cells.sample(column))


def _labels(table: Table, header: str) -> set[str]:
    """The column's distinct texts, without letter case or a spreadsheet's ="..." quoting."""
    return {caseless(label).removeprefix("=").strip('"') for label in distinct(cells.as_text(table.cells[header]))[0]}


def _column_of_known_meters(table: Table, labels: dict[str, set[str]], meters: set[str]) -> str | None:
    def names_meters(header: str) -> bool:
        if holds_numbers(table.cells[header]) and not headers.says_identifier(header):
            return labels[header] <= meters
        return not meters.isdisjoint(labels[header])

    return max(filter(names_meters, labels), key=headers.says_identifier, default=None)


def _column_of_a_new_meter(labels: dict[str, set[str]], meters: Collection[str]) -> str | None:
    """The column whose only label is like the model's names, as F9 is like F1, or has a header such as `site`."""
    lone = {
        header: next(iter(column_labels))
        for header, column_labels in labels.items()
        if len(column_labels) == 1 and column_labels != {""}
    }
    families = set(map(family, meters))
    alike = [header for header, label in lone.items() if family(label) in families and not label.isdecimal()]
    found = alike or list(filter(headers.says_identifier, lone))
    return found[0] if len(found) == 1 and len(meters) > 1 else None
