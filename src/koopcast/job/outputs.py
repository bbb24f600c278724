"""Writes a run's files to a new `out/latest`, with the record that goes into the store."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koopcast.data.cleaning import cleaner
from koopcast.distribution.distribution import Distribution
from koopcast.errors import DEGRADED, warn
from koopcast.evaluation.live import BETWEEN_CAUSES
from koopcast.evaluation.result import for_json
from koopcast.job.causes import Cause, explained, texts_of
from koopcast.job.forecasting import with_causes
from koopcast.job.recorded import Freshness, previous_forecast, record_tables
from koopcast.job.store.files import times_of, write_json, write_parquet
from koopcast.job.store.store import Store
from koopcast.prediction.forecast_source import ForecastSource
from koopcast.questions.answers import Answers
from koopcast.report.forecast.report import AS_ISSUED, ForecastReport
from koopcast.report.forecast.tables import forecast_tables
from koopcast.report.page import alarm, warning, write_page
from koopcast.runtime.tables import in_format, write_table
from koopcast.scoring.past_forecasts import PastForecasts
from koopcast.version import __version__


@dataclass(frozen=True)
class RunForecast:
    """A run's forecast, before it is widened for its causes."""

    forecast: Distribution
    source: ForecastSource | None  # None for the fallback
    version: str | None  # the model's folder in `out/models`; None for the fallback
    freshness: Freshness
    causes: Sequence[Cause]  # of this forecast itself; the run adds those of its other steps
    past_forecasts: PastForecasts
    past_forecasts_remark: str
    notes: Sequence[str] = ()


@dataclass
class Outputs:
    """What a run has to say besides its forecast. The run adds to it, and may `write` it more than once."""

    store: Store
    table_format: str | None
    causes: list[Cause]
    notes: list[str]
    warnings: list[str]
    facts: dict[str, Any] = field(default_factory=dict)  # more keys of run.json
    state: dict[str, Any] = field(default_factory=dict)  # by name: JSON files that go into the store with the record

    def write(self, made: RunForecast, more_causes: Sequence[Cause] = (), with_record: bool = True) -> dict[str, Any]:
        """Replaces `latest`, and returns the content of its run.json."""
        causes = [*self.causes, *made.causes, *more_causes]
        try:
            tables = forecast_tables(answers := self._answers(made, causes))
        except Exception as error:  # the forecast itself may still be sound
            text = f"The parts, scenarios and peak days are left out. {explained(error)}"
            causes.append(Cause(text, widens=False))
            tables = forecast_tables(
                answers := self._answers(made, causes, parts=False, scenarios=None, peak_days=None)
            )
        forecast, texts, warnings = answers.forecast, texts_of(causes), [*self.warnings, *answers.warnings]
        warnings = [warning for warning in dict.fromkeys(warnings) if warning not in texts]
        notes = list(dict.fromkeys([*self.notes, cleaner.summary(forecast.changes), *made.notes]))
        tables |= {"status.csv": forecast.status, "cleaning.csv": cleaner.as_text(forecast.changes, forecast.past)}
        account = _account(made, texts) | self.facts | {"alerts": len(tables.get("alerts.csv", ()))}
        account |= {"warnings": warnings, "notes": notes, "koopcast": __version__}
        issued, latest = int(forecast.window.issue.timestamp()), self.store.latest
        with latest.replaced(issued) as folder:
            for name, table in tables.items():
                write_table(folder / in_format(name, self.table_format), table)
            write_json(folder / "run.json", account)
            # The causes head the page, so the series' own reasons need not repeat them.
            report = ForecastReport(answers, made.past_forecasts, made.past_forecasts_remark, made.forecast.status)
            _write_report(report, folder / "report.html", notes, warnings, texts)
            if with_record:
                run = {
                    "degraded": bool(causes),
                    "causes": BETWEEN_CAUSES.join(texts),
                    "model": account["model"],
                    "version": made.version,
                }
                run["quantiles"] = ",".join(f"{level:g}" for level in forecast.config["quantiles"])
                self._write_record(folder, issued, record_tables(answers, made.freshness, run))
        return account

    def _answers(self, made: RunForecast, causes: list[Cause], **keys: Any) -> Answers:
        """`keys` take the place of the config's."""
        finish = partial(with_causes, causes=causes)
        forecast = replace(finish(made.forecast), config=made.forecast.config | keys)
        return Answers(
            forecast, made.source, partial(previous_forecast, self.store.record, forecast, made.version), finish
        )

    def _write_record(self, folder: Path, issued: int, tables: dict[str, pd.DataFrame]) -> None:
        store = self.store
        for name, table in tables.items():
            write_parquet(store.latest.waiting_path(folder, store.record.path(name, issued)), table)
        for name, content in self.state.items():
            write_json(store.latest.waiting_path(folder, store.folder / name), content)


def _write_report(report: ForecastReport, path: Path, notes: list[str], warnings: list[str], causes: list[str]) -> None:
    """If the report cannot be drawn, a plain page takes its place, so that the forecast is still issued."""
    try:
        report.write(path, notes, warnings, causes)
    except Exception as error:
        failure = f"The report could not be drawn. {explained(error)} The forecast is in forecast.csv."
        top = alarm("This forecast is degraded.", causes) if causes else ""
        write_page(
            path, "Load forecast", f"{report.answers.forecast.description()}.", top, *map(warning, [failure, *warnings])
        )
        warn(failure)


def health(causes: list[str]) -> dict[str, Any]:
    """The keys of run.json that say how the run went."""
    return {"status": DEGRADED if causes else 0, "degraded": bool(causes), "causes": causes}


def _account(made: RunForecast, causes: list[str]) -> dict[str, Any]:
    forecast, past = made.forecast, made.past_forecasts
    place, issue = forecast.past.places[0], forecast.window.issue

    def newest(seconds: np.ndarray) -> str | None:
        known = seconds[~np.isnan(seconds)]
        return str(place.iso(times_of([known.max()], issue.tz is not None))[0]) if len(known) else None

    return {
        "issued": newest(np.array([issue.timestamp()])),
        **health(causes),
        "forecast": forecast.description(),
        "series": {str(status): int(count) for status, count in forecast.status["status"].value_counts().items()},
        "model": forecast.config["name"],
        "version": made.version,
        **{name: newest(seconds) for name, seconds in made.freshness._asdict().items()},
        "lately": for_json({"wape": past.wape(), "wape_last_week": past.naive_wape()})
        if made.past_forecasts_remark == AS_ISSUED
        else None,
    }
