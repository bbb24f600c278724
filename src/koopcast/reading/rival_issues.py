"""Reads a rival's table that has a column named `issued`, and so may hold several values for one step."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.data.load_data import LoadData
from koopcast.data.rival import latest_on, merged, table_of
from koopcast.errors import KoopcastError
from koopcast.reading.covariates.issue_times import issue_times
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.combine_columns import with_stamps
from koopcast.reading.time.parse_column import StampReader, date_texts

ISSUED = "issued"
# Each step keeps its newest values, and then ever fewer of the older ones. These are their ranks, from the newest.
_KEPT_RANKS = (*range(9), 12, 16, 24, 32, 48, 64, 96, 144, 192, 288, 432, 672)


def is_dated(tables: list[Table]) -> bool:
    return all(table.optional_column(ISSUED) for table in tables)


def read_dated(
    tables: list[Table], settings: ReadSettings, read: Callable[[list[Table]], LoadData]
) -> tuple[LoadData, pd.DataFrame]:
    """The newest value of each step, and the table of issues (data/rival.py).

    The rows are dealt into layers that each hold at most one issue for a step. `read` reads a layer as it would read
    load, with the times of issue as its one covariate.
    """
    reader, timed = StampReader(settings, Findings(), lambda: date_texts(tables)), []
    for table in tables:
        header = table.optional_column(ISSUED)
        issued = pd.Series(issue_times(table, header, reader), table.cells.index)
        found = with_stamps(replace(table, cells=table.cells.drop(columns=header)), reader)
        rows = pd.DataFrame({"wall": found.stamps.wall, "issued": issued[found.table.cells.index]})
        timed.append(rows[~rows.index.duplicated()].dropna())
    rows = pd.concat(timed, keys=range(len(tables)))
    ranks = rows.groupby("wall")["issued"].rank(method="dense", ascending=False) - 1
    if rows.empty:
        raise KoopcastError(f"{tables[0].name} has no time of issue in its column {ISSUED!r}.")
    layers = []
    for rank in (rank for rank in _KEPT_RANKS if (ranks == rank).any()):
        chosen = rows.loc[ranks == rank, "issued"]
        parts = [_with_times_of_issue(tables[at], issued.droplevel(0)) for at, issued in chosen.groupby(level=0)]
        layers.append(read(parts))
    issues = merged(*(table_of(layer, layer.covariates[..., 0]) for layer in layers))
    newest = replace(layers[0], covariate_names=(), covariates=layers[0].covariates[:1, :, :0])
    return replace(newest, values=latest_on(issues, newest)), issues


def _with_times_of_issue(table: Table, issued: pd.Series) -> Table:
    """The table's rows that are in `issued`, which gives each one's time of issue in seconds."""
    cells = table.cells.drop(columns=table.optional_column(ISSUED)).loc[issued.index]
    return replace(table, cells=cells.assign(**{ISSUED: issued.to_numpy(dtype=np.float64)}))
