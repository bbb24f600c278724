"""Unfolds a table that has a day in each row, and a column for each time of day."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from koopcast.data import units
from koopcast.reading import headers
from koopcast.reading.table import Table
from koopcast.reading.time.parse_column import StampReader, Stamps, numbered, plain_numbers

_MARK_OF_A_REPEAT = re.compile(r"""(?: \(\d\)|\.1|["'*\u2032\u2033]+| ?bis)$""")


def one_reading_a_row(table: Table, dates: Stamps, slots: dict[str, str], reader: StampReader) -> tuple[Table, Stamps]:
    """A table with a row for each reading, in the column `load`, and its stamps.

    `slots` gives each column's time of day or interval number. Extra columns may hold the hour that the clock repeats.
    """
    labels = list(slots.values())
    if labels[0].isdecimal():
        times = numbered(np.zeros(len(labels), "datetime64[s]"), np.array(labels, dtype=float))
    else:
        times = reader.times(pa.array([_MARK_OF_A_REPEAT.sub("", label) for label in labels]), np.zeros(len(labels)))
    last = np.flatnonzero(~pd.Index(times.seconds).duplicated())[-1]
    if times.seconds[last] == 0 and last:  # the midnight that ends the day
        times.seconds[last] = 86400
    elif times.seconds[-1] == 0 == times.seconds[0]:
        times.seconds[-1] = 86400
    is_repeat = pd.Index(times.seconds).duplicated()
    is_extra = is_repeat | (times.seconds >= times.seconds.min() + 86400) & times.numbered

    readings = table.cells[list(slots)].to_numpy(dtype=object)
    is_filled = pd.notna(readings) & (readings != "")
    if is_extra.any():  # except on the day of the clock change, the extra columns hold zeros
        extras = np.column_stack([plain_numbers(table.cells[name]) for name in np.array(list(slots))[is_extra]])
        is_filled[:, is_extra] &= np.nan_to_num(extras).any(axis=1, keepdims=True)
    rows, columns = np.nonzero(is_filled)
    totals = [name for name in table.cells if headers.says_summary(name) or name.startswith("Unnamed")]
    unfolded = table.cells.drop(columns=[*slots, *totals]).iloc[rows].assign(load=readings[rows, columns])
    # If the day's total is in a unit of energy, the readings that it sums are in that unit too.
    energy_totals = [
        name
        for name in totals
        if "total" in headers.words(name) and units.measure_of(units.unit_in(name)) == units.ENERGY
    ]
    unit = next(filter(None, map(units.unit_in, [*slots, *energy_totals])), None)
    if unit and reader.settings.inferences.find_units:
        table = replace(table, units={"load": unit})
        reader.findings.note_inference()
    stamps = replace(times.rows(columns), day=dates.day[rows])
    reader.findings.facts["Layout"] = f"a day in each row, over {len(slots)} columns"
    if is_repeat.any():
        stamps = replace(stamps, repeat_flag=is_repeat[columns])
    return replace(table, cells=unfolded), stamps
