"""Connects to a database through SQLAlchemy. Every wait has a time limit, and no error shows a password."""

import queue
import threading
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

import sqlalchemy as sa

from koopcast.errors import KoopcastError
from koopcast.passwords import for_display, masked, unmasked

Result = TypeVar("Result")

# The seconds to wait for a connection or a lock, and then for each answer. A URL's parameters can change either.
_TIMEOUTS = {"connect_timeout": 15, "query_timeout": 120}
_GRACE_SECONDS = 2  # so that a driver's own timeout, which has the better message, comes first
_LONGEST_MESSAGE = 300


class Database:
    """A database that a setting names. `key` is that setting, for messages."""

    def __init__(self, url: str, key: str) -> None:
        self.name = for_display(url)
        try:
            parsed = sa.make_url(masked(url))
        except (sa.exc.ArgumentError, ValueError):
            raise KoopcastError(
                f"Cannot read {key} as a database URL. Write it like postgresql://user@host/database or "
                "sqlite:///file.db."
            ) from None
        self._timeouts = {name: _seconds(parsed.query.get(name, usual), name) for name, usual in _TIMEOUTS.items()}
        parsed = parsed.difference_update_query(_TIMEOUTS)
        parameters = {
            name: unquote(unmasked(value))
            for name, value in parsed.query.items()
            if isinstance(value, str) and unmasked(value) != value
        }
        password = parsed.password and unquote(unmasked(parsed.password))
        self._secrets = [secret for secret in (password, *parameters.values()) if secret]
        self._url = parsed.set(drivername=_driver(parsed.drivername), password=password).update_query_dict(parameters)

    def run(self, work: Callable[[sa.Connection, Callable[[], None]], Result], to_write: bool = False) -> Result:
        """Calls `work(connection, restart_timeout)` in one transaction, and commits only if `to_write` is true.

        Long work must call `restart_timeout()` after each reply from the database. The work runs in a thread, so that
        the time limit holds for every driver, and for a server that has frozen.
        """
        engine = self._engine(to_write)
        news: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()

        def connect_and_work() -> None:
            try:
                with engine.connect() as connection:
                    news.put(("heard", None))
                    self._prepare(connection, to_write)
                    result = work(connection, lambda: news.put(("heard", None)))
                    if to_write:
                        connection.commit()
                news.put(("done", result))
            except Exception as error:
                news.put(("failed", error))

        threading.Thread(target=connect_and_work, daemon=True).start()
        limit = "connect_timeout"
        while True:
            try:
                event, content = news.get(timeout=self._timeouts[limit] + _GRACE_SECONDS)
            except queue.Empty:
                raise KoopcastError(
                    f"{self.name} timed out: it gave no answer in {self._timeouts[limit]} s. If it is only slow, add "
                    f"?{limit}=SECONDS to its URL."
                ) from None
            if event == "done":
                return content
            if event == "failed":
                raise self._plain_error(content, "connect to" if limit == "connect_timeout" else "use") from None
            limit = "query_timeout"

    def _engine(self, to_write: bool) -> sa.Engine:
        backend, wait = self._url.get_backend_name(), self._timeouts["connect_timeout"]
        if backend == "sqlite" and "uri" not in self._url.query:
            if (file := self._url.database) in (None, "", ":memory:"):
                raise KoopcastError(f"{self.name} names no file. Write it with three slashes, like sqlite:///file.db.")
            if not to_write and not Path(str(file)).is_file():
                raise KoopcastError(f"There is no SQLite file at {file}.")  # connecting would make one
        arguments: dict[str, Any] = {"timeout": wait} if backend == "sqlite" else {}
        if "psycopg" in self._url.drivername:
            arguments = {"connect_timeout": wait}
        try:
            return sa.create_engine(self._url, poolclass=sa.NullPool, connect_args=arguments, hide_parameters=True)
        except ImportError as error:
            package = "'koopcast[postgres]'" if "psycopg" in str(error) and "psycopg2" not in str(error) else error.name
            raise KoopcastError(
                f"{self.name} needs the driver {error.name or self._url.get_driver_name()}, which is not installed. "
                f"Install it with: pip install {package or self._url.get_driver_name()}"
            ) from None
        except sa.exc.NoSuchModuleError:
            raise KoopcastError(
                f"SQLAlchemy knows no database called {self._url.drivername!r}. Use sqlite, postgresql, mysql, mssql "
                "or oracle, or install the package that adds yours to SQLAlchemy."
            ) from None
        except (sa.exc.SQLAlchemyError, ValueError, TypeError) as error:
            raise self._plain_error(error, "connect to") from None

    def _prepare(self, connection: sa.Connection, to_write: bool) -> None:
        """Sets the same time limits on the server. For reading, it also makes the transaction read-only."""
        if connection.dialect.name == "postgresql":
            if not to_write:
                connection.exec_driver_sql("SET TRANSACTION READ ONLY")
            if connection.dialect.driver == "psycopg":
                _read_infinite_times_as_null(connection.connection.driver_connection)
            for setting, limit in (("lock_timeout", "connect_timeout"), ("statement_timeout", "query_timeout")):
                connection.exec_driver_sql(f"SET LOCAL {setting} = {1000 * self._timeouts[limit]}")
        elif connection.dialect.name == "sqlite":
            # Python's driver would begin a transaction only at the first change of rows, after any check or new table.
            connection.exec_driver_sql("BEGIN IMMEDIATE" if to_write else "PRAGMA query_only = ON")

    def _plain_error(self, error: Exception, action: str) -> KoopcastError:
        if isinstance(error, KoopcastError):
            return error
        # The driver's first line has the cause. Later lines quote the statement.
        cause = " ".join((str(getattr(error, "orig", None) or error).splitlines() or [repr(error)])[0].split())
        for secret in self._secrets:
            cause = cause.replace(secret, "***")
        return KoopcastError(f"Cannot {action} {self.name}: {cause[:_LONGEST_MESSAGE].rstrip('.')}.")


def _read_infinite_times_as_null(connection: Any) -> None:
    """PostgreSQL has the times `infinity` and `-infinity`, for either of which psycopg would refuse the whole table."""
    from psycopg.adapt import Loader

    oids = [connection.adapters.types[name].oid for name in ("date", "timestamp", "timestamptz")]
    usual = {oid: connection.adapters.get_loader(oid, Loader.format) for oid in oids}

    class FiniteLoader(Loader):
        def __init__(self, oid: int, context: Any = None) -> None:
            super().__init__(oid, context)
            self._load = usual[oid](oid, context).load

        def load(self, data: Any) -> Any:
            return None if data[-3:] == b"ity" else self._load(data)

    for oid in oids:
        connection.adapters.register_loader(oid, FiniteLoader)


def _driver(scheme: str) -> str:
    """PostgreSQL's plain schemes take whichever of its two usual drivers is installed."""
    if scheme not in ("postgres", "postgresql"):
        return scheme
    return "postgresql+psycopg2" if not _is_installed("psycopg") and _is_installed("psycopg2") else "postgresql+psycopg"


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except (ImportError, ValueError):
        return False


def _seconds(value: object, name: str) -> int:
    if not str(value).isdecimal() or not 0 < int(str(value)) <= 86400:
        raise KoopcastError(f"{name} in a database URL must be a whole number of seconds, from 1 to 86400.")
    return int(str(value))
