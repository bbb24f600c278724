"""Opens one of a job's sources. It reads only what is new, and a bad file or cell costs nothing but itself."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from koopcast.job.causes import Cause, explained
from koopcast.reading.formats.database_source import DatabaseSource
from koopcast.reading.formats.sources import OpenedTables, data_files, open_file_of, open_tables
from koopcast.reading.table import BadCellsError, Findings, ReadSettings, Table

Result = TypeVar("Result")

_MOST_KINDS_OF_BAD_CELL = 12  # each kind takes another pass of the reader
# With a larger share of its cells bad, a table is not read at all. When a source is new, many bad cells more likely
# mean that a setting is wrong.
_MOST_BAD_SHARE = 0.5
_MOST_BAD_SHARE_AT_FIRST = 0.01
_MOST_FAULTS_REMEMBERED = 20_000


@dataclass(frozen=True)
class Bookmark:
    """How far the last run got in one source."""

    read_until: int | None = None  # seconds from 1970; None if the source is still to be read in full
    files: dict[str, list[int]] = field(default_factory=dict)  # by path: the signature of each file that is done
    faults: list[int] = field(default_factory=list)  # hashes of the bad rows, which have been reported


@dataclass
class Feed:
    """Call `read`, take in its results, and then call `bookmark`."""

    key: str  # of the setting `data.KEY`
    source: str | DatabaseSource | OpenedTables  # a shard is given tables that are open already
    earlier: Bookmark | None  # None for a source that has never been read
    settings: ReadSettings
    causes: list[Cause]
    notes: list[str]
    since: pd.Timestamp | None = None  # the time from which a database's rows are read; None if all of the source is

    def __post_init__(self) -> None:
        self._earlier = self.earlier or Bookmark()
        self._files: dict[str, list[int]] = {}
        self._faults: list[int] = []
        self._is_one_source = True

    def new_rows(self) -> DatabaseSource | list[Path]:
        """The database's rows, or the files that are new or changed."""
        if isinstance(self.source, DatabaseSource):
            return self.source
        files = self._new_files(data_files(str(self.source), findings := Findings()))
        self.notes += findings.notes
        return files

    def tables(self) -> OpenedTables:
        """The new tables, for a caller that does not parse them itself."""
        return OpenedTables(table for tables in self.read(OpenedTables) for table in tables)

    def read(self, parse: Callable[[OpenedTables], Result]) -> list[Result]:
        """Parses all the new tables together. If that fails, it parses each file alone, and reports those that fail.

        It raises an error only if the source is one file or table, and that cannot be read.
        """
        groups, errors = self._opened()
        results: list[Result] = []
        if len(groups) > 1:
            with suppress(Exception):
                results, groups = [self._parsed([table for group in groups for table in group], parse)], []
        for tables in groups:
            try:
                results.append(self._parsed(tables, parse))
            except Exception as error:
                errors.append(error)
        if errors and not results and self._is_one_source:
            raise errors[0]
        for failure in errors[:3]:
            more = f" {len(errors) - 3:,} more files failed too." if len(errors) > 3 and failure is errors[2] else ""
            self.causes.append(
                Cause(f"A file of data.{self.key} is left out. {explained(failure)}{more}", widens=self.key != "rival")
            )
        return results

    def report(self, cause: Cause, rows: pd.DataFrame) -> None:
        """Reports bad `rows`. They degrade only the first run that meets them, since a source may keep them."""
        hashes = pd.util.hash_pandas_object(rows.astype(str), index=False).to_numpy() >> np.uint64(1)
        self._faults += hashes.tolist()
        if np.isin(hashes, np.array(self._earlier.faults, dtype=np.uint64)).all():
            self.notes.append(f"As on the last run: {cause.text}")
        else:
            self.causes.append(cause)

    def bookmark(self, read_until: int, is_all_taken: bool) -> Bookmark:
        """`is_all_taken` is false if the files hold rows from after the issue, for which they must be read again."""
        files = self._files if is_all_taken else self._earlier.files
        return Bookmark(read_until, files, sorted(set(self._faults))[:_MOST_FAULTS_REMEMBERED])

    def _opened(self) -> tuple[list[list[Table]], list[Exception]]:
        """The tables of the database, or of each file that is new or changed; and the errors of the other files."""
        if isinstance(self.source, OpenedTables):
            self._is_one_source = len(self.source) == 1
            return [[table] for table in self.source], []
        rows, findings = self.new_rows(), Findings()
        groups, errors, root = [], [], Path(str(self.source)).expanduser()
        for one in rows if isinstance(rows, list) else [rows]:
            try:
                opener = partial(open_file_of, root, one) if isinstance(one, Path) else partial(open_tables, one)
                groups.append(opener(self.settings, findings))
            except Exception as error:
                errors.append(error)
        self.notes += findings.notes
        return groups, errors

    def _new_files(self, paths: list[Path]) -> list[Path]:
        """The files whose content is new. Reading an old file again would undo the corrections in later ones."""
        self._is_one_source = len(paths) == 1
        if self._is_one_source:
            return paths
        new, done = list[Path](), list[Path]()
        for path in paths:
            earlier = self._earlier.files.get(name := str(path.absolute()))
            if signature := _signature(path, earlier):
                self._files[name] = signature
            (done if signature and earlier and signature[0] == earlier[0] else new).append(path)
        # An interval that is to be resampled may begin in one file and end in the next.
        previous = [path for path in done if new and path < new[0]][-1:] if self.settings.resample else []
        return [*previous, *new]

    def _parsed(self, tables: list[Table], parse: Callable[[OpenedTables], Result]) -> Result:
        """Blanks the cells that the reader refuses, until it can read the rest."""
        most = _MOST_BAD_SHARE_AT_FIRST if self.earlier is None else _MOST_BAD_SHARE
        cells_left, found = most * sum(table.cells.size for table in tables), []
        while True:
            try:
                result = parse(OpenedTables(tables))
                break
            except BadCellsError as error:
                tables, rows, count = _without(tables, error)
                found.append((error, rows))
                cells_left -= count
                if not count or cells_left < 0 or len(found) > _MOST_KINDS_OF_BAD_CELL:
                    raise found[0][0] from None
        for fault, rows in found:
            text = f"Bad values in {len(rows):,} row(s) of data.{self.key} are left out. {fault}"
            self.report(Cause(text, widens=False), rows)
        return result


