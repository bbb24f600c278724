"""The total of a fleet that has no tree. As in any panel, it is the sum of the series' sample paths."""

import numpy as np
import pandas as pd
import torch

from koopcast.config import Config
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.forecast_request import ForecastRequest
from koopcast.data.load_data import LoadData, LoadLimits
from koopcast.data.places import Place
from koopcast.distribution.distribution import Distribution, SeriesGroup
from koopcast.fleet.inputs import ShardInputs
from koopcast.reading.load_limits import read_limits
from koopcast.uncertainty.levels import LEVELS, ranks_as_scores
from koopcast.weather.postprocessing import WeatherScenarios


def limits_of_total(inputs: ShardInputs, name: str) -> LoadLimits | None:
    no_readings = np.zeros((1, 0)), (), np.zeros((1, 0, 0))
    total = LoadData((name,), (Place(),), pd.Timestamp(0), pd.Timedelta("1h"), *no_readings)
    return read_limits(tables, {}, total).get(name) if (tables := inputs.tables.get("limits")) else None


def total_forecast(config: Config, past: LoadData, paths: np.ndarray, issue: pd.Timestamp) -> Distribution:
    """`past` is the total's one series, up to the origin, and `paths` [path, lead] are the shards' summed paths."""
    window = ForecastRequest.of(config, past.step).at(past, past.steps.size, issue).up_to(paths.shape[1])
    paths = paths[:, : window.horizon]
    scores = ranks_as_scores(torch.from_numpy(paths.T.copy()), ties_in_order=True).T[None]
    status = {"series": past.series, "status": "ok", "model": config["name"], "reason": None}
    return Distribution(
        past,
        Cleaner(**config["cleaning"] | {"rules": []})(past)[1],
        pd.DataFrame(status, dtype=object),
        np.quantile(paths, LEVELS.numpy(), axis=0).T[None],
        np.array([0.0 if paths.min() >= 0 else -np.inf]),
        [SeriesGroup(np.array([0]), np.array([True]), lambda *_: scores, None)],
        config,
        window,
        WeatherScenarios(np.zeros((1, window.horizon, 0))),
    )
