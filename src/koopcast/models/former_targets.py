"""The `_target_`s and defaults that the first release shipped. Users' YAML files and saved models hold them."""

import sys
from collections.abc import Callable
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


def former_names_in(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for `module`, which imports a former name from its new home when it is asked for."""

    def attribute(name: str) -> Any:
        if f"{module}.{name}" not in FORMER_TARGETS:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(FORMER_TARGETS[f"{module}.{name}"]), name)

    return attribute


def add_former_modules() -> None:
    """Stand-ins for the modules that no longer exist."""
    for name in {target.rpartition(".")[0] for target in FORMER_TARGETS}:
        if name not in sys.modules and find_spec(name) is None:
            sys.modules[name] = ModuleType(name)
            vars(sys.modules[name])["__getattr__"] = former_names_in(name)
            vars(sys.modules["koopcast.models"])[name.rpartition(".")[2]] = sys.modules[name]


# The defaults that have since changed, which a released model's saved settings still hold.
FORMER_DEFAULTS = {"forced_koopman": {"hidden": 96, "batches_per_epoch": 40, "batch_size": 256, "patience": 1}}
