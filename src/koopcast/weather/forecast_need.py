"""The weather that one forecast will use, so that no more is fetched."""

import pandas as pd

from koopcast.config import Config
from koopcast.data.forecast_request import ForecastRequest, check_step, issue_instant
from koopcast.data.load_data import LoadData
from koopcast.weather.need import LONGEST_LEAD_DAYS, WeatherNeed


def forecast_need(config: Config, load: LoadData) -> WeatherNeed:
    """The weather to fetch for a new model's forecast."""
    check_step(load.step)
    window = ForecastRequest.of(config, load.step).as_of(load, config["issued"])
    return WeatherNeed.of(load.instant(window.origin), window.issue, window.horizon * load.step)


def update_need(config: Config, held: LoadData, load: LoadData) -> WeatherNeed:
    """The weather to fetch with new readings for a saved model, which already has that of its `held` history."""
    end, held_end = load.instant(load.known_steps), held.instant(held.known_steps)
    issue = end if config["issued"] is None else issue_instant(config["issued"], load)
    need = WeatherNeed.of(min(end, issue), issue, pd.Timedelta(days=LONGEST_LEAD_DAYS))
    if min(end, issue) < held_end or held.weather is None:
        return need
    latest_issues = [record.issues[-1].issued for record in held.weather.records.values() if record.issues]
    # Earlier runs are fetched only from where the model's stored issues end, unless some record has no issue.
    if len(latest_issues) < len(held.weather.records):
        return need._replace(first_observation=min(held.start, need.first_issue))
    oldest = min(pd.Timestamp(min(latest_issues), unit="s", tz="UTC"), held_end)
    return need._replace(first_issue=max(need.first_issue, oldest), first_observation=held.start)
