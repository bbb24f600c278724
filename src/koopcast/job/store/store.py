"""The store as a whole: its format, its lock, and its parts."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from koopcast.errors import KoopcastError
from koopcast.job.store.description import Description
from koopcast.job.store.files import DamagedFileError, read_json, read_parquet, write_json, write_parquet
from koopcast.job.store.inputs import Inputs
from koopcast.job.store.latest import Latest
from koopcast.job.store.monthly import set_aside
from koopcast.job.store.record import IssueRecord
from koopcast.runtime.locks import locked
from koopcast.version import __version__

FORMAT = 1  # raise it only once between two releases; docs/layout.md says which formats are released
_MANIFEST = "store.json"


@dataclass(frozen=True)
class _Manifest:
    format: int
    koopcast: str
    data: Description | None = None  # None until some readings have been kept


class Store:
    """Reading needs no lock. Only a run writes, within `writing`."""

    def __init__(self, out: Path) -> None:
        self.out, self.folder = out, out / "store"
        self.damaged: set[Path] = set()  # the files that were found damaged
        self.inputs = Inputs(self.folder, self.damaged)
        self.record = IssueRecord(self.folder, self.damaged)
        self.latest = Latest(out, self.folder)
        self.description = self._read_description()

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
            self.description = self._read_description()
            self.latest.settle()
            for pattern in (".*.part", "*/.*.part"):
                for unfinished in self.folder.glob(pattern):
                    unfinished.unlink()
            yield

    def describe(self, description: Description | None) -> None:
        write_json(self.folder / _MANIFEST, asdict(_Manifest(FORMAT, __version__, description)))
        self.description = description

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

    def _read_description(self) -> Description | None:
        path = self.folder / _MANIFEST
        _refuse_newer(path)
        try:
            manifest = read_json(path, _Manifest)
        except DamagedFileError as error:
            raise KoopcastError(f"{error} Restore it from a copy, or choose another folder for out.") from None
        return manifest and manifest.data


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
