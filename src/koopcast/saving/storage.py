"""The saved-model folder: `model.json`, and the files that it names (tensor_files.py).

Those files are named after their checksums, and written first. Replacing `model.json` then switches from
the old model to the new in one step, so an interrupted save leaves the old one whole. Writers take turns
under a lock. Readers need none, so a read-only folder opens too.

The manifest's checksum also serves as the model's revision, by which a save notices that another came before it.
"""

import hashlib
import json
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError
from koopcast.prediction.fitted_model import FittedModel
from koopcast.runtime.files import write_text
from koopcast.runtime.locks import locked
from koopcast.saving.merging import merged
from koopcast.saving.model_files import FORMAT, damaged, naming_damage, opened_model, packed_model
from koopcast.saving.shards import Fleet, fleet_in, open_shard
from koopcast.saving.tensor_files import UnreadableFileError, write_new

MANIFEST = "model.json"
_LONGEST_SAVE_SECONDS = 120  # how long a save waits for another
_OWN_FILE = re.compile(
    r"tensors-[0-9a-f]{16}\.safetensors|shard-[0-9a-f]{16}\.json|\.(tensors-|shard-|model\.json).*\.part"
)


Revisions = Mapping[Path, str]  # by resolved folder: the checksum of the manifest that was last read or written there


class Opened(NamedTuple):
    fitted: FittedModel
    held: LoadData  # the last weeks of load
    revisions: Revisions


def save(folder: Path, fitted: FittedModel, load: LoadData, expected: Revisions | None = None) -> Revisions:
    """Keeps the end of `load` too: enough to forecast, and to take in new readings.

    An updated model gives the revisions that it builds on as `expected`. The save is then refused if the folder has
    moved on, since it would undo another update.
    """
    check_can_hold_model(folder)
    manifest, files = packed_model(fitted, load)
    with saving_to(folder):
        refuse_lost_update(folder, expected, _checksum(manifest))
        write_new(folder, files)
        return switch_to(folder, manifest, files)


def saving_to(folder: Path) -> AbstractContextManager[None]:
    """The lock that a writer holds from its first new file until `switch_to`."""
    return locked(folder / ".saving", f"Another process is still saving a model to {folder}.", _LONGEST_SAVE_SECONDS)


def refuse_lost_update(folder: Path, expected: Revisions | None, own_revision: str | None = None) -> None:
    if (seen := (expected or {}).get(folder.resolve())) and _revision(folder) not in (None, seen, own_revision):
        raise KoopcastError(
            f"The model at {folder} was saved by someone else after this one was loaded or saved there, and saving "
            "now would lose their readings. Nothing was written. Load it again and repeat this update, or save "
            "to another folder."
        )


def switch_to(folder: Path, manifest: dict[str, Any], files: Collection[str]) -> Revisions:
    """Makes this the folder's model, and removes the old model's files. `files` names all those of the new one."""
    checksum = _checksum(manifest)
    write_text(folder / MANIFEST, json.dumps(manifest | {"checksum": checksum}, indent=1))
    for stale in folder.iterdir():
        if stale.name not in files and _OWN_FILE.fullmatch(stale.name):
            with suppress(OSError):  # Windows keeps a file that a reader has open; the next save removes it
                stale.unlink()
    return {folder.resolve(): checksum}


def load(folder: Path, part_of: Callable[[Fleet], Fleet] | None = None) -> Opened:
    """If a save comes between reading the manifest and reading its files, this starts again with the new model.

    `part_of` chooses which of a fleet's shards to open. By default all are.
    """
    while True:
        identity, manifest = _file_identity(folder), _manifest(folder)
        revisions = {folder.resolve(): manifest.pop("checksum")}
        try:
            if "fleet" in manifest:
                return Opened(*_joined_shards(folder, manifest, part_of), revisions)
            with naming_damage(folder):
                return Opened(*opened_model(folder, manifest), revisions)
        except KoopcastError as error:
            if not isinstance(error.__cause__, UnreadableFileError) or _file_identity(folder) == identity:
                raise


def saved_fleet(folder: Path) -> tuple[Fleet, Revisions] | None:
    """The list of a fleet's shards, with none of them opened. None if the model is not in shards."""
    if "fleet" not in (manifest := _manifest(folder)):
        return None
    with naming_damage(folder):
        return fleet_in(manifest), {folder.resolve(): manifest["checksum"]}


def _joined_shards(
    folder: Path, manifest: dict[str, Any], part_of: Callable[[Fleet], Fleet] | None
) -> tuple[FittedModel, LoadData]:
    with naming_damage(folder):
        fleet = fleet_in(manifest)
    fleet = part_of(fleet) if part_of else fleet
    with naming_damage(folder):
        shards = [open_shard(folder, shard) for shard in fleet.shards]
        top = open_shard(folder, fleet.top) if fleet.top else None
    if len({one.fitted.task.horizon for one in (*shards, top) if one}) > 1:
        raise KoopcastError(
            f"The shards at {folder} cannot be joined in one process, because their readings ended at different times "
            "before the fit's time of issue. Train again without issued=."
        )
    with naming_damage(folder):
        return merged(fleet, shards, top)


def _file_identity(folder: Path) -> tuple[int, int] | None:
    """The identity of the manifest file. It changes with each save, even of the same model."""
    with suppress(OSError):
        status = (folder / MANIFEST).stat()
        return status.st_ino, status.st_mtime_ns
    return None


def _revision(folder: Path) -> str | None:
    """None if the folder holds no model that could be opened, and so nothing that a save could lose."""
    with suppress(KoopcastError):
        return str(_manifest(folder)["checksum"])
    return None


def check_can_hold_model(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise KoopcastError(f"Cannot save a model as {folder}: that is a file, and a model is a folder.")
    ours = folder.is_dir() and any(_OWN_FILE.fullmatch(file.name) for file in folder.iterdir())
    if (folder / MANIFEST).is_file() and not ours and b'"koopcast"' not in (folder / MANIFEST).read_bytes():
        raise KoopcastError(f"{folder / MANIFEST} is not part of a koopcast model. Choose another folder.")


def _manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        inner = f" Did you mean {folder / 'model'}?" if (folder / "model" / MANIFEST).is_file() else ""
        raise KoopcastError(f"No saved model at {folder}: it has no {MANIFEST}.{inner}")
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        newer = manifest["format"] > FORMAT
        is_intact = manifest.get("checksum") == _checksum(manifest) and (
            "fleet" in manifest or isinstance(manifest.get("tensors"), str)
        )
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise damaged(folder, f"{MANIFEST} is cut short or unreadable") from None
    if newer:
        raise KoopcastError(
            f"The model at {folder} has format {manifest['format']}, and this koopcast reads up to format "
            f"{FORMAT}. Upgrade koopcast."
        )
    if not is_intact:
        raise damaged(folder, f"{MANIFEST} has been altered")
    return manifest


def _checksum(manifest: dict[str, Any]) -> str:
    """It shows accidental damage only, since whoever edits a manifest can recompute it."""
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
