"""The `_target_`s that the first release shipped. Users' YAML files and saved models hold them."""

import sys
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Each former name, and the module that now defines it.
_MOVES = {
    "arima.ARIMA": "baselines.arima_model",
    "egpr.EnsembleGP": "baselines.egpr_model",
    "forced_dmd.ForcedDMD": "forced_dmd.model",
    "forced_koopman.forced_koopman": "forced_koopman.model",
    "gpr.PeriodicGP": "baselines.gpr_model",
    "kernel_koopman.KernelKoopmanModel": "kernel_koopman.model",
    "lstm.LSTM": "networks.lstm_model",
    "recursive_lstm.RecursiveLSTM": "networks.recursive_lstm_model",
    "seasonal_naive.SeasonalNaive": "baselines.seasonal_naive_model",
    "stl_iceemdan.STLICEEMDAN": "stl_iceemdan.model",
    "tabular.ELM": "baselines.tabular_model",
    "tabular.Linear": "baselines.tabular_model",
    "tabular.SVR": "baselines.tabular_model",
    "tcn.TCN": "networks.tcn_model",
}
FORMER_TARGETS = {f"koopcast.models.{former}": f"koopcast.models.{home}" for former, home in _MOVES.items()}


def keep_former_targets_importable() -> None:
    """Gives each former module its former names, which are imported on first use. A removed module gets a stand-in."""
    for name in sorted({target.rpartition(".")[0] for target in FORMER_TARGETS}):
        if name not in sys.modules and find_spec(name) is None:
            sys.modules[name] = ModuleType(name)
            setattr(sys.modules["koopcast.models"], name.rpartition(".")[2], sys.modules[name])
        vars(import_module(name))["__getattr__"] = partial(_former_name, name)


def _former_name(module: str, name: str) -> Any:
    if f"{module}.{name}" not in FORMER_TARGETS:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(import_module(FORMER_TARGETS[f"{module}.{name}"]), name)
