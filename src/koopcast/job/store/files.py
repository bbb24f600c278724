"""The store's two kinds of file, and its times."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from koopcast.errors import KoopcastError
from koopcast.runtime.files import replacing, write_text
from koopcast.saving.schema import parse


class DamagedFileError(KoopcastError):
    pass


def write_parquet(path: Path, table: pd.DataFrame) -> None:
    """Text and times get one type each, even in a column that is all blank, so that a folder reads as one table."""
    columns = {}
    for name, column in table.items():
        if pd.api.types.is_datetime64_any_dtype(column):
            column = column.dt.as_unit("us")
        is_text = not (pd.api.types.is_numeric_dtype(column) or pd.api.types.is_datetime64_any_dtype(column))
        columns[str(name)] = pa.array(column, pa.string() if is_text else None, from_pandas=True)
    with replacing(path) as stream:
        pq.write_table(pa.table(columns), stream, compression="zstd", write_page_checksum=True)


def read_parquet(path: Path, columns: list[str] | None = None) -> pd.DataFrame:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            table = file.read(columns, use_threads=False).to_pandas(use_threads=False)
    except PermissionError as error:
        raise KoopcastError(f"Cannot read {path}: {error.strerror}.") from None
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, MemoryError):
            raise
        raise DamagedFileError(f"The store's file {path} is damaged.") from None
    # Under pandas 2, Arrow gives pytz's UTC. Joining such times to others in the standard UTC loses their type.
    return table.assign(**{name: table[name].dt.tz_convert("UTC") for name in table.select_dtypes("datetimetz")})


def write_json(path: Path, content: object) -> None:
    """Leaves the file alone if it already has this content."""
    text = json.dumps(content, indent=1) + "\n"
    if not (path.is_file() and path.read_bytes() == text.encode()):
        write_text(path, text)


def read_json(path: Path, annotation: Any) -> Any:
    """The file's content, checked against a type annotation. None if there is no such file."""
    try:
        return parse(json.loads(path.read_bytes()), annotation, path.name)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise KoopcastError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise DamagedFileError(f"The store's file {path} is damaged.") from None


def seconds_of(times: pd.Series) -> Any:
    """The times as an array of seconds from 1970. A time with no zone counts as UTC."""
    return pd.DatetimeIndex(times).as_unit("s").asi8


def times_of(seconds: Any, is_zoned: bool) -> pd.DatetimeIndex:
    """The inverse of `seconds_of`. NaN becomes NaT."""
    return pd.DatetimeIndex(pd.to_datetime(seconds, unit="s", utc=is_zoned))


def name_of_time(seconds: int) -> str:
    """A time of issue, in UTC, as the name of a file or a folder. Such names sort in order of time."""
    return f"{pd.Timestamp(seconds, unit='s'):%Y-%m-%dT%H%M%S}"


TIME_NAME = r"\d{4}-\d\d-\d\dT\d{6}"


def time_of_name(name: str) -> int:
    return int(pd.Timestamp(f"{name[:13]}:{name[13:15]}:{name[15:17]}").timestamp())
