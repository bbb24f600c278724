"""Finds the column that tells a weather table's stations apart, whatever its header."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from koopcast.data.names import words
from koopcast.reading import cells, headers
from koopcast.reading.columns.numbers import holds_numbers
from koopcast.reading.time.combine_columns import TimedTable

_SAYS_STATION = re.compile(r"\b(e?sta[tszc][ijy]|stn|wmo|icao|wban|usaf|location|poste|city|l(at|ong)itude)")
MOST_REPEATS = 0.1  # a larger share of rows with a repeated stamp means several stations, and not a few extra reports


def station_column(
    tables: Sequence[TimedTable], forecasts: np.ndarray, taken: Collection[str], known: set[str]
) -> str | None:
    """The column without which stamps repeat; None if they do not, or if no column mends that.

    `forecasts` numbers each row's issue and member. `known` are the names of stations that the load may use.
    """
    rows = pd.DataFrame({"wall": np.concatenate([one.stamps.wall for one in tables]), "forecast": forecasts})
    if not (repeats := rows.duplicated().mean()):
        return None
    ranks, first = {}, tables[0]
    for header, column in first.table.cells.items():
        says_station = bool(_SAYS_STATION.search(words(header))) or headers.says_identifier(header)
        is_label = not holds_numbers(column) and not cells.mostly(cells.sample(column), cells.is_date)
        if header in (*taken, *first.columns) or not (says_station or (is_label and repeats > MOST_REPEATS)):
            continue
        labels = pd.concat([cells.as_text(one.table.cells[header]).to_pandas() for one in tables], ignore_index=True)
        is_whole = 1 < labels.nunique() <= len(labels) / 2 and (labels != "").all()
        if is_whole and rows.assign(label=labels).duplicated().mean() <= min(MOST_REPEATS, repeats / 2):
            ranks[header] = (not known.isdisjoint(labels.unique()), says_station, -labels.nunique())
    return max(ranks, key=ranks.__getitem__, default=None)
