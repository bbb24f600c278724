"""A table on its way to becoming load."""

from dataclasses import dataclass, field

import pandas as pd

from koopcast.errors import KoopcastError, listing, suggestion


@dataclass
class Findings:
    """What the reader found and assumed, and the settings that would pin that reading."""

    notes: list[str] = field(default_factory=list)
    settings: dict[str, str | list[str]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


@dataclass
class Table:
    """Cells under text headers. The index holds each row's line number, for messages."""

    name: str
    cells: pd.DataFrame

    def column(self, wanted: object, key: str) -> str:
        """The header that `wanted` means, whatever its case and spacing."""
        if str(wanted) in self.cells:
            return str(wanted)
        found = [header for header in self.cells if _folded(header) == _folded(str(wanted))]
        if len(found) != 1:
            raise KoopcastError(
                f"{key}: {self.name} has no column {str(wanted)!r}.{suggestion(str(wanted), self.cells)} "
                f"Its columns are {listing(self.cells, 20)}."
            )
        return found[0]

    def where(self, position: int) -> str:
        return f"row {self.cells.index[position]} of {self.name}"


def _folded(header: str) -> str:
    return "".join(header.casefold().split())
