"""The table that says where each series of a panel is."""

import pandas as pd

from koopcast.data.places import Place
from koopcast.data.reading.sources import Source, open_tables
from koopcast.data.reading.table import Findings
from koopcast.errors import KoopcastError


class Metadata:
    def __init__(self, source: Source | None, default: Place) -> None:
        self.default, self.given = default, source is not None
        self.rows: dict[str, dict[str, str]] = {}
        if source is None:
            return
        for table in open_tables(source, Findings()):
            names = table.cells[table.column("series", "data.metadata")].astype(str).str.strip()
            for name, row in zip(names, table.cells.to_dict("records"), strict=True):
                filled = {
                    str(key).strip().casefold(): str(value).strip() for key, value in row.items() if pd.notna(value)
                }
                self.rows[name] = {key: value for key, value in filled.items() if value}
        self.places: dict[tuple[str | None, str | None], Place] = {}

    def place(self, series: str) -> Place:
        if not self.given:
            return self.default
        if series not in self.rows and self.default.timezone is None:
            raise KoopcastError(f"data.metadata has no row for {series!r}. Add one, or set data.timezone as a default.")
        row = self.rows.get(series, {})
        key = row.get("timezone", self.default.timezone), row.get("country", self.default.country)
        if key not in self.places:
            self.places[key] = Place(*key)
        return self.places[key]