def _without(tables: list[Table], error: BadCellsError) -> tuple[list[Table], pd.DataFrame, int]:
    """The tables without the error's cells; the rows that held those cells; and the number of cells."""
    kept, bad_rows, count = [], [pd.DataFrame()], 0
    for table in tables:
        cells = table.cells
        is_bad = {name: cells.index.isin(lines) for name, lines in error.lines.items() if table.name == error.table}
        if is_bad:
            bad_rows.append(cells[np.any(list(is_bad.values()), axis=0)])
            in_cells = {name: rows for name, rows in is_bad.items() if name in cells}
            is_dropped = np.any([cells.index.isin([]), *(is_bad[name] for name in is_bad.keys() - in_cells)], axis=0)
            cells = cells.assign(**{name: cells[name].mask(rows) for name, rows in in_cells.items()})[~is_dropped]
            count += sum(int(rows.sum()) for rows in in_cells.values()) + int(is_dropped.sum()) * cells.shape[1]
        kept.append(replace(table, cells=cells))
    return kept, pd.concat(bad_rows), count


def _signature(path: Path, earlier: list[int] | None) -> list[int] | None:
    """The file's checksum, size and time, or None if it cannot be read. An unchanged file is not read again."""
    try:
        status = path.stat()
        known = [status.st_size, status.st_mtime_ns]
        if earlier and earlier[1:] == known:
            return earlier
        with path.open("rb") as stream:
            return [int(hashlib.file_digest(stream, "sha256").hexdigest()[:15], 16), *known]
    except OSError:
        return None
