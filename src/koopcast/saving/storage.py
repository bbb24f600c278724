"""The saved-model folder: `model.json`, and the tensor file that it names.

The tensor file is named after its checksum and written first. Replacing `model.json` then switches from
the old model to the new in one step, so an interrupted save leaves the old one whole. Writers take turns
under a lock. Readers need none, so a read-only folder opens too.

The manifest's checksum also serves as the model's revision, by which a save notices that another came before it.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import safetensors.torch
import torch

from koopcast.aggregation.tree.reconciliation import Reconciler
from koopcast.compat.migrations import migrate
from koopcast.data.load_data import LoadData
from koopcast.data.rival import issues_of, rival_from
from koopcast.data.weather_records import WeatherRecords
from koopcast.errors import KoopcastError, is_out_of_memory
from koopcast.models.catalog import NotImportedError
from koopcast.prediction.fitted_chunk import serialise_all
from koopcast.prediction.fitted_model import FittedModel
from koopcast.runtime.files import replacing, write_text
from koopcast.runtime.locks import locked
from koopcast.runtime.workspace import Serialised
from koopcast.saving.manifest import Manifest, validated
from koopcast.saving.predictors import built_chunk
from koopcast.uncertainty.saturation import Saturation
from koopcast.updating.held_history import to_hold
from koopcast.version import __version__
from koopcast.weather.climate import Climate

FORMAT = 3  # raise it only once between two releases; docs/layout.md says which formats are released
MANIFEST = "model.json"
_LONGEST_SAVE_SECONDS = 120  # how long a save waits for another
_OWN_FILE = re.compile(r"tensors-[0-9a-f]{16}\.safetensors|\.(tensors-|model\.json).*\.part")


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
    recent, serialised = to_hold(fitted, load), serialise_all(fitted.chunks)
    added = list(zip(recent.series, recent.places, strict=True))[len(fitted.task.series) :]
    weather, of_the_weather = recent.weather.serialised() if recent.weather else (None, {})
    rival, of_the_rival = _serialised_rival(recent)
    groups = {
        "recent": {"values": recent.values, "covariates": recent.covariates},
        "weather": of_the_weather,
        "rival": of_the_rival,
        "reconciler": vars(fitted.reconciler) if fitted.reconciler else {},
        "climate": vars(fitted.climate) if fitted.climate else {},
        "saturation": vars(fitted.saturation) if fitted.saturation else {},
    }
    arrays = {
        f"{group}.{name}": torch.tensor(one).contiguous() for group, own in groups.items() for name, one in own.items()
    }
    content = safetensors.torch.save(serialised.tensors | arrays)
    manifest = {
        "format": FORMAT,
        "koopcast": __version__,
        "config": fitted.config | {"issued": None},
        "task": asdict(fitted.task),
        "left_out": fitted.left_out,
        "recent": {
            "start": recent.start.isoformat(),
            "unit": recent.unit,
            "measure": recent.measure,
            "register_ends": recent.register_ends,
            "weather": weather,
            "rival": rival,
            "added_series": {name: asdict(place) for name, place in added},
            "events": None if recent.events is None else [event.as_text() for event in recent.events],
            "adjustments": recent.adjustments and [adjustment.as_json() for adjustment in recent.adjustments],
            "limits": recent.limits,
        },
        "chunks": serialised.facts["chunks"],
        "tensors": hashlib.sha256(content).hexdigest(),
    }
    tensor_file, busy = folder / _tensor_file(manifest), f"Another process is still saving a model to {folder}."
    checksum = _checksum(manifest)
    with locked(folder / ".saving", busy, _LONGEST_SAVE_SECONDS):
        if (seen := (expected or {}).get(folder.resolve())) and _revision(folder) not in (None, seen, checksum):
            raise KoopcastError(
                f"The model at {folder} was saved by someone else after this one was loaded or saved there, and saving "
                "now would lose their readings. Nothing was written. Load it again and repeat this update, or save "
                "to another folder."
            )
        with replacing(tensor_file) as stream:
            stream.write(content)
        write_text(folder / MANIFEST, json.dumps(manifest | {"checksum": checksum}, indent=1))
        for stale in folder.iterdir():
            if stale != tensor_file and _OWN_FILE.fullmatch(stale.name):
                with suppress(OSError):  # Windows keeps a file that a reader has open; the next save removes it
                    stale.unlink()
    return {folder.resolve(): checksum}


def _serialised_rival(recent: LoadData) -> tuple[dict[str, Any] | None, dict[str, np.ndarray]]:
    if (rival := recent.rival) is None:
        return None, {}
    issues = issues_of(rival)
    issues = issues.assign(series=pd.Index(recent.series).get_indexer(issues["series"])).query("series >= 0")
    return {"name": rival.name, "is_dated": rival.is_dated}, {name: issues[name].to_numpy() for name in issues}


def load(folder: Path) -> Opened:
    manifest, content = _read_together(folder)
    if hashlib.sha256(content).hexdigest() != manifest["tensors"]:
        raise _damaged(folder, "its tensor file is cut short or altered")
    revisions = {folder.resolve(): manifest.pop("checksum")}
    try:
        tensors = safetensors.torch.load(content)
        migrate(manifest, tensors)
        return Opened(*_rebuilt(validated(manifest, tensors), manifest["chunks"], tensors), revisions)
    except (NotImportedError, Warning):  # the user's filter may have made an error of a warning
        raise
    except KoopcastError as error:
        raise _damaged(folder, str(error).removesuffix(".")) from error
    except Exception as error:
        if is_out_of_memory(error):
            raise KoopcastError(f"There is not enough memory to open the model at {folder}.") from error
        raise _damaged(folder, f"its parts do not fit together ({type(error).__name__}: {error})") from error


def _read_together(folder: Path) -> tuple[dict[str, Any], bytes]:
    """The manifest and its tensor file. If a save comes between the two reads, we start again with the new model."""
    while True:
        identity, manifest = _file_identity(folder), _manifest(folder)
        file = folder / _tensor_file(manifest)
        if file.exists() and not file.is_file():  # a link to a device or a pipe could be read for ever
            raise _damaged(folder, "its tensor file is not an ordinary file")
        try:
            return manifest, file.read_bytes()
        except OSError as error:
            if _file_identity(folder) == identity:
                raise _damaged(folder, f"its tensor file cannot be read ({error.strerror})") from None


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


def _rebuilt(
    manifest: Manifest, chunk_facts: list[dict[str, Any]], tensors: dict[str, torch.Tensor]
) -> tuple[FittedModel, LoadData]:
    """`chunk_facts` are the manifest's chunks as plain JSON."""
    task, facts = manifest.task, manifest.recent

    def arrays(group: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(group): one.numpy() for name, one in tensors.items() if name.startswith(group)}

    recent = LoadData(
        (*task.series, *facts.added_series),
        (*task.places, *facts.added_series.values()),
        facts.start,
        pd.Timedelta(seconds=task.step_seconds),
        tensors["recent.values"].numpy(),
        task.covariates,
        tensors["recent.covariates"].numpy(),
        unit=facts.unit,
        measure=facts.measure,
        register_ends=facts.register_ends,
        tree=task.tree,
        events=facts.events,
        adjustments=facts.adjustments,
        limits=facts.limits,
        weather=WeatherRecords.deserialised(facts.weather, arrays("weather.")) if facts.weather else None,
    )
    if facts.rival:
        columns = arrays("rival.")
        issues = pd.DataFrame(columns | {"series": np.array(recent.series, dtype=object)[columns["series"]]})
        recent = replace(recent, rival=rival_from(facts.rival.name, issues, facts.rival.is_dated, recent))
    chunks = [built_chunk(Serialised(one, tensors), at, recent) for at, one in enumerate(chunk_facts)]
    climate = Climate(**own) if (own := arrays("climate.")) else None
    reconciler = Reconciler(**own) if (own := arrays("reconciler.")) else None
    saturation = Saturation(**own) if (own := arrays("saturation.")) else None
    return FittedModel(manifest.config, task, chunks, manifest.left_out, climate, reconciler, saturation), recent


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
        is_intact = manifest.get("checksum") == _checksum(manifest) and isinstance(manifest.get("tensors"), str)
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise _damaged(folder, f"{MANIFEST} is cut short or unreadable") from None
    if newer:
        raise KoopcastError(
            f"The model at {folder} has format {manifest['format']}, and this koopcast reads up to format "
            f"{FORMAT}. Upgrade koopcast."
        )
    if not is_intact:
        raise _damaged(folder, f"{MANIFEST} has been altered")
    return manifest


def _tensor_file(manifest: dict[str, Any]) -> str:
    return f"tensors-{re.sub('[^0-9a-f]', '', manifest['tensors'])[:16]}.safetensors"


def _checksum(manifest: dict[str, Any]) -> str:
    """It shows accidental damage only, since whoever edits a manifest can recompute it."""
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _damaged(folder: Path, how: str) -> KoopcastError:
    return KoopcastError(f"The model at {folder} is damaged: {how}. Restore it from a copy, or train again.")
