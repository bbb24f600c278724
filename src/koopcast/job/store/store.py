"""The store as a whole: its format, its lock, and its parts."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from koopcast.errors import KoopcastError
from koopcast.fleet.routing import TOP, shard_name
from koopcast.job.store.description import Description, FleetDescription
from koopcast.job.store.files import DamagedFileError, read_json, read_parquet, write_json, write_parquet
from koopcast.job.store.inputs import Inputs
from koopcast.job.store.latest import Latest
from koopcast.job.store.monthly import set_aside
from koopcast.job.store.record import IssueRecord
from koopcast.runtime.locks import locked
from koopcast.version import __version__

FORMAT = 1  # raise it only once between two releases; see CONTRIBUTING.md
_MANIFEST = "store.json"
# A shard's rows of these tables lie within the job's own, so that each reads as one table however large the fleet.
_SHARED_TABLES = ("readings", "set_aside", "replaced", "forecasts", "peaks", "parts", "status")


@dataclass(frozen=True)
class _Manifest:
    format: int
    koopcast: str
    data: Description | None = None  # None until some readings have been kept
    fleet: FleetDescription | None = None  # in place of `data`, if the job works by shard


class Store:
    """Reading needs no lock. Only a run writes, within `writing`.

    With a `shard`, it is that shard's part of a fleet's store. The shard `TOP` is the total, or a tree's parents.
    """

    def __init__(self, out: Path, shard: int | None = None) -> None:
        self.out, self._shard = out, shard
        self.folder = self._table_folder(shard, "")
        self.models = out / "models" / ("" if shard is None else shard_name(shard))
        self.damaged: set[Path] = set()  # the files that were found damaged
        self.inputs = Inputs(partial(self._table_folder, shard), self.damaged)
        self.record = self.record_of(shard)
        self.latest = Latest(out, out / "store")
        self.description, self.fleet = self._read_descriptions()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Takes the job's lock, and finishes what a killed run has left undone."""
        found = [path for path in (self.latest.path, *self.folder.glob("[!.]*")) if os.path.lexists(path)]
        # Look for the manifest last, since another first run may be making the store at this moment.
        if found and not (self.folder / _MANIFEST).exists():
            raise KoopcastError(f"{found[0]} is not part of a job's store. Choose another folder for out.")
        with locked(self.folder / ".running", f"Another run of this job is under way in {self.out}. Wait for it."):
            if not (self.folder / _MANIFEST).exists():
                self.describe(None)
            self.description, self.fleet = self._read_descriptions()
            self.latest.settle()
            self.tidy()
            yield

    def tidy(self) -> None:
        """Deletes the half-written files of a killed run."""
        for folder in {
            self.folder,
            *self.folder.glob("*"),
            *(self._table_folder(self._shard, one) for one in _SHARED_TABLES),
        }:
            for unfinished in folder.glob(".*.part"):
                unfinished.unlink()

    def record_of(self, shard: int | None) -> IssueRecord:
        return IssueRecord(partial(self._table_folder, shard), self.damaged)

    def records(self, with_the_tops: bool = False) -> list[IssueRecord]:
        """The job's own record, and then each shard's. The top's repeats rows of the job's own."""
        shards = [*range(len(self.fleet.firsts)), *[TOP] * with_the_tops] if self.fleet else []
        return [self.record, *map(self.record_of, shards)]

    def describe(self, description: Description | None, fleet: FleetDescription | None = None) -> None:
        write_json(self.folder / _MANIFEST, asdict(_Manifest(FORMAT, __version__, description, fleet)))
        self.description, self.fleet = description, fleet

    @property
    def has_data(self) -> bool:
        """Whether a run has kept any readings, or divided a fleet."""
        return bool(self.description or self.fleet)

    def read_state(self, name: str, annotation: Any) -> Any:
        """A small JSON file that a job can do without. None if it is absent or damaged."""
        try:
            return read_json(self.folder / name, annotation)
        except DamagedFileError:
            self.damaged.add(self.folder / name)
            return None

    def kept_table(self, name: str) -> pd.DataFrame | None:
        """The last good copy of a table that is read whole on each run, such as the events."""
        path = self.folder / f"{name}.parquet"
        try:
            return read_parquet(path) if path.exists() else None
        except DamagedFileError:
            self.damaged.add(path)
            return None

    def keep_table(self, name: str, table: pd.DataFrame) -> None:
        write_parquet(self.folder / f"{name}.parquet", table)

    def set_damaged_files_aside(self) -> list[Path]:
        """Renames the files that were found damaged, so that each is reported once. Returns their paths."""
        found = sorted(self.damaged)
        for path in found:
            set_aside(path)
        self.damaged.clear()
        return found

    def _table_folder(self, shard: int | None, table: str) -> Path:
        if shard is None:
            return self.out / "store" / table
        if shard != TOP and table in _SHARED_TABLES:
            return self.out / "store" / table / shard_name(shard)
        return self.out / "store" / "shards" / shard_name(shard) / table

    def _read_descriptions(self) -> tuple[Description | None, FleetDescription | None]:
        path = self.folder / _MANIFEST
        _refuse_newer(path)
        try:
            manifest = read_json(path, _Manifest)
        except DamagedFileError as error:
            raise KoopcastError(f"{error} Restore it from a copy, or choose another folder for out.") from None
        return (manifest.data, manifest.fleet) if manifest else (None, None)


def _refuse_newer(manifest: Path) -> None:
    try:
        version = int(json.loads(manifest.read_bytes())["format"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return
    if version > FORMAT:
        raise KoopcastError(
            f"The store at {manifest.parent} has format {version}, and this koopcast reads up to format {FORMAT}. "
            "Upgrade koopcast."
        )
