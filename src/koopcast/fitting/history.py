"""The load that a fit learns from. It is cut, cleaned and checked here, once, and then handed down."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from koopcast.aggregation.tree.nodes import summed_up, with_nodes
from koopcast.config import Config
from koopcast.config.durations import to_steps
from koopcast.config.shard_keys import FLEET_SIZE
from koopcast.data.base_load import without_adjustments
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.forecast_request import ForecastRequest, check_step
from koopcast.data.load_data import LoadData
from koopcast.data.named_series import check_named_series
from koopcast.data.rival_checks import checked_rival
from koopcast.data.weather_records import Site
from koopcast.errors import KoopcastError
from koopcast.prediction.forecast_task import ForecastTask
from koopcast.weather.history import (
    resolved_history,
)

_LONGEST_USUAL_DELAY_SECONDS = 2 * 86400  # older readings at the fit say nothing of the usual delay


@dataclass(frozen=True)
class FitHistory:
    measured: LoadData  # cleaned, from its first reading to its last before the issue
    load: LoadData  # the same without its adjustments, which is what a model learns
    changes: pd.DataFrame  # what cleaning did
    task: ForecastTask
    warnings: tuple[str, ...] = ()  # about the weather that was set aside


def with_its_tree(config: Config, load: LoadData) -> LoadData:
    """The load, with a row for each node of its tree. Only readings before the issue decide which nodes exist."""
    if load.tree is None or load.tree.is_settled:
        return load
    check_step(load.step)
    return with_nodes(load, ForecastRequest.of(config, load.step).as_of(load, config["issued"]).origin)


def prepare_history(config: Config, load: LoadData, sites: list[Site] | None = None) -> FitHistory:
    """Cuts the load at the issue, resolves its weather and cleans it. `sites` are any stations already chosen."""
    check_step(load.step)
    load = with_its_tree(config, load)
    check_named_series(load)
    request = ForecastRequest.of(config, load.step)
    first, window = load.first_known, request.as_of(load, config["issued"])
    if config["history"] is not None:
        first = max(first, window.origin - to_steps(config["history"], load.step, "history"))
    weather = resolved_history(load.rows(first, window.origin), window.issue.timestamp(), sites, summed_up)
    cleaned, changes = Cleaner(**config["cleaning"])(weather.load)
    measured = summed_up(cleaned)
    cleaned = without_adjustments(measured)
    task = replace(
        ForecastTask.of(cleaned, request, window, config.get(FLEET_SIZE)),
        weather=load.weather.variables if load.weather else (),
        stations=weather.stations,
        usual_weather=weather.usual_days,
    )
    if config["use_rival"]:
        if load.rival is None and config["data"]["rival"] is None:
            raise KoopcastError("use_rival=true needs the rival's forecast. Give its file or its column in data.rival.")
        delay = int(np.clip(window.issue.timestamp() - cleaned.steps.stop, 0, _LONGEST_USUAL_DELAY_SECONDS))
        task = replace(task, rival_delay=delay)
        cleaned = checked_rival(cleaned, delay).load
    return FitHistory(measured, cleaned, changes, task, tuple(weather.warnings))
