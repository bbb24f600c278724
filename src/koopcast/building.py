"""Builds the objects that a config names. Nothing here resolves an interpolation.

Hydra resolves the user's config once, as it composes it. From then on settings are data: a path may hold `${`,
and a saved model's settings come from a file that anyone could have written.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

from hydra.utils import get_object

from koopcast.config import Config
from koopcast.errors import KoopcastError

# All that a saved model's settings may build.
OWN_MODELS = frozenset(
    {
        "koopcast.models.arima.ARIMA",
        "koopcast.models.egpr.EnsembleGP",
        "koopcast.models.forced_dmd.ForcedDMD",
        "koopcast.models.forced_koopman.forced_koopman",
        "koopcast.models.gpr.PeriodicGP",
        "koopcast.models.kernel_koopman.KernelKoopmanModel",
        "koopcast.models.lstm.LSTM",
        "koopcast.models.recursive_lstm.RecursiveLSTM",
        "koopcast.models.seasonal_naive.SeasonalNaive",
        "koopcast.models.stl_iceemdan.STLICEEMDAN",
        "koopcast.models.tabular.ELM",
        "koopcast.models.tabular.Linear",
        "koopcast.models.tabular.SVR",
        "koopcast.models.tcn.TCN",
    }
)
_HYDRA_KEYS = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")


def build(settings: Config, what: str) -> Any:
    """Calls `_target_` with the other settings, as Hydra's `instantiate` does."""
    try:
        return _built(settings)
    except KoopcastError:
        raise
    except Exception as error:
        raise KoopcastError(f"Cannot build the {what}: {error}") from error


def foreign_code(model: Config) -> list[str]:
    """What building a model's settings would run, other than one of our own models."""
    inner = [target for value in model.values() for target in _targets(value)]
    return inner if str(model.get("_target_")) in OWN_MODELS else [str(model.get("_target_")), *inner]


def _built(node: Any) -> Any:
    if isinstance(node, list):
        return [_built(child) for child in node]
    if not isinstance(node, dict):
        return node
    inner = _built if node.get("_recursive_", True) else lambda child: child
    keywords = {key: inner(value) for key, value in node.items() if key not in _HYDRA_KEYS}
    if "_target_" not in node:
        return keywords
    call = partial(get_object(node["_target_"]), *inner(node.get("_args_", [])), **keywords)
    return call if node.get("_partial_") else call()


def _targets(node: object) -> Iterator[str]:
    if isinstance(node, dict) and "_target_" in node:
        yield str(node["_target_"])
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from _targets(child)
