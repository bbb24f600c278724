"""Which rows of a database to read. This file does not import SQLAlchemy, which is slow to import."""

from dataclasses import dataclass
from typing import Self

import pandas as pd

from koopcast.errors import KoopcastError
from koopcast.passwords import for_display, is_database_url, masked


@dataclass(frozen=True)
class DatabaseSource:
    database_url: str  # with its password masked
    table: str  # empty if the URL names none
    query: str | None = None
    since: pd.Timestamp | None = None  # earlier rows are not needed, though some may come; None for all the rows
    time: tuple[str, ...] = ()  # the time columns, if they are known

    @classmethod
    def of(cls, source: object, query: str | None = None) -> Self | None:
        """The rows that `URL#table`, or a URL with a query, stands for. None if `source` is not a database's URL."""
        if not is_database_url(source):
            if query is not None:
                raise KoopcastError("data.query needs a database URL in data.path, such as sqlite:///scada.db.")
            return None
        database_url, _, table = masked(str(source)).partition("#")
        if table and query is not None:
            raise KoopcastError(f"data.path names the table {table!r}, and data.query is set too. Leave out one.")
        return cls(database_url, table, query)

    @property
    def name(self) -> str:
        """What messages call these rows."""
        url = for_display(self.database_url)
        return f"the query on {url}" if self.query else f"{url}#{self.table}".rstrip("#")
