"""All the code that a saved model may name, and what it may hand to that code in a refit."""

from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module

from koopcast.config import CONFIG_FOLDER, Config, flattened, limits
from koopcast.config.compose import packaged_file
from koopcast.errors import KoopcastError, listing
from koopcast.models.former_targets import FORMER_TARGETS
from koopcast.models.predictor import Predictor

# The kind that a saved model gives for each of our predictors. It stays the same when the class moves.
PREDICTORS = {
    "arima": "koopcast.models.baselines.arima_predictor.ARIMAPredictor",
    "egpr": "koopcast.models.baselines.egpr_predictor.EnsembleGPPredictor",
    "elm": "koopcast.models.baselines.tabular_predictor.ELMPredictor",
    "forced_dmd": "koopcast.models.forced_dmd.predictor.ForcedDMDPredictor",
    "forced_koopman": "koopcast.models.forced_koopman.predictor.ForcedKoopmanPredictor",
    "forced_koopman_format1": "koopcast.models.forced_koopman.format1_predictor.Format1Predictor",
    "gpr": "koopcast.models.baselines.gpr_predictor.PeriodicGPPredictor",
    "kernel_koopman": "koopcast.models.kernel_koopman.predictor.KernelKoopmanPredictor",
    "kicked_koopman": "koopcast.models.forced_koopman.kicked_predictor.KickedKoopmanPredictor",
    "linear": "koopcast.models.baselines.tabular_predictor.LinearPredictor",
    "lstm": "koopcast.models.networks.lstm_predictor.LSTMPredictor",
    "pretrained": "koopcast.models.pretrained.predictor.PretrainedPredictor",
    "recursive_lstm": "koopcast.models.networks.recursive_lstm_predictor.RecursiveLSTMPredictor",
    "seasonal_naive": "koopcast.models.baselines.seasonal_naive_predictor.SeasonalNaivePredictor",
    "stl_iceemdan": "koopcast.models.stl_iceemdan.predictor.STLICEEMDANPredictor",
    "svr": "koopcast.models.baselines.tabular_predictor.SVRPredictor",
    "tcn": "koopcast.models.networks.tcn_predictor.TCNPredictor",
}


class NotImportedError(KoopcastError):
    """A saved model names a class that the user's program has not imported. The model may well be sound."""


def predictor_kind(predictor: Predictor) -> str:
    """Its name in `PREDICTORS`; for a class from another package, its import path."""
    path = f"{type(predictor).__module__}.{type(predictor).__qualname__}"
    return next((kind for kind, known in PREDICTORS.items() if known == path), path)


def predictor_class(kind: str) -> Callable[..., Predictor]:
    """One of ours, or one that the user's program has already imported."""
    if kind in PREDICTORS:
        kind = PREDICTORS[kind]
        import_module(kind.rpartition(".")[0])
    if kind not in Predictor.imported:
        raise NotImportedError(
            f"This model's class is {kind}, and a saved model cannot make koopcast import code. If you trust it, "
            "import its module first; on the command line, give the model= and --config-dir that trained it."
        )
    return Predictor.imported[kind]


def check_can_refit(model: Config) -> None:
    """Refuses a saved model's `model.*` settings if building them could run foreign code, or read a file.

    Any text could be a path, so text is allowed only for durations and for the keys that our own configs give as text.
    """
    own_targets = {*FORMER_TARGETS, *(value for key, value in _own_text_settings() if key == "_target_")}
    texts = list(_text_settings(model))
    foreign = [value for key, value in texts if key.endswith("._target_")]
    if model["_target_"] not in own_targets:
        foreign.insert(0, model["_target_"])
    if foreign:
        raise KoopcastError(
            f"Fitting would run {listing(foreign)}, which the saved model names. To fit again, make a "
            "new Forecaster with your config_dir."
        )
    allowed = {"_convert_", *limits.DURATION_KEYS, *(key for key, _ in _own_text_settings())}
    if paths := [f"model.{key}={value}" for key, value in texts if key.rpartition(".")[2] not in allowed]:
        raise KoopcastError(
            f"The saved model sets {listing(paths)}, and a saved model may not choose a file to read. To fit again, "
            "make a new Forecaster with that in its overrides."
        )


@cache
def _own_text_settings() -> list[tuple[str, str]]:
    names = [f"{group}/{file.stem}" for group in ("model", "forcing") for file in CONFIG_FOLDER.glob(f"{group}/*.yaml")]
    return [(key, value) for name in names for key, value in packaged_file(name).items() if isinstance(value, str)]


def _text_settings(settings: Config) -> Iterator[tuple[str, str]]:
    """Each text at any depth, under its dotted key. An item of a list has its position as its key."""
    for key, value in flattened(settings):
        if isinstance(value, list):
            yield from _text_settings({f"{key}.{at}": item for at, item in enumerate(value)})
        elif isinstance(value, str):
            yield key, value
