"""Electric load forecasts from Koopman modes and what forces them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from koopcast.compat.format1.targets import keep_former_targets_importable
from koopcast.errors import KoopcastError
from koopcast.version import __version__ as __version__

if TYPE_CHECKING:
    from koopcast.data.load_data import LoadData
    from koopcast.evaluation.analysis.analyze import analyze
    from koopcast.evaluation.backtest import backtest
    from koopcast.forecaster.forecast import Forecast
    from koopcast.forecaster.forecaster import Forecaster
    from koopcast.job.job import Job
    from koopcast.reading.read import read

__all__ = ["Forecast", "Forecaster", "Job", "KoopcastError", "LoadData", "analyze", "backtest", "read"]

# Imported on first use, so that `koopcast --help` does not wait for torch.
_HOMES = {
    "Forecast": "koopcast.forecaster.forecast",
    "Forecaster": "koopcast.forecaster.forecaster",
    "Job": "koopcast.job.job",
    "LoadData": "koopcast.data.load_data",
    "analyze": "koopcast.evaluation.analysis.analyze",
    "backtest": "koopcast.evaluation.backtest",
    "read": "koopcast.reading.read",
}

keep_former_targets_importable()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'koopcast' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
