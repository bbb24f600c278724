"""Open-Meteo's CSV and JSON. Their stamps are on one fixed offset, which the file states."""

import csv
import io
import json
import re

import pandas as pd

from koopcast.errors import KoopcastError
from koopcast.reading.table import Findings, Table
from koopcast.weather.open_meteo.answers import (
    OFFSET,
    as_long_table,
    from_json,
    utc_instants,
)


def is_open_meteo(text: str) -> bool:
    head = text.lstrip()[:2000]
    return OFFSET in (head if head.startswith(("{", "[")) else head.partition("\n")[0]) and not _is_plain_table(head)


def open_meteo_table(name: str, text: str, findings: Findings) -> Table:
    """The weather as a long table.

    The table has a `station` column if there are several locations, `member` for an ensemble, and `issued` for earlier
    forecast runs.
    """
    try:
        frame = from_json(json.loads(text)) if text.lstrip()[0] in "{[" else _from_csv(text)
    except (ValueError, LookupError, TypeError, AttributeError, csv.Error, RecursionError) as error:
        raise KoopcastError(
            f"Cannot read {name} as Open-Meteo's hourly weather ({type(error).__name__}: {error}). Download it again."
        ) from None
    findings.facts["Format"] = "Open-Meteo's"
    return Table(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), means_end_at_stamps=True)


def _is_plain_table(head: str) -> bool:
    """Whether the text lacks Open-Meteo's layout, as does an ordinary table with a column for the offset."""
    return not head.startswith(("{", "[")) and not re.search(r'^"?(location_id"?.)?"?time\b', head, re.MULTILINE)


def _from_csv(text: str) -> pd.DataFrame:
    """The CSV has a block of locations and then blocks of weather, with blank lines between. The longest is read."""
    separator = max(",;\t", key=text.partition("\n")[0].count)
    # A spreadsheet saves the blank lines as rows of separators.
    pieces = re.split(rf"\n[{separator}\r ]*\n", text.strip())
    places, *blocks = (
        pd.read_csv(io.StringIO(piece), sep=separator, decimal=_decimal(piece, separator)) for piece in pieces
    )
    frame = max((block for block in blocks if "time" in block), key=len).dropna(subset="time")
    frame = frame.loc[:, ~frame.columns.str.startswith("Unnamed")]
    if "location_id" not in frame:
        return as_long_table(frame.assign(time=utc_instants(frame["time"], places[OFFSET].iloc[0])))
    offsets = frame["location_id"].map(places.set_index("location_id")[OFFSET])
    frame = frame.assign(time=utc_instants(frame["time"], offsets), location_id=frame["location_id"].astype(str))
    return as_long_table(frame.rename(columns={"location_id": "station"}))


def _decimal(piece: str, separator: str) -> str:
    return "," if separator != "," and re.search(r"\d,\d", piece) else "."
