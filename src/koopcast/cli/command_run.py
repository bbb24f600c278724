"""One run of a command: its config, its output folder, and the steps that commands share."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from koopcast.config import Config
from koopcast.data import demo
from koopcast.data.cleaning import cleaner
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError
from koopcast.reading.formats.files_and_archives import files_at
from koopcast.reading.read import read_remembering
from koopcast.reading.remembered import SOURCE_KEYS
from koopcast.reading.table import Findings
from koopcast.runtime.tables import columns_of, in_format, remove_table, write_table
from koopcast.runtime.workspace import Workspace, log_folder

UNFINISHED = ".unfinished"  # the folder in `out` for work that is under way


class ExitStatus(int):
    """What a command returns in place of a score, to choose the exit status."""


@dataclass(frozen=True)
class CommandRun:
    config: Config
    out: Path
    overrides: tuple[str, ...]  # the `key=value` settings of the job file, then those of the command line
    config_dirs: tuple[str, ...]  # the user's own config folders
    typed: tuple[str, ...] = ()  # those of `overrides` that are from the command line

    def __post_init__(self) -> None:
        # Check the folder now, so that the run does not fail after a long fit.
        nearest = next(folder for folder in (self.out, *self.out.absolute().parents) if os.path.exists(folder))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise KoopcastError(f"Cannot write to out={self.out}: {nearest} is not a writable folder.")

    @property
    def workspace(self) -> Workspace:
        return Workspace(log_folder(self.out, self.config), self.out.absolute() / UNFINISHED)

    @property
    def log_folder(self) -> str:
        return log_folder(self.out, self.config).name

    def refuse_checkpoint(self) -> None:
        if self.config["checkpoint"] is not None:
            raise KoopcastError(
                "A backtest fits its own model, which cannot have seen its origins. Leave out checkpoint=."
            )

    def was_given(self, key: str) -> bool:
        """Whether the key was set on the command line, or in the job file."""
        return any(override.lstrip("+").startswith(f"{key}=") for override in self.overrides)

    def read(self, remembered: Config | None = None, **needed: object) -> LoadData:
        """Reads the data and prints what was found.

        A `data.*` key that the user left unset is taken from `needed`, or else from `remembered`, which holds the
        settings of an earlier reading.
        """
        settings: Config = needed | {key: value for key, value in self.config["data"].items() if value is not None}
        source = settings.pop("path", None)
        if source is None:
            source = demo.demo_table()
            demo_settings = {"target": demo.TARGET, "timezone": demo.TIMEZONE, "country": demo.COUNTRY}
            remembered = demo_settings | (remembered or {})
            print("No data.path: using the demo data (AEMO, through the R package fpp2).")
        load = read_remembering(source, settings, remembered or {})
        print_reading(load)
        return load

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        write_table(self.table_path(name), table)

    def table_path(self, name: str) -> Path:
        """Where the table goes, in the format that is asked for. It must not replace one of the run's input files."""
        path = self.out / (name := in_format(name, self.config["format"]))
        for key in SOURCE_KEYS if path.exists() else ():
            source = self.config["data"][key]
            if source is not None and key != "query" and any(map(path.samefile, _input_files(source))):
                raise KoopcastError(f"Writing {name} would replace a file of data.{key}. Choose another out=.")
        return path

    def remove_stale(self, name: str, *columns: str) -> None:
        """Removes a table that an earlier run left in `out`, and that this run does not write.

        The file is removed only if it has all the `columns`, so that a user's file of the same name is safe.
        """
        for path in (self.out / name, self.out / in_format(name, "parquet")):
            if set(columns_of(path)) >= set(columns):
                remove_table(path)

    def write_changes(self, load: LoadData, *changes: pd.DataFrame) -> str:
        """Writes cleaning.csv, and returns the line that sums it up."""
        table = cleaner.merged(changes)
        self.write_table("cleaning.csv", cleaner.as_text(table, load))
        print(summary := cleaner.summary(table))
        return summary

    def write_status(self, status: pd.DataFrame) -> list[str]:
        """Writes status.csv, and returns a line that counts the series that the model did not forecast, if any."""
        self.write_table("status.csv", status)
        counts = status[status["status"] != "ok"].groupby("status")["series"].nunique()
        if counts.empty:
            return []
        wording = {"fallback": "got a fallback", "skipped": "skipped"}
        line = ", ".join(f"{count:,} series {wording[kind]}" for kind, count in counts.items()) + "; see status.csv."
        print(line)
        return [line]

    def finish(self, *names: str) -> None:
        """Deletes the work that was kept for resuming, and prints which of the named outputs exist."""
        self.workspace.clear()
        written = (in_format(name, self.config["format"]) for name in names)
        print(f"Wrote {', '.join(name for name in written if (self.out / name).exists())} in {self.out}")


def _input_files(source: str) -> list[Path]:
    with suppress(KoopcastError):  # the source may be a column or a database
        return files_at(source, Findings())
    return []


def print_reading(load: LoadData) -> None:
    print(f"Read {load!r}.")
    for note in load.notes:
        print(f"  {note}")


def print_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        print(
            " ", name.ljust(widths[0]), *(cell.rjust(width + 1) for cell, width in zip(cells, widths[1:], strict=True))
        )
