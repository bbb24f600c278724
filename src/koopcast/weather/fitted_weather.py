"""What a fit has learned of its weather, and how that resolves the weather of each later forecast into arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.config.questions import Scenario
from koopcast.data.load_data import LoadData
from koopcast.data.scaling import distinct_rows
from koopcast.data.weather_records import Site
from koopcast.weather.as_known import gaps_filled, known_by
from koopcast.weather.changes import with_changes
from koopcast.weather.checks.screening import ScreenedWeather, WeatherReference, screened
from koopcast.weather.checks.set_aside import SetAside
from koopcast.weather.checks.units import check_no_jump
from koopcast.weather.checks.usual_day import SavedDay
from koopcast.weather.climate import Climate
from koopcast.weather.postprocessing import WeatherPostprocessor, WeatherScenarios

NAMED_DAYS = 7  # a forecast reports the bad weather of this many past days; older values hardly affect it


class ResolvedWeather(NamedTuple):
    """All that one forecast needs of the weather. No later stage looks at stations, issues or members."""

    past: np.ndarray  # [1 or series, step, covariate]: every covariate up to the origin, with the weather's gaps filled
    ahead: WeatherScenarios  # the covariates that are expected, and samples of how else the weather may turn out
    set_aside: list[SetAside]  # the bad values of the horizon and of the last days


@dataclass(frozen=True)
class FittedWeather:
    """What a fitted model knows of its weather."""

    series: Sequence[str]  # the names of the series that were fitted
    stations: Mapping[str, Mapping[str, float]]  # by series: each station's weight
    usual_days: Mapping[str, SavedDay]  # by variable, for judging new values
    climate: Climate | None  # None if the history did not cover the seasons
    is_basic: bool = False  # as in `WeatherPostprocessor`

    def resolved(
        self, span: LoadData, origin: int, horizon: int, issue: pd.Timestamp, seed: int, is_screened: bool = False
    ) -> ResolvedWeather:
        """The weather of a forecast that is issued at `issue`, and reaches `horizon` steps past row `origin`.

        Bad values are set aside, the rest is blended over the stations, and the weather forecast is corrected.
        `is_screened` says that `span` has no bad values left.
        """
        as_of = known_by(span, issue)
        sites = self.sites(span)
        checked = ScreenedWeather(span, []) if is_screened else self.screened(span, origin, as_of)
        known = checked.load.with_weather(sites, as_of)
        postprocessor = WeatherPostprocessor(
            checked.load, known, origin, sites, as_of, checked.in_doubt(), self.is_basic
        )
        since = span.instant(origin - NAMED_DAYS * span.day).timestamp()
        until = span.instant(origin + horizon).timestamp()
        return ResolvedWeather(
            gaps_filled(known, checked.variables).covariates[:, :origin],
            postprocessor.scenarios(horizon, self.climate_of(span.series), seed),
            [
                spell
                for spell in checked.set_aside
                if spell.last >= since and spell.first < until and not spell.is_superseded
            ],
        )

    def under_scenarios(
        self, span: LoadData, origin: int, horizon: int, issue: pd.Timestamp, seed: int, scenarios: Sequence[Scenario]
    ) -> list[WeatherScenarios]:
        """What `resolved` gives as `ahead`, for each scenario. The weather is checked before it is changed."""
        as_of, sites, found = known_by(span, issue), self.sites(span), []
        checked = self.screened(span, origin, as_of)
        for scenario in scenarios:
            load = with_changes(checked.load, origin, scenario)
            known = load.with_weather(sites, as_of)
            postprocessor = WeatherPostprocessor(load, known, origin, sites, as_of, checked.in_doubt(), self.is_basic)
            found.append(postprocessor.scenarios(horizon, self.climate_of(span.series), seed))
        return found

    def filled_in(self, load: LoadData, origin: int, as_of: float) -> LoadData:
        """The load with the good weather known at `as_of` among its covariates, for learning from the past."""
        return self.screened(load, origin, as_of).filled_in(self.sites(load), as_of)

    def screened(self, load: LoadData, origin: int, as_of: float) -> ScreenedWeather:
        """Sets aside the weather that was known to be bad at `as_of`. The site's history ends at row `origin`."""
        return screened(load, self.sites(load), origin, as_of, self._reference)

    def sites(self, load: LoadData) -> list[Site]:
        """Each series' stations in the load's weather, with the fit's weights if the fit had those stations."""
        if (weather := load.weather) is None:
            return []
        available, sites = set(weather.stations), []
        for name in load.series:
            weights = self.stations.get(name, {})
            sites.append(tuple(weights.items()) if available & set(weights) else weather.equal_weight_site(name))
        return sites

    def check_units(self, span: LoadData, origin: int, issue: pd.Timestamp) -> None:
        """Refuses weather whose unit changes at row `origin`. Screening would set it aside without naming the cause."""
        covariates = span.with_weather(self.sites(span), issue.timestamp()).covariates
        for row in distinct_rows(len(span.series), covariates)[0]:
            for name, values in zip(span.covariate_names, covariates[row].T, strict=True):
                check_no_jump(name, values[:origin], values[origin:], span.day)

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.series)}

    def climate_of(self, series: Sequence[str]) -> Climate | None:
        """The climate, indexed by these series. A series that is new since the fit takes the first fitted series'."""
        if self.climate is None:
            return None
        return replace(self.climate, sites=self.climate.sites[[self._rows.get(name, 0) for name in series]])

    @property
    def _reference(self) -> WeatherReference:
        days_key = repr(self.usual_days)
        if (climate := self.climate) is None:
            return WeatherReference(self.usual_days, cache_key=days_key)
        return WeatherReference(self.usual_days, lambda: climate, self._rows, (days_key, climate.weights.tobytes()))
