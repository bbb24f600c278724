"""A job's models, in `out/models`: a saved model for each of the last fits, and a record of all in `fits.json`."""

import hashlib
import re
import shutil
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from koopcast.config import Config
from koopcast.data.load_data import LoadData
from koopcast.job.refit import NewFit
from koopcast.job.refit_policy import FitRecord
from koopcast.job.store.files import TIME_NAME, DamagedFileError, read_json, time_of_name, write_json
from koopcast.prediction.fitted_model import FittedModel
from koopcast.saving import storage

_FITS = "fits.json"
_HELD_OUT = "held_out.json"
_OWN_FOLDER = re.compile(rf"{TIME_NAME}|pinned-[0-9a-f]{{8}}")


class Version(NamedTuple):
    name: str
    fitted: FittedModel
    held: LoadData


class Versions:
    def __init__(self, folder: Path, config: Config, damaged: set[Path]) -> None:
        self.folder, self.config = folder, config
        try:
            self.fits: list[FitRecord] = read_json(self.folder / _FITS, list[FitRecord]) or []
        except DamagedFileError:
            damaged.add(self.folder / _FITS)
            self.fits = []
        self.fits = self.fits or self._fits_in_the_folder()

    @property
    def taken(self) -> list[FitRecord]:
        """The fits that can be used, newest first."""
        return [fit for fit in self.fits[::-1] if fit.outcome == "taken"]

    @property
    def last_taken(self) -> FitRecord | None:
        """The newest fit that was taken, even if it has since been found damaged."""
        return next((fit for fit in self.fits[::-1] if fit.outcome in ("taken", "damaged")), None)

    def record(self, fit: FitRecord) -> None:
        """Adds the record, or replaces the one of the same version."""
        self.fits = list(({one.version: one for one in self.fits} | {fit.version: fit}).values())
        write_json(self.folder / _FITS, [asdict(one) for one in self.fits])

    def open(self, name: str) -> Version:
        return Version(name, *self._load(self.folder / name)[:2])

    def open_pinned(self, checkpoint: str) -> Version:
        """The model that `checkpoint` names. One from outside the job is left as it is, and a copy is updated."""
        folder = Path(checkpoint).expanduser()
        if folder.resolve().parent == self.folder.resolve():
            return self.open(folder.resolve().name)
        manifest = folder / storage.MANIFEST
        name = f"pinned-{hashlib.sha256(manifest.read_bytes() if manifest.is_file() else b'').hexdigest()[:8]}"
        try:
            return self.open(name)
        except ValueError:  # there is no copy yet, or it is damaged
            return Version(name, *self._load(folder)[:2])

    def mark_damaged(self, fit: FitRecord, why: str) -> None:
        self.record(replace(fit, outcome="damaged", why=why))

    def save(self, version: Version) -> None:
        storage.save(self.folder / version.name, version.fitted, version.held)

    def save_new(self, name: str, new: NewFit, load: LoadData, is_taken: bool) -> None:
        storage.save(self.folder / name, new.fitted, load)
        if is_taken:
            write_json(self.folder / name / _HELD_OUT, new.held_out_errors)

    def held_out_errors(self, name: str) -> dict[str, float]:
        try:
            return read_json(self.folder / name / _HELD_OUT, dict[str, float]) or {}
        except DamagedFileError:
            return {}

    def drop_old(self, count: int, in_use: str | None) -> None:
        """Keeps the last `count` fits that were taken, the model in use, and a last fit that was rejected."""
        kept = {in_use, *(fit.version for fit in (*self.taken[:count], *self.fits[-1:]))}
        if checkpoint := self.config["checkpoint"]:
            kept.add(Path(checkpoint).expanduser().resolve().name)
        for folder in self.folder.glob("*"):
            if folder.name not in kept and _OWN_FOLDER.fullmatch(folder.name):
                shutil.rmtree(folder, ignore_errors=True)

    def is_kept(self, fit: FitRecord) -> bool:
        return (self.folder / fit.version).is_dir()

    def _fits_in_the_folder(self) -> list[FitRecord]:
        """Stands in for a record that is lost. Only a fit that was taken has its held-out errors beside it."""
        names = sorted(file.parent.name for file in self.folder.glob(f"*/{_HELD_OUT}"))
        return [
            FitRecord(
                pd.Timestamp(time_of_name(name), unit="s").isoformat(),
                name,
                "Not known.",
                "taken",
                "Its record was lost.",
                "",
            )
            for name in names
            if re.fullmatch(TIME_NAME, name)
        ]

    def _load(self, folder: Path) -> storage.Opened:
        if not self.config["model"]["_target_"].startswith("koopcast."):
            from koopcast.fitting.chunk import build_model

            build_model(self.config)  # imports the user's own model, which is trusted because the job names it
        return storage.load(folder)
