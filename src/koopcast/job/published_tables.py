"""The two tables that a job writes to a database."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from koopcast.runtime.databases import Database

FORECASTS, RUNS = "koopcast_forecasts", "koopcast_runs"
_RUN_COLUMNS = ["issued", "degraded", "causes", "model", "version", "readings_until", "weather_issued"]
_ROWS_AT_ONCE = 20_000
_NAME = sa.String(255).with_variant(sa.Text(), "postgresql", "sqlite")  # other databases need a key's length
_ADVISORY_LOCK = 0x6B6F6F70  # "koop"


class PublishedTables:
    def __init__(self, url: str, job: str) -> None:
        self.database, self.job = Database(url, "publish"), job

    def send(self, run: pd.DataFrame, forecasts: Callable[[], Iterable[pd.DataFrame]]) -> set[str]:
        """Adds one run's rows of the record, in one transaction. `forecasts` gives them in pieces of whole series.

        A series is skipped if the table already has its rows for this time of issue. Returns the skipped series whose
        stored forecast differs from this one.
        """
        columns = [
            "series",
            "issued",
            "timestamp",
            "forecast",
            *(f"q{one}" for one in run["quantiles"].iloc[0].split(",")),
        ]
        run = run[_RUN_COLUMNS].assign(job=self.job)[["job", *_RUN_COLUMNS]]

        def insert(connection: sa.Connection, restart_timeout: Callable[[], None]) -> set[str]:
            if connection.dialect.name == "postgresql":  # jobs that share the tables take turns, as in SQLite
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
            [run_row], of_runs = _rows(connection, run), _prepared(connection, RUNS, run, ("job", "issued"))
            table, present, conflicting, has_added = None, dict[str, float | None](), set[str](), False
            for piece in (piece[columns] for piece in forecasts()):
                if table is None:
                    table = _prepared(connection, FORECASTS, piece, ("series", "issued", "timestamp"))
                    sums = sa.select(table.c.series, sa.func.sum(table.c.forecast)).group_by(table.c.series)
                    present = dict(connection.execute(sums.where(table.c.issued == run_row["issued"])).all())
                ours = piece.groupby("series")["forecast"].sum()
                skipped = [name for name in ours.index if name in present]
                conflicting.update(name for name in skipped if not np.isclose(present[name] or 0, ours[name]))
                missing = piece[~piece["series"].isin(skipped)]
                for first in range(0, len(missing), _ROWS_AT_ONCE):
                    connection.execute(table.insert(), _rows(connection, missing[first : first + _ROWS_AT_ONCE]))
                    restart_timeout()
                    has_added = True
            is_this_run = (of_runs.c.job == self.job, of_runs.c.issued == run_row["issued"])
            if has_added and not connection.scalar(sa.select(sa.func.count()).select_from(of_runs).where(*is_this_run)):
                connection.execute(of_runs.insert(), [run_row])
            return conflicting

        return self.database.run(insert, to_write=True)


def _prepared(connection: sa.Connection, name: str, frame: pd.DataFrame, key: tuple[str, ...]) -> sa.Table:
    """The table for these rows. It is made if need be, and gains any column that it lacks, such as a new quantile."""
    columns = [
        sa.Column(str(header), _type(connection, column, header in key), primary_key=header in key)
        for header, column in frame.items()
    ]
    table, inspector = sa.Table(name, sa.MetaData(), *columns), sa.inspect(connection)
    if not inspector.has_table(name):
        if name == FORECASTS:
            sa.Index(f"{name}_issued", table.c.issued)
        table.create(connection)
        return table
    known = {column["name"] for column in inspector.get_columns(name)}
    for column in (column for column in columns if column.name not in known):
        definition = sa.schema.CreateColumn(column).compile(dialect=connection.dialect)
        connection.exec_driver_sql(f"ALTER TABLE {name} ADD {definition}")
    return table


def _type(connection: sa.Connection, column: pd.Series, is_key: bool) -> sa.types.TypeEngine[Any]:
    if pd.api.types.is_datetime64_any_dtype(column) and connection.dialect.name != "sqlite":
        return sa.DateTime(timezone=column.dt.tz is not None)
    if pd.api.types.is_bool_dtype(column):
        return sa.Boolean()
    if pd.api.types.is_float_dtype(column):
        return sa.Double()
    return _NAME if is_key else sa.Text()


def _rows(connection: sa.Connection, frame: pd.DataFrame) -> list[dict[str, Any]]:
    """SQLite has no type for times, so it gets ISO 8601 text in UTC, which sorts in order and which it can parse."""
    columns = {}
    for header, column in frame.items():
        values = column.astype(object).where(column.notna(), None).tolist()
        if pd.api.types.is_datetime64_any_dtype(column):
            as_text = connection.dialect.name == "sqlite"
            written = {time: time.isoformat() if as_text else time.to_pydatetime() for time in column.dropna().unique()}
            values = list(map(written.get, values))
        columns[str(header)] = values
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
