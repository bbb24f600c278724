"""A fleet's tables. Each shard writes a part of each, and the parts are put in place once all are there."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq

from koopcast.errors import KoopcastError
from koopcast.fleet.routing import TOP
from koopcast.runtime.files import replacing
from koopcast.runtime.tables import remove_table, write_table


@dataclass(frozen=True)
class TableParts:
    scratch: Path
    table_format: str

    def write(self, name: str, shard: int, table: pd.DataFrame) -> None:
        """`name` is like forecast.csv, whatever the format."""
        number = "top" if shard == TOP else f"{shard:05}"
        write_table(self.scratch / name / f"part-{number}.{self.table_format}", table)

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
