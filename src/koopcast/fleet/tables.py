"""A fleet's tables. Each shard writes a part of each, and the parts are put in place once all are there."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq

from koopcast.errors import KoopcastError
from koopcast.fleet.routing import shard_name
from koopcast.runtime.files import replacing
from koopcast.runtime.tables import remove_table, write_table


@dataclass(frozen=True)
class TableParts:
    scratch: Path
    table_format: str

    def write(self, name: str, shard: int, table: pd.DataFrame) -> None:
        """`name` is like forecast.csv, whatever the format."""
        write_table(self.scratch / name / f"part-{shard_name(shard)}.{self.table_format}", table)

    def draft(self, name: str, shard: int) -> Path:
        """Where a shard keeps work that it will finish later."""
        return self.scratch / "drafts" / f"{shard}-{name}"

    def has(self, name: str) -> bool:
        return (self.scratch / name).is_dir()

    def put_in_place(self, name: str, path: Path) -> None:
        """CSV parts are joined into one file. Parquet parts stay as they are, in a folder that reads as one table."""
        folder = self.scratch / name
        parts = sorted(folder.glob(f"part-*.{self.table_format}"))
        if self.table_format == "csv":
            with replacing(path) as joined:
                for number, part in enumerate(parts):
                    with part.open("rb") as stream:
                        header = stream.readline()
                        joined.write(b"" if number else header)
                        shutil.copyfileobj(stream, joined)
            return
        # An empty part may have other column types. Any other file was left by a worker that was killed.
        parts = [part for part in parts if pq.read_metadata(part).num_rows] or parts[:1]
        for other in set(folder.iterdir()) - set(parts):
            other.unlink()
        remove_table(path)
        try:
            folder.rename(path)
        except OSError as error:
            raise KoopcastError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def scratch_in(folder: Path, table_format: str) -> Iterator[TableParts]:
    """A subfolder for this run's own use, which is empty at first and is removed afterwards."""
    scratch = folder.absolute() / "scratch"
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        yield TableParts(scratch, table_format)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(OSError):
            folder.rmdir()
