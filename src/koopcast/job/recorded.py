"""Converts a forecast to the record's tables, and those tables back to the arrays that are scored."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from koopcast.aggregation.peaks import FIELDS, PathSummary
from koopcast.aggregation.risks import SIDES
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.evaluation.result import scored_levels
from koopcast.job.store.files import seconds_of, times_of
from koopcast.job.store.record import IssueRecord
from koopcast.questions.answers import Answers
from koopcast.questions.differences import NEW_MODEL, Previous
from koopcast.questions.parts import WHOLE

# The column of each field that is a lead.
_LEADS_AS_TIMES = {"first": "start", "stop": "end"} | {f"{of}_lead": f"{of}_time" for of in ("peak", *SIDES)}
_SEARCHED_SECONDS = 8 * 86400  # how far back the previous forecast is looked for
_DAY = "day"


class Freshness(NamedTuple):
    """When a forecast's newest inputs are from. Each is [series], in seconds from 1970, with NaN for none."""

    readings_until: np.ndarray
    weather_issued: np.ndarray


def record_tables(answers: Answers, freshness: Freshness, run: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """The record of one run, by table. `run` holds the columns of `runs` that the forecast does not show."""
    forecast, summary = answers.forecast, answers.summary
    ahead, issue = forecast.ahead, forecast.window.issue
    is_zoned = issue.tz is not None
    times = {name: times_of(seconds, is_zoned) for name, seconds in freshness._asdict().items()}
    status = forecast.status[["series", "status", "model", "reason", "degraded"]].assign(
        version=run["version"], **times, in_total=summary.contents.included
    )
    table = forecast.table(as_text=False, levels=scored_levels(forecast.config))
    table["timestamp"] = times_of(seconds_of(table["timestamp"]), is_zoned)
    table.insert(3, "unadjusted", forecast.unadjusted.point[forecast.active][forecast.window.mask()[forecast.active]])
    table = table.merge(status[["series", "model", "version", "degraded", *times]], on="series", how="left")
    newest = {name: times_of([np.fmax.reduce(seconds)], is_zoned) for name, seconds in freshness._asdict().items()}
    tables = {
        "forecasts": table,
        "peaks": pd.concat(
            [_stretches(summary, name, own) for name, own in {_DAY: summary.days, **summary.periods}.items()]
        ),
        "status": status,
        "runs": pd.DataFrame({"origin": ahead.timestamps[:1], **run, **newest}),
    }
    if summary.total is not None:
        band = {f"q{level:g}": summary.total[:, summary.levels.index(level)] for level in (0.1, 0.5, 0.9)}
        tables["totals"] = pd.DataFrame({"timestamp": ahead.timestamps, **band}).dropna()
    if answers.writes_parts:
        parts = answers.parts_table(as_text=False)
        tables["parts"] = parts.assign(timestamp=times_of(seconds_of(parts["timestamp"]), is_zoned))
    for one in tables.values():
        one.insert(int("series" in one), "issued", issue)
    return tables


def previous_forecast(record: IssueRecord, today: Distribution, version: str | None) -> Previous | None:
    """The last forecast that the job issued before `today`, which the model `version` has made. None if it has none."""
    now = int(today.window.issue.timestamp())
    issues = [issued for issued in record.issues(now - _SEARCHED_SECONDS) if issued < now][-1:]
    if (run := record.read("runs", issues, ["issued", "version"])) is None:
        return None
    is_same_model = run["version"].fillna("").iloc[0] == (version or "")
    table = record.read("parts", issues) if is_same_model else None
    if table is None and (points := record.read("forecasts", issues, ["series", "timestamp", "forecast"])) is not None:
        table = points.assign(part=WHOLE if is_same_model else NEW_MODEL, value=points["forecast"])
    return None if table is None else Previous.from_table(run["issued"].iloc[0], table, today.ahead)


class Runs:
    """Some recorded runs, as the origins of a backtest on the rows of `load`."""

    def __init__(self, runs: pd.DataFrame, forecasts: pd.DataFrame, load: LoadData) -> None:
        self.table, self.load, self._forecasts = runs.reset_index(drop=True), load, forecasts
        self.origins = self._rows(runs["origin"])
        self._issued = pd.Index(seconds_of(runs["issued"]))
        _, run, lead = self._places(forecasts)
        self.horizon = int(lead[run >= 0].max(initial=0)) + 1

    def values(self, columns: Sequence[str]) -> np.ndarray:
        """[series, run, lead, column] of the forecasts; NaN where none was issued."""
        series, run, lead = self._places(self._forecasts)
        is_known = (series >= 0) & (run >= 0)
        values = np.full((len(self.load.series), len(self.origins), self.horizon, len(columns)), np.nan, np.float32)
        values[series[is_known], run[is_known], lead[is_known]] = self._forecasts[list(columns)].to_numpy()[is_known]
        return values

    def stretches(self, peaks: pd.DataFrame | None, period: str = _DAY) -> np.ndarray:
        """[series, run, stretch, field], as `Evaluation` holds days and periods. A panel's total is an extra series."""
        count = len(self.load.series) + (len(self.load.series) > 1)
        if peaks is None or (peaks := peaks[peaks["period"] == period]).empty:
            return np.full((count, len(self.origins), 1, len(FIELDS)), np.nan, np.float32)
        run = self._issued.get_indexer(seconds_of(peaks["issued"]))
        series = np.where(peaks["is_total"], count - 1, pd.Index(self.load.series).get_indexer(peaks["series"]))
        leads = {
            field: (peaks[name] - self.load.start) // self.load.step - self.origins[run]
            for field, name in _LEADS_AS_TIMES.items()
        }
        number, is_known = peaks.groupby(["issued", "series"]).cumcount().to_numpy(), (series >= 0) & (run >= 0)
        values = np.full((count, len(self.origins), number.max() + 1, len(FIELDS)), np.nan, np.float32)
        fields = peaks.assign(**leads)[list(FIELDS)].to_numpy(np.float32)
        values[series[is_known], run[is_known], number[is_known]] = fields[is_known]
        return values

    def total_band(self, totals: pd.DataFrame | None) -> np.ndarray:
        """[run, lead, low or high]."""
        band = np.full((len(self.origins), self.horizon, 2), np.nan, np.float32)
        if totals is not None:
            _, run, lead = self._places(totals.assign(series=""))
            band[run[run >= 0], lead[run >= 0]] = totals[["q0.1", "q0.9"]].to_numpy()[run >= 0]
        return band

    def in_total(self, status: pd.DataFrame | None) -> np.ndarray:
        """[series, run]: whether the series counted towards the total."""
        included = np.zeros((len(self.load.series), len(self.origins)), dtype=bool)
        if status is not None:
            series, run = (
                pd.Index(self.load.series).get_indexer(status["series"]),
                self._issued.get_indexer(seconds_of(status["issued"])),
            )
            is_in = status["in_total"].to_numpy() & (series >= 0) & (run >= 0)
            included[series[is_in], run[is_in]] = True
        return included

    def _places(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The series, run and lead of each row. The first two are -1 where they are not among ours."""
        run = self._issued.get_indexer(seconds_of(table["issued"]))
        return (
            pd.Index(self.load.series).get_indexer(table["series"]),
            run,
            self._rows(table["timestamp"]) - self.origins[run],
        )

    def _rows(self, times: pd.Series) -> np.ndarray:
        return np.asarray((seconds_of(times) - self.load.steps.first) // self.load.steps.length)


def _stretches(summary: PathSummary, period: str, values: np.ndarray) -> pd.DataFrame:
    """A row for each series and day, or longer period."""
    ahead = summary.ahead
    rows, columns = np.nonzero(~np.isnan(values[..., FIELDS.index("peak")]))
    table = pd.DataFrame(values[rows, columns], columns=FIELDS).astype({"partial": bool})
    for field in _LEADS_AS_TIMES:
        table[field] = times_of(
            ahead.steps.first + ahead.steps.length * table[field].to_numpy(float), ahead.start.tz is not None
        )
    table.insert(0, "series", np.array(ahead.series, dtype=object)[rows])
    is_total = (rows == len(ahead.series) - 1) & (len(ahead.series) > 1)
    return table.rename(columns=_LEADS_AS_TIMES).assign(period=period, is_total=is_total)
