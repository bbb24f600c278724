"""Shifts or scales the covariates from an origin on, as a user would by editing their files."""

from dataclasses import replace

import numpy as np

from koopcast.config.questions import Scenario
from koopcast.data.load_data import LoadData
from koopcast.data.weather_records import Record


def with_changes(load: LoadData, origin: int, scenario: Scenario) -> LoadData:
    """The load with the scenario's changes from row `origin` on, in its covariates and in every weather issue."""
    covariates, weather = load.covariates.copy(), load.weather
    for name, change in scenario.items():
        ahead = covariates[:, origin:, load.covariate_names.index(name)]
        ahead[:] = _changed(ahead, change)
    if weather is not None:
        since = load.instant(origin).timestamp()
        records = {
            key: _changed_record(record, since, weather.step, scenario[key[1]]) if key[1] in scenario else record
            for key, record in weather.records.items()
        }
        weather = weather.with_other_future(records)
    return replace(load, covariates=covariates, weather=weather)


def _changed(values: np.ndarray, change: dict[str, float]) -> np.ndarray:
    return values * change.get("scale", 1) + change.get("add", 0)


def _changed_record(record: Record, since: float, step: int, change: dict[str, float]) -> Record:
    observed, issues = record.observed, []
    for issue in record.issues:
        if issue.end(step) > since:
            is_ahead = issue.first + step * np.arange(issue.members.shape[1]) >= since
            issue = issue._replace(members=np.where(is_ahead, _changed(issue.members, change), issue.members))
        issues.append(issue)
    values = np.where(observed.starts >= since, _changed(observed.values, change), observed.values)
    return Record(observed._replace(values=values), tuple(issues))
