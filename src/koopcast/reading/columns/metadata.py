"""The table that says where each series of a panel is."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.data import limits
from koopcast.data.names import caseless
from koopcast.data.places import Place
from koopcast.data.tree import Tree
from koopcast.errors import KoopcastError, listing, warn
from koopcast.reading import cells
from koopcast.reading.formats.sources import AnySource, open_tables
from koopcast.reading.table import Findings, ReadSettings, Table

_NO_PARENT = ("", "-", "null", "none", "n/a", "nan")


class Metadata:
    """The rows of `data.metadata`, by series. `default` is the place of a series that the table does not locate."""

    def __init__(self, source: AnySource | None, default: Place) -> None:
        self.default, self.given = default, source is not None
        self.rows: dict[str, dict[str, str]] = {}
        if source is None:
            return
        tables = open_tables(source, ReadSettings(), Findings())
        self.name = f"data.metadata: {tables[0].name if len(tables) == 1 else 'the table'}"
        rows, fix = sum(len(table.cells) for table in tables), "Keep only the rows of this job's series."
        limits.check_size(self.name, rows, limits.MOST_METADATA_ROWS, "rows", fix)
        for table in tables:
            names = table.cells[table.column("series", "data.metadata")].astype(str).str.strip()
            # A table in memory holds numbered parents as floats, since a root's cell is empty.
            for header in (column for column in table.cells if column.strip().casefold() == "parent"):
                table = replace(
                    table, cells=table.cells.assign(**{header: cells.as_text(table.cells[header]).to_pylist()})
                )
            for name, row in zip(names, table.cells.to_dict("records"), strict=True):
                filled = {
                    str(key).strip().casefold(): str(value).strip() for key, value in row.items() if pd.notna(value)
                }
                row = {key: value for key, value in filled.items() if value}
                if all(key == value.casefold() for key, value in row.items()):  # a blank row, or the header again
                    continue
                if "series" not in row:
                    warn(f"{self.name} has a row that names no series, which is not used: {', '.join(row.values())}.")
                    continue
                if self.rows.get(name, row).get("parent") != row.get("parent"):
                    raise KoopcastError(f"data.metadata gives {name!r} two different parents. Keep one row for it.")
                self.rows[name] = row
        self.by_caseless = {caseless(name): row for name, row in self.rows.items()}
        self.first_child = {caseless(row["parent"]): row for row in reversed(self.rows.values()) if "parent" in row}
        self.has_zones = any("timezone" in row for row in self.rows.values())
        self.places: dict[tuple[str | None, str | None], Place] = {}

    def row(self, series: str) -> dict[str, str]:
        """The series' filled cells, by lower-case header. A channel named `meter/channel` gets its meter's row."""
        if series in self.rows or not self.given:
            return self.rows.get(series, {})
        return self.by_caseless.get(caseless(series)) or self.rows.get(series.rpartition("/")[0], {})

    def place(self, series: str) -> Place:
        if not self.given:
            return self.default
        row = self.row(series) or self.first_child.get(caseless(series), {})  # a root needs no row of its own
        if not row and self.default.timezone is None and self.has_zones:
            raise KoopcastError(f"data.metadata has no row for {series!r}. Add one, or set data.timezone as a default.")
        key = row.get("timezone", self.default.timezone), row.get("country", self.default.country)
        if key not in self.places:
            self.places[key] = Place(*key)
        return self.places[key]

    def tree(self, series: Sequence[str], are_chosen: bool, findings: Findings) -> Tree | None:
        """The tree that the parent column describes, with names spelled as in the data; None if there is none.

        If the user chose the series from more (`are_chosen`), only they and their ancestors are kept.
        """
        known, spelled = set(series), {caseless(name): name for name in (*self.rows, *series)}

        def as_in_data(name: str) -> str:
            return name if name in known else spelled.setdefault(caseless(name), name)

        parents = {
            as_in_data(name): as_in_data(row["parent"])
            for name, row in self.rows.items()
            if row.get("parent", "").casefold() not in _NO_PARENT
        }
        if are_chosen and (kept := Tree(parents).above(series)) != parents:
            cut = listing(sorted(parents.keys() - kept.keys()), 5)
            findings.note(f"The tree is cut down to the series in data.target, without {cut}.")
            parents = kept
        if not parents:
            return None
        fix = "Check its parent column, and leave out the nodes that need no forecast."
        limits.check_size(self.name, max(Tree(parents).depths.values()), limits.MOST_TREE_DEPTH, "levels", fix)
        # A typing mistake in a parent's name would silently make a new root.
        others = [name for name in {*parents.values(), *(known - set(parents))} if name in known or name in parents]
        for root in sorted(set(parents.values()) - {*self.rows, *series, *parents})[:20]:
            for meant in difflib.get_close_matches(
                root, [other for other in others if _digits(other) == _digits(root)], 1, 0.8
            ):
                warn(f"The parent {root!r} in data.metadata is a root of its own. Did you mean {meant!r}?")
        placed = {name for name in parents.values() if {"timezone", "country"} & set(self.row(name))}
        places = {name: Place(self.row(name).get("timezone"), self.row(name).get("country")) for name in sorted(placed)}
        return Tree(parents, places=places)

    def stations(self, series: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """The weather stations of each series that names any."""
        texts = {name: self.row(name).get("station") for name in series}
        # A table in memory holds numbered stations as floats, if some cells are empty.
        return {
            name: tuple(station.strip().removesuffix(".0") for station in re.split("[;|]", text) if station.strip())
            for name, text in texts.items()
            if text
        }

    def coordinates(self, series: Sequence[str], longitude: object, latitude: object) -> np.ndarray | None:
        """[series, longitude or latitude], or None if no series has both. The arguments fill in for empty cells."""
        defaults = {"longitude": longitude, "latitude": latitude}
        if (longitude is None) != (latitude is None):
            raise KoopcastError("data.latitude and data.longitude go together. Set both.")
        texts = [
            self.row(name).get(key, str("nan" if default is None else default))
            for name in series
            for key, default in defaults.items()
        ]
        try:
            degrees = np.array([float(text.replace(",", ".")) for text in texts]).reshape(-1, 2)
        except ValueError as error:
            raise KoopcastError(f"Latitude and longitude must be in degrees ({error}).") from None
        if (np.abs(degrees) > (360, 90)).any():
            raise KoopcastError("A latitude must lie between -90 and 90, and a longitude between -180 and 360.")
        return degrees if np.isfinite(degrees).all(axis=1).any() else None


def parents_in(tables: Sequence[Table]) -> dict[str, str]:
    """Each series' parent, without the other columns, which would take too much memory in a fleet."""
    parents: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for table in tables:
        if (header := table.optional_column("parent")) is None:
            continue
        columns = (table.column("series", "data.metadata"), header)
        for name, parent in zip(*(cells.as_text(table.cells[one]).to_pylist() for one in columns), strict=True):
            if parent.casefold() in (*_NO_PARENT, "parent"):
                continue
            parent = spellings.setdefault(caseless(parent), parent)
            if parents.setdefault(name, parent) != parent:
                raise KoopcastError(f"data.metadata gives {name!r} two different parents. Keep one row for it.")
    return {spellings.get(caseless(name), name): parent for name, parent in parents.items()}


def _digits(name: str) -> list[str]:
    return re.findall(r"\d+", name)
