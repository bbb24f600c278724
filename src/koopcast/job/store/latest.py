"""`out/latest`: a link to the folder that holds the newest forecast's files.

A run writes a new folder in full, and then switches the link in one step. Inside that folder, `.record` holds the
files that belong in the store, under their final paths. They are moved there after the switch, by the same run or else
by the next. So the record has a forecast if, and only if, a run ended with that forecast in `latest`.
"""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from koopcast.job.store.files import name_of_time
from koopcast.job.store.record import TABLES

_RECORD = ".record"
_WAITING = ".waiting"  # ends a waiting file's name, so that no search for Parquet files finds it early


class Latest:
    def __init__(self, out: Path, store: Path) -> None:
        self.path, self.store, self.outputs = out / "latest", store, store / "outputs"

    @contextmanager
    def replaced(self, issued: int) -> Iterator[Path]:
        """A new, empty folder, which becomes `latest` once the block ends without error."""
        folder = self.outputs / f"{name_of_time(issued)}-{uuid.uuid4().hex[:6]}"
        previous = self.path.resolve()
        # The previous folder stays for one more run, for a reader who followed the link a moment ago.
        for stale in self.outputs.glob("*"):
            if stale.resolve() != previous:
                shutil.rmtree(stale, ignore_errors=True)
        try:
            folder.mkdir(parents=True)
            yield folder
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        self._switch_to(folder)

    def waiting_path(self, folder: Path, final: Path) -> Path:
        """Where a new `folder` holds the file that belongs at `final` in the store."""
        return folder / _RECORD / f"{final.relative_to(self.store)}{_WAITING}"

    def settle(self) -> None:
        """Moves the record of the forecast in `latest` into the store, if that is still to be done."""
        waiting = self.path / _RECORD
        if not waiting.is_dir():
            return
        files = [file.relative_to(waiting) for file in waiting.rglob(f"*{_WAITING}")]
        for file in sorted(files, key=lambda file: file.parts[0] == TABLES[-1]):
            final = self.store / str(file).removesuffix(_WAITING)
            final.parent.mkdir(parents=True, exist_ok=True)
            (waiting / file).replace(final)
        shutil.rmtree(waiting)

    def _switch_to(self, folder: Path) -> None:
        link = self.path.with_name(".latest.part")
        link.unlink(missing_ok=True)
        try:
            link.symlink_to(os.path.relpath(folder, self.path.parent), target_is_directory=True)
        except OSError:  # some file systems have no links, and Windows needs a privilege for them
            link = folder
        # Only a link can replace a link in one step. Otherwise `latest` is absent for a moment.
        if os.path.lexists(self.path) and not (link.is_symlink() and self.path.is_symlink()):
            self.path.replace(self.outputs / f"previous-{uuid.uuid4().hex[:6]}")
        link.replace(self.path)
