"""The load that a fit learns from. It is cut, cleaned and checked here, once, and then handed down."""

from dataclasses import dataclass

import pandas as pd

from koopcast.config import Config
from koopcast.config.durations import to_steps
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.load_data import LoadData
from koopcast.forecasting.task import Task, check_step


@dataclass(frozen=True)
class History:
    load: LoadData  # cleaned, from its first reading to its last
    changes: pd.DataFrame  # what cleaning did
    task: Task


def prepare_history(config: Config, load: LoadData) -> History:
    check_step(load.step)
    first = load.first_known
    if config["history"] is not None:
        first = max(first, load.known_steps - to_steps(config["history"], load.step, "history"))
    cleaned, changes = Cleaner(**config["cleaning"])(load.rows(first, load.known_steps))
    return History(cleaned, changes, Task.of(cleaned, config["horizon"]))
