"""One forecast with the answers that go with it. Each is worked out when it is first needed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from koopcast.aggregation.peaks import PathSummary, summarise_paths
from koopcast.config.questions import Scenario
from koopcast.config.shard_keys import SHARD_NUMBER
from koopcast.distribution.distribution import Distribution
from koopcast.prediction.forecast_source import ForecastSource
from koopcast.questions.differences import Previous, differences_table
from koopcast.questions.focus import FocusDay, focus_days
from koopcast.questions.parts import Parts, parts_of, parts_table
from koopcast.questions.peak_days import PeakDays, chances_in_top
from koopcast.questions.previous import a_day_earlier
from koopcast.questions.scenarios import scenario_forecasts

MOST_SERIES_FOR_PARTS = 1000  # unless `parts` is set: a fleet's parts take longer to write than its forecast


@dataclass(frozen=True)
class Answers:
    forecast: Distribution
    source: ForecastSource | None  # None if no model made the forecast
    # Gives the forecast that was issued before. By default, the model makes the forecast of a day earlier again.
    find_previous: Callable[[], Previous | None] | None = None
    finish: Callable[[Distribution], Distribution] | None = None  # what the caller has done to its own forecast since

    @cached_property
    def summary(self) -> PathSummary:
        config = self.forecast.config  # a shard has no report of its own
        return summarise_paths(
            self.forecast, config["threshold"], config["periods"] or (), config.get(SHARD_NUMBER, -1) < 0
        )

    @cached_property
    def focus(self) -> list[FocusDay]:
        return focus_days(self.forecast)

    @property
    def writes_parts(self) -> bool:
        asked = self.forecast.config["parts"]
        return len(self.forecast.active) <= MOST_SERIES_FOR_PARTS if asked is None else asked

    @cached_property
    def previous(self) -> Previous | None:
        if self.find_previous is not None:
            return self.find_previous()
        return a_day_earlier(self.source, self.forecast, self.focus) if self.source and self.writes_parts else None

    @cached_property
    def past_steps(self) -> int:
        """How far the parts reach back, for the like days."""
        return max(self.focus[row].past_steps for row in self.forecast.active)

    def parts(self, rows: np.ndarray) -> Parts:
        """The parts of these active series, from `past_steps` before the origin on."""
        if not self.writes_parts:
            return parts_of(self.forecast, rows, self.past_steps)
        return {name: values[np.searchsorted(self.forecast.active, rows)] for name, values in self._all_parts.items()}

    def parts_table(self, as_text: bool) -> pd.DataFrame:
        ahead = {name: values[:, self.past_steps :] for name, values in self._all_parts.items()}
        return parts_table(self.forecast, ahead, as_text)

    def differences_table(self, previous: Previous | None) -> pd.DataFrame:
        return differences_table(self.forecast, self._all_parts, self.focus, previous)

    @cached_property
    def scenarios(self) -> dict[str, Distribution]:
        """The forecasts under the config's scenarios."""
        return self.under(self.forecast.config["scenarios"] or {})

    def under(self, scenarios: Mapping[str, Scenario]) -> dict[str, Distribution]:
        """A forecast that no model made does not depend on the covariates."""
        if self.source is None or not scenarios:
            return dict.fromkeys(scenarios, self.forecast)
        finish = self.finish or replace
        return {name: finish(forecast) for name, forecast in scenario_forecasts(self.source, scenarios)}

    @cached_property
    def peak_days(self) -> PeakDays | None:
        settings = self.forecast.config["peak_days"]
        if settings is None or self.source is None:
            return None
        return chances_in_top(self.forecast, self.source, self.summary, settings)

    @cached_property
    def peak_table(self) -> pd.DataFrame:
        """The table of peaks.csv."""
        table = self.summary.peak_table(as_text=True)
        return self.peak_days.added_to(table) if self.peak_days else table

    @property
    def warnings(self) -> list[str]:
        of_peak_days = self.peak_days.warnings if self.peak_days else []
        return [*self.forecast.warnings, *self.summary.contents.warnings, *of_peak_days]

    @cached_property
    def _all_parts(self) -> Parts:
        return parts_of(self.forecast, self.forecast.active, self.past_steps)


def scenario_table(forecasts: Mapping[str, Distribution], as_text: bool) -> pd.DataFrame:
    """The table of scenarios.csv."""
    tables = [forecast.table(as_text).assign(scenario=name) for name, forecast in forecasts.items()]
    return pd.concat(tables, ignore_index=True)
