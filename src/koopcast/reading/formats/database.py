"""Reads a database's table, or the result of a query, as a DataFrame."""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import Any, TypeVar
from urllib.parse import unquote

import pandas as pd
import sqlalchemy as sa

from koopcast.data import limits
from koopcast.errors import KoopcastError, listing, suggestion
from koopcast.reading.formats.database_source import DatabaseSource
from koopcast.reading.table import Findings, ReadSettings, Table
from koopcast.reading.time.find_columns import time_roles
from koopcast.runtime.databases import Database

_Taken = TypeVar("_Taken")
_LARGEST_EXACT_FLOAT = 2**53
_ROWS_AT_ONCE = 50_000
_SAMPLE_ROWS = 200  # enough to show which columns hold the time
_BEFORE_ANY_READING = datetime.datetime(1900, 1, 1)  # what `:since` is when every row is wanted
_EPOCH_UNITS = (1, 10**3, 10**6, 10**9)  # an epoch time counts seconds, milliseconds, microseconds or nanoseconds
_USUAL_EPOCH_SECONDS = (3e8, 3e10)  # from 1979 on


def database_frame(source: DatabaseSource, findings: Findings) -> pd.DataFrame:
    def read(connection: sa.Connection, restart_timeout: Callable[[], None]) -> pd.DataFrame:
        findings.facts["Format"] = f"a {connection.dialect.name} database"
        return _fetched(_result(connection, source, findings), source.name, restart_timeout)

    return Database(source.database_url, "the source").run(read)


def database_pieces(source: DatabaseSource, rows: int, take: Callable[[Iterator[pd.DataFrame]], _Taken]) -> _Taken:
    """What `take` makes of the table, which it gets so many `rows` at a time. After a dropped link it starts again."""

    def read(connection: sa.Connection, restart_timeout: Callable[[], None]) -> _Taken:
        result = _result(connection, source, Findings())
        return take(
            frame.set_axis(list(result.keys()), axis=1) for frame in _pieces(result, source.name, rows, restart_timeout)
        )

    return Database(source.database_url, "the source").run(read)


def has_rows(source: DatabaseSource, count: int) -> bool:
    """Whether the table has at least so many rows."""

    def read(connection: sa.Connection, _: Callable[[], None]) -> bool:
        first_rows: sa.Select[Any] = (
            sa.select(sa.literal_column("1").label("one")).select_from(_table(connection, source)).limit(count)
        )
        return connection.scalar(sa.select(sa.func.count()).select_from(first_rows.subquery())) == count

    return Database(source.database_url, "the source").run(read)


def _result(connection: sa.Connection, source: DatabaseSource, findings: Findings) -> sa.CursorResult[Any]:
    statement = _query(connection, source) if source.query else _selection(connection, source, findings)
    return connection.execution_options(stream_results=True).execute(statement)


def _query(connection: sa.Connection, source: DatabaseSource) -> sa.Executable:
    """The user's query. Only `:since` is a parameter: any other colon belongs to the SQL, as in a cast."""
    pieces = re.split(r"(?<![:\w]):since\b", (source.query or "").strip().rstrip(";"))
    text = sa.text("(:since)".join(piece.replace(":", r"\:") for piece in pieces))
    if len(pieces) == 1:
        return text
    since = _first_midnight(source.since)
    return text.bindparams(since=since.date().isoformat() if connection.dialect.name == "sqlite" else since)


def _selection(connection: sa.Connection, source: DatabaseSource, findings: Findings) -> sa.Executable:
    """Selects the table's rows: all of them, or those from about `source.since` on."""
    table = _table(connection, source)
    everything = sa.select(sa.text("*")).select_from(table)
    # When the clocks go back, one hour occurs twice. With no zone, only the order of the rows shows which is which.
    if len(key := sa.inspect(connection).get_pk_constraint(table.name, table.schema)["constrained_columns"]) == 1:
        everything = everything.order_by(sa.column(sa.quoted_name(key[0], True)))
    if source.since is None:
        return everything
    sample = _fetched(connection.execute(everything.limit(_SAMPLE_ROWS)), source.name, lambda: None)
    bounds = {name: _bound(sample[name], _first_midnight(source.since)) for name in _time_columns(sample, source.time)}
    if not bounds or None in bounds.values():
        if len(sample):
            findings.note(
                f"All of {source.name} was read, since SQL cannot compare its times. A data.query with :since can "
                "choose the new rows."
            )
        return everything
    return everything.where(sa.or_(*(sa.column(sa.quoted_name(name, True)) >= bound for name, bound in bounds.items())))


