"""Writes a run's files to a new `out/latest`, with the record that goes into the store."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.data.cleaning import cleaner
from koopcast.data.places import Place
from koopcast.distribution.distribution import Distribution
from koopcast.errors import DEGRADED, warn
from koopcast.evaluation.live import BETWEEN_CAUSES
from koopcast.job.causes import Cause, explained, texts_of
from koopcast.job.forecasting import with_causes
from koopcast.job.recorded import Freshness, previous_forecast, record_tables
from koopcast.job.store.files import times_of, write_json, write_parquet
from koopcast.job.store.store import Store
from koopcast.monitoring.drift import RecentForecasts
from koopcast.prediction.forecast_source import ForecastSource
from koopcast.questions.answers import Answers
from koopcast.report.forecast.report import ForecastReport
from koopcast.report.forecast.tables import forecast_tables
from koopcast.report.page import alarm, warning, write_page
from koopcast.runtime.tables import in_format, write_table
from koopcast.scoring.past_forecasts import PastForecasts
from koopcast.scoring.tallies import Tally, mean_of, scores_of
from koopcast.version import __version__

_Tables = dict[str, pd.DataFrame]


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
    scored: tuple[RecentForecasts, pd.DataFrame] | None = None  # the job's recent forecasts, and their runs

    def lately_tallies(self) -> dict[str, Tally] | None:
        """The errors of the job's recent forecasts; None if it has none yet."""
        if self.scored is None:
            return None
        return dict(zip(("wape", "wape_last_week"), map(mean_of, self.past_forecasts.series_wapes()), strict=True))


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
        answers, tables, causes = self.answered(made, more_causes)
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
                self.write_record(folder, issued, self.record_of(answers, made, causes))
        return account

    def answered(
        self,
        made: RunForecast,
        more_causes: Sequence[Cause] = (),
        tables_of: Callable[[Answers], _Tables] = forecast_tables,
    ) -> tuple[Answers, _Tables, list[Cause]]:
        """The forecast as it is issued, its tables, and all that has degraded it."""
        causes = [*self.causes, *made.causes, *more_causes]
        try:
            tables = tables_of(answers := self._answers(made, causes))
        except Exception as error:  # the forecast itself may still be sound
            causes.append(Cause(f"The parts, scenarios and peak days are left out. {explained(error)}", widens=False))
            tables = tables_of(answers := self._answers(made, causes, parts=False, scenarios=None, peak_days=None))
        return answers, tables, causes

    @staticmethod
    def record_of(answers: Answers, made: RunForecast, causes: list[Cause]) -> _Tables:
        run = run_columns(answers.forecast.config, texts_of(causes), made.version)
        return record_tables(answers, made.freshness, run)

    def write_record(self, folder: Path, issued: int, tables: _Tables) -> None:
        """Writes the tables and the `state` in the new `folder`, where they wait for the issue."""
        store = self.store
        for name, table in tables.items():
            write_parquet(store.latest.waiting_path(folder, store.record.path(name, issued)), table)
        for name, content in self.state.items():
            write_json(store.latest.waiting_path(folder, store.folder / name), content)

    def _answers(self, made: RunForecast, causes: list[Cause], **keys: Any) -> Answers:
        """`keys` take the place of the config's."""
        finish = partial(with_causes, causes=causes)
        forecast = replace(finish(made.forecast), config=made.forecast.config | keys)
        return Answers(
            forecast, made.source, partial(previous_forecast, self.store.record, forecast, made.version), finish
        )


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


def run_columns(config: Config, causes: list[str], version: str | None) -> dict[str, Any]:
    """The columns of the record's table `runs` that are not times."""
    return {
        "degraded": bool(causes),
        "causes": BETWEEN_CAUSES.join(causes),
        "model": config["name"],
        "version": version,
        "quantiles": ",".join(f"{level:g}" for level in config["quantiles"]),
    }


def time_text(seconds: float, place: Place, is_zoned: bool) -> str | None:
    return None if np.isnan(seconds) else str(place.iso(times_of([seconds], is_zoned))[0])


def _account(made: RunForecast, causes: list[str]) -> dict[str, Any]:
    forecast, issue = made.forecast, made.forecast.window.issue
    as_text = partial(time_text, place=forecast.past.places[0], is_zoned=issue.tz is not None)
    return {
        "issued": as_text(issue.timestamp()),
        **health(causes),
        "forecast": forecast.description(),
        "series": {str(status): int(count) for status, count in forecast.status["status"].value_counts().items()},
        "model": forecast.config["name"],
        "version": made.version,
        **{name: as_text(np.fmax.reduce(seconds)) for name, seconds in made.freshness._asdict().items()},
        "lately": scores_of(made.lately_tallies()),
    }
