"""What one forecast was made from, kept so that it can be made again with something changed."""

from typing import NamedTuple

from koopcast.data.forecast_request import ForecastWindow
from koopcast.data.load_data import LoadData
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.forecast_inputs import ForecastInputs
from koopcast.prediction.online_learning import caught_up, rewound
from koopcast.weather.as_known import as_forecast_from


class ForecastSource(NamedTuple):
    fitted: FittedModel  # caught up to the origin
    load: LoadData  # as it was known at the origin
    window: ForecastWindow
    inputs: ForecastInputs


def as_at_origin(fitted: FittedModel, load: LoadData, origin: int) -> tuple[FittedModel, LoadData]:
    """The model and the load as they were when the readings ended at row `origin`."""
    load = as_forecast_from(load.until(origin), origin)
    return caught_up(rewound(fitted, load, origin), load, origin), load
