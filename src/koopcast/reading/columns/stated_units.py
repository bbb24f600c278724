"""The unit of each column of load, from wherever the table states it."""

import re

import numpy as np
import pandas as pd

from koopcast.data import units
from koopcast.errors import KoopcastError, listing
from koopcast.reading import cells
from koopcast.reading.columns.channels import MOST_CHANNELS
from koopcast.reading.columns.numbers import holds_numbers
from koopcast.reading.table import Findings, Table
from koopcast.reading.time.parse_column import distinct

LONGEST_UNIT = 6  # characters; a longer text is a label, though it may mention a unit
_UNIT_SYMBOL = re.compile(r"(?<![a-z])([kmg])w(h?)(?![a-z])", re.IGNORECASE)


def unit_columns(table: Table, free: list[str]) -> dict[str, str]:
    """For each column of numbers, the nearest column that gives its rows' units. One to its right is preferred."""
    if len(free) > 5 * MOST_CHANNELS:
        return {}
    numeric = [name for name in free if holds_numbers(table.cells[name])]
    samples = {name: cells.sample(table.cells[name]) for name in free if name not in numeric}
    candidates = [name for name, texts in samples.items() if cells.mostly(texts, _names_a_unit)]
    # A column of plain units comes before one of labels that mention a unit.
    candidates = [name for name in candidates if max(map(len, samples[name])) <= LONGEST_UNIT] or candidates
    position = table.cells.columns.get_loc
    return {
        name: min(
            candidates, key=lambda other: (position(other) < position(name), abs(position(other) - position(name)))
        )
        for name in numeric
        if candidates and (len(candidates) > 1 or not _names_a_unit(name))
    }


def usual_text(column: pd.Series) -> str:
    """A text from the column: the first in a sample that names a unit of load, or else the sample's first."""
    texts = cells.sample(column)
    return next(filter(units.unit_in, texts), next(iter(texts), ""))


def column_unit(table: Table, header: str, is_few: bool) -> str | None:
    """The unit that the format or the header states. In a table of few load columns, also one as in '5 kWh'."""
    unit = units.unit_in(table.units.get(header, header))
    if unit or not is_few or pd.api.types.is_numeric_dtype(table.cells[header]):
        return unit
    return units.unit_in(next(iter(cells.sample(table.cells[header].iloc[:200], 1)), "").lstrip("-0123456789.,"))


def unit_symbol_in(header: str) -> str | None:
    """A symbol such as kW or MWh that stands in the header. This is the only unit that needs no inference."""
    found = _UNIT_SYMBOL.search(header)
    return found and f"{found[1].upper().replace('K', 'k')}W{found[2].lower()}"


def row_units(table: Table, header: str, ids: np.ndarray, load: np.ndarray, findings: Findings) -> list[str | None]:
    """Each id's commonest unit in the column `header`. Readings in another unit are converted in `load`, in place."""
    texts, codes = distinct(cells.as_text(table.cells[header]))
    found = [units.unit_in(text) for text in texts]
    names = list(dict.fromkeys(filter(None, found)))
    findings.note_inference()
    if not names:
        return [None] * (ids.max() + 1)
    is_other = np.array([units.is_of_something_else(text) for text in texts])[codes] & ~np.isnan(load)
    if is_other.any():
        findings.note(
            f"Left out {is_other.sum():,} row(s) in {texts[codes[is_other.argmax()]]!r}, which is no unit of load."
        )
        load[is_other] = np.nan
    # The code `len(names)` stands for a row with no unit or no reading.
    unit_codes = np.array([names.index(unit) if unit else len(names) for unit in found])[codes]
    unit_codes[np.isnan(load)] = len(names)
    counts = np.bincount(ids * (len(names) + 1) + unit_codes, minlength=(ids.max() + 1) * (len(names) + 1))
    counts = counts.reshape(-1, len(names) + 1)[:, :-1]
    commonest = counts.argmax(axis=1)
    if len(rows := np.flatnonzero((unit_codes < len(names)) & (unit_codes != commonest[ids]))):
        measures = np.array([units.measure_of(unit) for unit in names])
        sizes = np.array([units.size(unit) for unit in names])
        if (clash := measures[unit_codes[rows]] != measures[commonest[ids[rows]]]).any():
            raise KoopcastError(
                f"One series has readings in {listing(names)}, as in {table.where(rows[clash.argmax()])}. Keep only "
                "the rows of power, or only those of energy."
            )
        load[rows] *= sizes[unit_codes[rows]] / sizes[commonest[ids[rows]]]
        findings.note(f"{len(rows):,} reading(s) were converted to their series' usual unit, among {listing(names)}.")
    return [names[code] if count else None for code, count in zip(commonest.tolist(), counts.sum(axis=1), strict=True)]


def _names_a_unit(text: str) -> bool:
    return bool(units.unit_in(text)) or units.is_of_something_else(text, may_be_a_name=len(text) > LONGEST_UNIT)