def _table(connection: sa.Connection, source: DatabaseSource) -> sa.TableClause:
    """The table or view that the URL names. The name is looked up and quoted, so it can never be taken for SQL."""
    inspector = sa.inspect(connection)
    for name in dict.fromkeys([source.table, unquote(source.table), source.table.lower()]):
        schema, _, rest = name.partition(".")
        if name and inspector.has_table(name):
            return sa.table(name)
        if rest and schema in inspector.get_schema_names() and inspector.has_table(rest, schema):
            return sa.table(rest, schema=schema)
    known = [*inspector.get_table_names(), *inspector.get_view_names()]
    choices = f"Its tables are {listing(known, 20)}." if known else "It has none in its default schema."
    if not source.table:
        raise KoopcastError(f"{source.name} names no table. Add #TABLE to the URL, or set data.query. {choices}")
    raise KoopcastError(f"There is no table {source.name}.{suggestion(source.table, known)} {choices}")


def _time_columns(sample: pd.DataFrame, named: Sequence[str]) -> list[str]:
    """The columns that may hold each row's date. A row is read if any of them is recent."""
    with suppress(KoopcastError):
        table = Table("", sample.loc[:, ~sample.columns.duplicated()])
        roles = time_roles(table, replace(ReadSettings(), time=tuple(named)), Findings())
        return [*roles.get("stamp", ()), *roles.get("date", ())]
    return []


def _first_midnight(since: pd.Timestamp | None) -> datetime.datetime:
    """A midnight that lies before `since` on every clock, since a column's stamps may be in any zone."""
    if since is None:
        return _BEFORE_ANY_READING
    return (since.tz_localize(None) - pd.Timedelta(days=1)).normalize().to_pydatetime()


def _bound(column: pd.Series, midnight: datetime.datetime) -> object:
    """`midnight` as the column writes its times; None if SQL would not put them in order."""
    values = column.dropna()
    if pd.api.types.is_datetime64_any_dtype(column):
        return midnight
    if pd.api.types.is_numeric_dtype(column):
        low, high = _USUAL_EPOCH_SECONDS
        unit = next((unit for unit in _EPOCH_UNITS if values.between(low * unit, high * unit).all()), None)
        return unit and unit * int(midnight.replace(tzinfo=datetime.UTC).timestamp())
    return midnight.date().isoformat() if values.astype(str).str.match(r"\d{4}-\d\d-\d\d").all() else None


def _pieces(
    result: sa.CursorResult[Any], name: str, size: int, restart_timeout: Callable[[], None]
) -> Iterator[pd.DataFrame]:
    """The rows, with numbers for headers."""
    if not result.returns_rows:
        raise KoopcastError(f"data.query must be a SELECT, and {name} is not.")
    for rows in result.partitions(size):
        restart_timeout()
        yield pd.DataFrame(dict(enumerate(map(_column, zip(*rows, strict=True)))))


def _fetched(result: sa.CursorResult[Any], name: str, restart_timeout: Callable[[], None]) -> pd.DataFrame:
    pieces, count = [], 0
    for piece in _pieces(result, name, _ROWS_AT_ONCE, restart_timeout):
        limits.check_shape(name, count := count + len(piece), piece.shape[1])
        pieces.append(piece)
    headers = list(result.keys())
    if not pieces:
        return pd.DataFrame(columns=headers)
    # A piece in which a column is all NULL does not know that column's type.
    frame = pd.concat([piece.dropna(axis=1, how="all") for piece in pieces], ignore_index=True)
    return frame.reindex(columns=range(len(headers))).set_axis(headers, axis=1)


def _column(values: Sequence[Any]) -> pd.Series:
    """A driver's values as a column of numbers, times or text."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds and kinds <= {datetime.datetime, datetime.date}:
        is_zoned = any(getattr(value, "tzinfo", None) for value in values)
        return pd.to_datetime(pd.Series(values, dtype=object), utc=is_zoned, errors="coerce")
    if kinds <= {int, float, bool, Decimal}:
        numbers = pd.Series([float("nan") if value is None else float(value) for value in values], dtype=float)
        if float not in kinds and numbers.abs().between(_LARGEST_EXACT_FLOAT, float("inf"), "left").any():
            return pd.Series([None if value is None else str(value) for value in values], dtype=object)  # long ids
        return numbers.astype(int) if kinds == {int} and numbers.notna().all() else numbers
    if kinds == {str}:
        return pd.Series(values, dtype=pd.StringDtype("pyarrow"))
    # SQLite lets one column hold both numbers and text.
    return pd.Series([one if one is None or type(one) in (int, float) else str(one) for one in values], dtype=object)
