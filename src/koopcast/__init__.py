"""Electric load forecasts from Koopman modes and what forces them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from koopcast.errors import KoopcastError

if TYPE_CHECKING:
    from koopcast.data.load_data import LoadData
    from koopcast.data.reading.read import read
    from koopcast.evaluation.analysis.analyze import analyze
    from koopcast.evaluation.backtest import backtest
    from koopcast.forecasting.forecast import Forecast
    from koopcast.forecasting.forecaster import Forecaster

__version__ = "0.1.0"
__all__ = ["Forecast", "Forecaster", "KoopcastError", "LoadData", "analyze", "backtest", "read"]

# Imported on first use, so that `koopcast --help` does not wait for torch.
_HOMES = {
    "Forecast": "koopcast.forecasting.forecast",
    "Forecaster": "koopcast.forecasting.forecaster",
    "LoadData": "koopcast.data.load_data",
    "analyze": "koopcast.evaluation.analysis.analyze",
    "backtest": "koopcast.evaluation.backtest",
    "read": "koopcast.data.reading.read",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'koopcast' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
