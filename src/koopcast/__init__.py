"""Electric load forecasts from Koopman modes and what forces them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from koopcast.errors import KoopcastError

if TYPE_CHECKING:
    from koopcast.analysis.tables import analyze
    from koopcast.data.load_data import LoadData
    from koopcast.data.reader import read
    from koopcast.evaluation.backtest import backtest
    from koopcast.forecast import Forecast
    from koopcast.forecaster import Forecaster

__version__ = "0.1.0"
__all__ = ["Forecast", "Forecaster", "KoopcastError", "LoadData", "analyze", "backtest", "read"]

# Imported on first use, so that `koopcast --help` does not wait for torch.
_HOMES = {
    "Forecast": "koopcast.forecast",
    "Forecaster": "koopcast.forecaster",
    "LoadData": "koopcast.data.load_data",
    "analyze": "koopcast.analysis.tables",
    "backtest": "koopcast.evaluation.backtest",
    "read": "koopcast.data.reader",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'koopcast' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
