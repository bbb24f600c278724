"""The saved-model folder: `model.json`, and the tensor file that it names.

The tensor file is named after its checksum and written first. Replacing `model.json` then switches from
the old model to the new in one step, so an interrupted save leaves the old one whole.
"""

import hashlib
import json
import re
from collections.abc import Callable
from dataclasses import asdict, fields
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import safetensors.torch
import torch

from koopcast import __version__
from koopcast.config import Config
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Shape
from koopcast.data.places import Place
from koopcast.data.scaling import Scaler
from koopcast.errors import KoopcastError
from koopcast.files import replacing, write_text
from koopcast.fitted import Fitted
from koopcast.predictors.base import Predictor
from koopcast.task import Task
from koopcast.track import Record

FORMAT = 1
MANIFEST = "model.json"
_OWN_FILE = re.compile(r"tensors-[0-9a-f]{16}\.safetensors|\..*\.part")

# The names that saved models use for our predictors. They stay the same when a class moves.
_BUILT_IN = {
    "arima": "koopcast.predictors.arima.ARIMAPredictor",
    "elm": "koopcast.predictors.tabular.ELMPredictor",
    "linear": "koopcast.predictors.tabular.LinearPredictor",
    "stl_iceemdan": "koopcast.predictors.stl_iceemdan.STLICEEMDANPredictor",
    "svr": "koopcast.predictors.tabular.SVRPredictor",
    "egpr": "koopcast.predictors.egpr.EnsembleGPPredictor",
    "forced_dmd": "koopcast.predictors.forced_dmd.ForcedDMDPredictor",
    "gpr": "koopcast.predictors.gpr.PeriodicGPPredictor",
    "recursive_lstm": "koopcast.predictors.recursive_lstm.RecursiveLSTMPredictor",
    "forced_koopman": "koopcast.predictors.forced_koopman.ForcedKoopmanPredictor",
    "kernel_koopman": "koopcast.predictors.kernel_koopman.KernelKoopmanPredictor",
    "lstm": "koopcast.predictors.lstm.LSTMPredictor",
    "seasonal_naive": "koopcast.predictors.seasonal_naive.SeasonalNaivePredictor",
    "tcn": "koopcast.predictors.tcn.TCNPredictor",
}


class Saved(NamedTuple):
    config: Config
    task: Task
    fitted: Fitted
    recent: LoadData  # enough to repeat the fit's own forecast


def save(folder: Path, saved: Saved) -> None:
    check_can_hold_model(folder)
    predictor = saved.fitted.predictor
    tensors = {f"predictor.{name}": value for name, value in predictor.state_dict().items()}
    for group, arrays in (("scaler", saved.fitted.scaler), ("record", saved.fitted.record)):
        tensors |= {f"{group}.{field.name}": torch.tensor(getattr(arrays, field.name)) for field in fields(arrays)}
    tensors |= {f"recent.{name}": torch.tensor(getattr(saved.recent, name)) for name in ("values", "covariates")}
    content = safetensors.torch.save({name: value.contiguous().clone() for name, value in tensors.items()})
    path = f"{type(predictor).__module__}.{type(predictor).__qualname__}"
    manifest = {
        "format": FORMAT,
        "koopcast": __version__,
        "config": saved.config,
        "task": asdict(saved.task),
        "recent": {"start": saved.recent.start.isoformat(), "unit": saved.recent.unit},
        "predictor": {
            "kind": next((kind for kind, known in _BUILT_IN.items() if known == path), path),
            "shape": asdict(predictor.shape),
            "settings": predictor.settings,
        },
        "tensors": hashlib.sha256(content).hexdigest(),
    }
    tensor_file = folder / _tensor_file(manifest)
    with replacing(tensor_file) as stream:
        stream.write(content)
    write_text(folder / MANIFEST, json.dumps(manifest | {"checksum": _checksum(manifest)}, indent=1))
    for stale in folder.iterdir():
        if stale != tensor_file and _OWN_FILE.fullmatch(stale.name):
            stale.unlink(missing_ok=True)


def load(folder: Path) -> Saved:
    manifest = _manifest(folder)
    try:
        content = (folder / _tensor_file(manifest)).read_bytes()
    except OSError as error:
        raise _damaged(folder, f"its tensor file cannot be read ({error.strerror})") from None
    if hashlib.sha256(content).hexdigest() != manifest["tensors"]:
        raise _damaged(folder, "its tensor file is cut short or altered")
    tensors = safetensors.torch.load(content)

    def group(prefix: str) -> dict[str, torch.Tensor]:
        return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}

    described = manifest["predictor"]
    with torch.random.fork_rng(devices=[]):
        predictor = _predictor_class(described["kind"])(Shape(**described["shape"]), **described["settings"])
    predictor.restore(group("predictor."))
    scaler, record = ({name: value.numpy() for name, value in group(one).items()} for one in ("scaler.", "record."))
    facts: Config = {key: tuple(value) if isinstance(value, list) else value for key, value in manifest["task"].items()}
    task = Task(**facts | {"places": tuple(Place(**place) for place in facts["places"])})
    recent = LoadData(
        task.series,
        task.places,
        pd.Timestamp(manifest["recent"]["start"]),
        pd.Timedelta(seconds=task.step_seconds),
        tensors["recent.values"].numpy(),
        task.covariates,
        tensors["recent.covariates"].numpy(),
        unit=manifest["recent"]["unit"],
    )
    return Saved(manifest["config"], task, Fitted(predictor.eval(), Scaler(**scaler), Record(**record)), recent)


def check_can_hold_model(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise KoopcastError(f"Cannot save a model as {folder}: that is a file, and a model is a folder.")
    if (folder / MANIFEST).exists() and not any(_OWN_FILE.fullmatch(file.name) for file in folder.iterdir()):
        raise KoopcastError(f"{folder / MANIFEST} is not part of a koopcast model. Choose another folder.")


def _manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        inner = f" Did you mean {folder / 'model'}?" if (folder / "model" / MANIFEST).is_file() else ""
        raise KoopcastError(f"No saved model at {folder}: it has no {MANIFEST}.{inner}")
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        newer = manifest["format"] > FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        raise _damaged(folder, f"{MANIFEST} is cut short or unreadable") from None
    if newer:
        raise KoopcastError(
            f"The model at {folder} has format {manifest['format']}, and this koopcast reads up to format "
            f"{FORMAT}. Upgrade koopcast."
        )
    if manifest.pop("checksum", None) != _checksum(manifest):
        raise _damaged(folder, f"{MANIFEST} has been altered")
    return manifest


def _predictor_class(kind: str) -> Callable[..., Predictor]:
    if kind in _BUILT_IN:
        kind = _BUILT_IN[kind]
        import_module(kind.rpartition(".")[0])
    if kind not in Predictor.imported:
        raise KoopcastError(
            f"This model's class is {kind}, and a saved model cannot make koopcast import code. If you trust it, "
            "import its module first; on the command line, give the model= and --config-dir that trained it."
        )
    return Predictor.imported[kind]


def _tensor_file(manifest: dict[str, Any]) -> str:
    return f"tensors-{re.sub('[^0-9a-f]', '', manifest['tensors'])[:16]}.safetensors"


def _checksum(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def _damaged(folder: Path, how: str) -> KoopcastError:
    return KoopcastError(f"The model at {folder} is damaged: {how}. Restore it from a copy, or train again.")
