"""All the code that a saved model may name."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module

from koopcast.config import CONFIG_FOLDER, Config
from koopcast.errors import KoopcastError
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
        raise KoopcastError(
            f"This model's class is {kind}, and a saved model cannot make koopcast import code. If you trust it, "
            "import its module first; on the command line, give the model= and --config-dir that trained it."
        )
    return Predictor.imported[kind]


def foreign_code(model: Config) -> list[str]:
    """What building a model from these settings would run, other than one of our own models."""
    inner = [target for value in model.values() for target in _targets(value)]
    return inner if str(model.get("_target_")) in _own_targets() else [str(model.get("_target_")), *inner]


@cache
def _own_targets() -> frozenset[str]:
    """Those in the package's own `conf/model`, now or in a release."""
    texts = "\n".join(file.read_text() for file in CONFIG_FOLDER.glob("model/*.yaml"))
    return frozenset([*re.findall(r"^_target_: (\S+)", texts, re.MULTILINE), *FORMER_TARGETS])


def _targets(node: object) -> Iterator[str]:
    if isinstance(node, dict) and "_target_" in node:
        yield str(node["_target_"])
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from _targets(child)
