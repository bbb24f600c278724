"""One name for a series that the data spells in several ways."""

from collections import defaultdict

import numpy as np

from koopcast.data.names import caseless, folded
from koopcast.errors import listing
from koopcast.reading.columns.load_table import LoadTable
from koopcast.reading.table import Findings


def share_headers(tables: list[LoadTable], findings: Findings) -> None:
    """Gives a series one name, if the files spell its header with different case or spacing."""
    spellings: dict[str, str] = {}
    for table in tables:
        keys = [folded(name) for row in table.names for name in row]
        if len(set(keys)) == len(keys):  # otherwise one table has both spellings, so they are different series
            table.names = [[spellings.setdefault(folded(name), name) for name in row] for row in table.names]
    if len({tuple(map(folded, table.targets)) for table in tables}) > 1:
        findings.note(f"The files' load columns differ, so each name is a series: {listing(spellings.values())}.")


def merge_id_spellings(tables: list[LoadTable], findings: Findings) -> None:
    """Joins ids that differ only in letter case or Unicode form, unless their readings differ at the same time."""
    groups: dict[str, dict[str, list[tuple[LoadTable, int, int]]]] = defaultdict(lambda: defaultdict(list))
    for table in tables:
        for id_number, row in enumerate(table.names):
            for column, name in enumerate(row):
                groups[caseless(name)][name].append((table, id_number, column))
    joined, apart = [], []
    for spellings in (group for group in groups.values() if len(group) > 1):
        readings = {name: _readings(locations) for name, locations in spellings.items()}
        all_readings = np.unique(np.concatenate(list(readings.values())), axis=0)
        # One spelling can have two readings at the same wall time, in the hour that the clock repeats.
        repeats = sum(len(rows) - len(np.unique(rows[:, 0])) for rows in readings.values())
        if len(all_readings) - len(np.unique(all_readings[:, 0])) > repeats:
            apart += list(spellings)
            continue
        joined += list(spellings)
        for table, id_number, column in (location for locations in spellings.values() for location in locations):
            names = table.names[id_number]
            table.names[id_number] = [*names[:column], next(iter(spellings)), *names[column + 1 :]]
    if joined:
        findings.note_inference(
            f"Ids that differ only in letter case or Unicode form were joined: {listing(joined, 6)}."
        )
    if apart:
        findings.note(f"{listing(apart, 6)} look alike, but have different readings at one time, so each is a series.")


def _readings(locations: list[tuple[LoadTable, int, int]]) -> np.ndarray:
    """[reading, time or value]: the distinct readings at these locations, each a table, an id and a column."""
    found = np.concatenate(
        [
            np.column_stack(
                [table.wall[table.ids == id_number].astype(float), table.load[table.ids == id_number, column]]
            )
            for table, id_number, column in locations
        ]
    )
    return np.unique(found[~np.isnan(found[:, 1])], axis=0)
