"""One name for a series that the data spells in several ways."""

from collections import defaultdict

import numpy as np

from koopcast.data.names import caseless, folded
from koopcast.errors import listing
from koopcast.reading.columns.load_table import LoadTable
from koopcast.reading.table import Findings


def share_headers(tables: list[LoadTable], findings: Findings) -> None:
    """Files may spell a header differently, and still mean one series."""
    spellings: dict[str, str] = {}
    for table in tables:
        own = [folded(name) for row in table.names for name in row]
        if len(set(own)) == len(own):  # else the table itself tells them apart
            table.names = [[spellings.setdefault(folded(name), name) for name in row] for row in table.names]
    if len({tuple(map(folded, table.targets)) for table in tables}) > 1:
        findings.note(f"The files' load columns differ, so each name is a series: {listing(spellings.values())}.")


def share_ids(tables: list[LoadTable], findings: Findings) -> None:
    """Ids that differ only in letter case or Unicode form are one series, unless they clash."""
    groups: dict[str, dict[str, list[tuple[LoadTable, int, int]]]] = defaultdict(lambda: defaultdict(list))
    for table in tables:
        for at, row in enumerate(table.names):
            for column, name in enumerate(row):
                groups[caseless(name)][name].append((table, at, column))
    joined, apart = [], []
    for spellings in (one for one in groups.values() if len(one) > 1):
        readings = {name: _readings(places) for name, places in spellings.items()}
        both = np.unique(np.concatenate(list(readings.values())), axis=0)
        repeats = sum(len(own) - len(np.unique(own[:, 0])) for own in readings.values())  # at a clock change
        if len(both) - len(np.unique(both[:, 0])) > repeats:
            apart += list(spellings)
            continue
        joined += list(spellings)
        for table, at, column in (place for places in spellings.values() for place in places):
            table.names[at] = [*table.names[at][:column], next(iter(spellings)), *table.names[at][column + 1 :]]
    if joined:
        findings.interpret(f"Ids that differ only in letter case or Unicode form were joined: {listing(joined, 6)}.")
    if apart:
        findings.note(f"{listing(apart, 6)} look alike, but have different readings at one time, so each is a series.")


def _readings(places: list[tuple[LoadTable, int, int]]) -> np.ndarray:
    """[reading, time or value], each once."""
    found = np.concatenate(
        [
            np.column_stack([one.wall[one.ids == at].astype(float), one.load[one.ids == at, column]])
            for one, at, column in places
        ]
    )
    return np.unique(found[~np.isnan(found[:, 1])], axis=0)
