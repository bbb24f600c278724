"""Parquet datasets: folders whose files may lie in subfolders such as `day=2024-03-01` or `meter=17`."""

import os
from pathlib import Path
from urllib.parse import unquote

from koopcast.reading import headers


def dataset_files(folder: Path) -> list[Path]:
    """The Parquet files of a folder whose data is all in its subfolders; none for any other path.

    Files that a writer has marked as hidden or unfinished are left out.
    """
    if not (os.path.isdir(folder) and all(one.is_dir() or _is_hidden(one.name) for one in folder.iterdir())):
        return []
    found = sorted(folder.rglob("*.parquet"))
    return [file for file in found if file.is_file() and not any(map(_is_hidden, file.relative_to(folder).parts))]


def ids_in_path(file: Path, folder: Path, given: str | None) -> dict[str, str]:
    """By column: the ids that the file's subfolders stand for. `given` is `data.series`."""
    pairs = (part.partition("=") for part in file.parent.relative_to(folder).parts)
    return {key: unquote(value) for key, is_pair, value in pairs if is_pair and (key == given or may_hold_ids(key))}


def may_hold_ids(header: str) -> bool:
    return headers.names_series(header) or headers.says_identifier(header)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "_"))
