"""Which columns of a long table tell its series apart."""

import itertools

import numpy as np
import pandas as pd

from koopcast.data import units
from koopcast.errors import KoopcastError, listing
from koopcast.reading import cells, headers
from koopcast.reading.columns.channels import MOST_CHANNELS
from koopcast.reading.columns.numbers import holds_numbers
from koopcast.reading.columns.stated_units import LONGEST_UNIT
from koopcast.reading.table import Table

_LEAST_DIGITS = 5  # a whole number needs this many digits to be taken for a meter's id


def find_series(table: Table, free: list[str], wall: np.ndarray, given: str | None) -> list[str]:
    """The id columns: one column that separates the rows with the same stamp, or else a meter's and a channel's.

    The list is empty if the table needs no ids. `given` is the column in `data.series`.
    """
    given = given or next(filter(headers.names_series, free), None)
    if given and given not in free:
        raise KoopcastError(f"data.series names {given!r}, which holds the time or the readings. Name the ids' column.")
    others = [name for name in free if name != given]
    if given and not any(not holds_numbers(table.cells[name]) for name in others):
        return [given]
    if not given and np.count_nonzero(wall[1:] > wall[:-1]) == len(wall) - 1:
        return []
    stamps = pd.factorize(wall)[0]
    if not given and stamps.max() + 1 > 0.9 * len(wall):
        return []
    rows = _StampCodes(stamps)
    codes = {
        name: pd.factorize(table.cells[name], use_na_sentinel=False)[0]
        for name in free
        if name == given or may_be_id(table, name)
    }
    # An id column has at least two rows for each id; or one, if the table holds just one stamp, as new data may.
    most_ids = len(wall) / min(rows.count, 2)
    codes = {name: ids for name, ids in codes.items() if name == given or 0 < ids.max() < most_ids}
    if given and rows.are_separated_by(codes[given], may_be_one_series=True):
        return [given]
    # Columns of text come first: if a name and a number identify the same series, the name reads better.
    names = sorted(codes, key=lambda name: (holds_numbers(table.cells[name]), _holds_units(table.cells[name])))
    if choices := [name for name in names if not given and rows.are_separated_by(codes[name])]:
        rivals = [name for name in choices if not np.array_equal(codes[name], codes[choices[0]])]
        # Another column that splits the rows differently leaves the choice to the user, unless it only holds units.
        if any(not _holds_units(table.cells[name]) for name in rivals):
            raise KoopcastError(
                f"Any of {listing(choices)} could tell the series in {table.name} apart. Set data.series."
            )
        return choices[:1]
    labels = [
        name
        for name in names
        if name != given and codes[name].max() < MOST_CHANNELS and not holds_numbers(table.cells[name])
    ]
    labels.sort(key=lambda name: not any(map(_says_channel, cells.sample(table.cells[name]))))
    for label, meter in itertools.product(labels, [given] if given else names):
        if label != meter and rows.are_separated_by(codes[meter] * MOST_CHANNELS + codes[label]):
            return [meter, label]
    return [given] if given else []


def with_stamps_of_their_own(table: Table, free: list[str], wall: np.ndarray) -> list[str]:
    """The id column of sensors that log at irregular times, and so share no stamps; or an empty list.

    The ids must overlap in time. Ids that follow each other are judged by `row_groups.successive_meters`.
    """
    for name in filter(headers.says_identifier, free):
        ids, labels = pd.factorize(table.cells[name])
        if not 1 < len(labels) < len(wall) / 10:
            continue
        spans, gaps = pd.Series(wall).groupby(ids).agg(["min", "max"]).sort_values("min"), np.diff(np.sort(wall))
        is_one_grid = (gaps == np.median(gaps)).mean() > 0.9
        if not is_one_grid and (spans["min"].to_numpy()[1:] < spans["max"].to_numpy()[:-1]).any():
            return [name]
    return []


class _StampCodes:
    """The rows' stamps, as codes from 0."""

    def __init__(self, stamps: np.ndarray) -> None:
        self.stamps, self.count = stamps, stamps.max() + 1

    def are_separated_by(self, ids: np.ndarray, may_be_one_series: bool = False) -> bool:
        """Whether nearly every row has a different pair of id and stamp.

        Unless the table `may_be_one_series`, there must also be more such pairs than stamps.
        """
        pairs = len(pd.unique(ids.astype(np.int64) * self.count + self.stamps))
        return pairs > max(0.9 * len(ids), 0 if may_be_one_series else 1.05 * self.count)


def may_be_id(table: Table, name: str) -> bool:
    column = table.cells[name]
    if headers.says_identifier(name) or not holds_numbers(column):
        return True
    # Otherwise the ids must be long whole numbers, each of which appears many times.
    texts = cells.as_text(column.iloc[:: max(len(column) // 40, 1)]).to_pylist()
    are_long = all(text.isdecimal() and len(text) >= _LEAST_DIGITS for text in texts)
    return are_long and 20 * column.nunique() <= len(column)


def _holds_units(column: pd.Series) -> bool:
    return all(
        len(text) <= LONGEST_UNIT and (units.unit_in(text) or units.is_of_something_else(text))
        for text in cells.sample(column)
    )


def _says_channel(label: str) -> bool:
    return headers.says_import(label) or headers.says_export(label) or headers.says_tariff(label)
