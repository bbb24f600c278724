"""The predictor classes that a saved model may name. Opening a saved model imports no other code."""

from collections.abc import Callable
from importlib import import_module

from koopcast.errors import KoopcastError
from koopcast.models.predictor import Predictor

# A saved model names its predictor by one of these kinds. A kind stays the same when its class moves.
PREDICTORS = {
    "arima": "koopcast.models.baselines.arima_predictor.ARIMAPredictor",
    "egpr": "koopcast.models.baselines.egpr_predictor.EnsembleGPPredictor",
    "elm": "koopcast.models.baselines.tabular_predictor.ELMPredictor",
    "forced_dmd": "koopcast.models.forced_dmd.predictor.ForcedDMDPredictor",
    "forced_koopman": "koopcast.models.forced_koopman.predictor.ForcedKoopmanPredictor",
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
    """The predictor's key in `PREDICTORS`; or its import path, if its class is from another package."""
    path = f"{type(predictor).__module__}.{type(predictor).__qualname__}"
    return next((kind for kind, known in PREDICTORS.items() if known == path), path)


def predictor_class(kind: str) -> Callable[..., Predictor]:
    """The class of this kind: one in `PREDICTORS`, or one that the user's program has already imported."""
    if kind in PREDICTORS:
        kind = PREDICTORS[kind]
        import_module(kind.rpartition(".")[0])
    if kind not in Predictor.imported:
        raise NotImportedError(
            f"This model's class is {kind}, and a saved model cannot make koopcast import code. If you trust it, "
            "import its module first; on the command line, give the model= and --config-dir that trained it."
        )
    return Predictor.imported[kind]
