"""A fleet's readings as pieces of Parquet, each small enough for one worker."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from koopcast.config import Config
from koopcast.data.names import folded
from koopcast.errors import KoopcastError
from koopcast.fleet.outcomes import NeedsOneProcessError
from koopcast.reading.formats.database_source import DatabaseSource
from koopcast.reading.formats.parquet_folders import ids_in_path, may_hold_ids
from koopcast.reading.formats.sources import data_files
from koopcast.reading.headers import names_series
from koopcast.reading.table import Findings

_ROWS_IN_A_PIECE = 3_000_000
_ROWS_AT_ONCE = 500_000

Rows = DatabaseSource | list[Path]


class FileSlice(NamedTuple):
    """Some row groups of one file."""

    file: Path
    name: str  # for messages. Slices with one name are one table.
    row_groups: list[int]
    rows: int
    ids: dict[str, str]  # the columns that its folders' names stand for

    def batches(self, columns: list[str] | None = None) -> Iterator[pa.Table]:
        with pq.ParquetFile(self.file) as file:
            absent = {key: value for key, value in self.ids.items() if key not in file.schema_arrow.names}
            for batch in file.iter_batches(_ROWS_AT_ONCE, self.row_groups, columns, use_threads=False):
                table = pa.Table.from_batches([batch]).replace_schema_metadata(file.schema_arrow.metadata)
                for key, value in absent.items():
                    table = table.append_column(key, pa.repeat(value, len(batch)))
                yield table


@dataclass(frozen=True)
class LongSource:
    slices: list[FileSlice]
    id_column: str
    unreadable: list[str]  # a message for each file that is left out

    @property
    def rows(self) -> int:
        return sum(file_slice.rows for file_slice in self.slices)

    def pieces(self) -> list[list[FileSlice]]:
        pieces: list[list[FileSlice]] = []
        rows = _ROWS_IN_A_PIECE
        for file_slice in self.slices:
            if (rows := rows + file_slice.rows) > _ROWS_IN_A_PIECE:
                pieces.append([])
                rows = file_slice.rows
            pieces[-1].append(file_slice)
        return pieces


def rows_at(data: Config) -> Rows:
    return DatabaseSource.of(data["path"], data["query"]) or data_files(data["path"], Findings())


def is_parquet(file: Path) -> bool:
    return file.suffix.lower() in (".parquet", ".pq")


def long_source(data: Config, scratch: Path, least_rows: int, rows: Rows | None = None) -> LongSource | None:
    """The readings, if they are in Parquet or a database, and have an id column and enough rows.

    `rows` are a part of `data.path`, or None for all of it.
    """
    if isinstance(rows := rows or rows_at(data), DatabaseSource):
        from koopcast.reading.formats.database import database_pieces, has_rows

        # Nothing tells the size of a query's result, short of running it.
        if least_rows and (rows.query or not has_rows(rows, least_rows)):
            return None
        files = database_pieces(rows, _ROWS_AT_ONCE, lambda frames: _as_parquet(frames, scratch))
        return _of_files(dict.fromkeys(files, rows.name), None, data["series"], 0)
    if not all(map(is_parquet, rows)):
        return None
    if (root := Path(data["path"]).expanduser()) in rows[0].parents:
        return _of_files({file: str(file.relative_to(root)) for file in rows}, root, data["series"], least_rows)
    return _of_files({file: file.name for file in rows}, None, data["series"], least_rows)


def id_column_among(headers: Iterable[str], given: str | None) -> str | None:
    """`given` is `data.series`. Without it, the header must leave no doubt."""
    headers = list(headers)
    choices = [header for header in headers if folded(header) == folded(str(given))] if given else []
    if not given:
        choices = list(filter(names_series, headers)) or list(filter(may_hold_ids, headers))
    return choices[0] if len(choices) == 1 else None


def _of_files(names: dict[Path, str], root: Path | None, given: str | None, least_rows: int) -> LongSource | None:
    source, id_columns = LongSource([], "", []), dict[str, str | None]()
    for file, name in names.items():
        ids = ids_in_path(file, root, given) if root else {}
        try:
            metadata = pq.read_metadata(file)
        except (pa.ArrowException, OSError) as error:
            source.unreadable.append(f"{name} is left out, since it cannot be read as Parquet: {error}")
            continue
        id_columns[name] = id_column_among(dict.fromkeys([*metadata.schema.names, *ids]), given)
        groups, rows = [], 0
        for group in range(metadata.num_row_groups):
            groups.append(group)
            rows += metadata.row_group(group).num_rows
            if rows >= _ROWS_IN_A_PIECE // 2 or (rows and group == metadata.num_row_groups - 1):
                source.slices.append(FileSlice(file.absolute(), name, groups, rows, ids))
                groups, rows = [], 0
    if source.rows < max(least_rows, 1) or len(found := set(id_columns.values()) - {None}) != 1:
        return None
    strays = [name for name, id_column in id_columns.items() if id_column is None]
    source.unreadable.extend(f"{name} is left out, since it has no column of ids." for name in strays)
    return replace(source, slices=[one for one in source.slices if id_columns[one.name]], id_column=str(found.pop()))


def _as_parquet(frames: Iterable[pd.DataFrame], scratch: Path) -> list[Path]:
    files = []
    for number, frame in enumerate(frames):
        files.append(scratch / f"rows-{number}.parquet")
        mixed = [header for header, dtype in frame.dtypes.items() if pd.api.types.is_object_dtype(dtype)]
        try:
            scratch.mkdir(parents=True, exist_ok=True)
            frame.astype(dict.fromkeys(mixed, "string")).to_parquet(files[-1], index=False)
        except OSError as error:
            raise KoopcastError(f"Cannot write {files[-1]}: {error.strerror or error}.") from error
        except ValueError as error:
            raise NeedsOneProcessError(f"its table cannot be copied: {error}") from error
    return files
