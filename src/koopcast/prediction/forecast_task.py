"""What a model was fitted for: its series, step, horizon and covariates. A saved model holds it as `task`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from koopcast.config.durations import describe
from koopcast.data.forecast_request import ForecastRequest, ForecastWindow
from koopcast.data.history_length import SHORTEST_HISTORY, reason_too_short
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place
from koopcast.data.tree import Tree
from koopcast.errors import KoopcastError, listing
from koopcast.weather.checks.usual_day import SavedDay

FLEET_SERIES = 500  # a panel of this many series or more is a fleet


@dataclass(frozen=True)
class ForecastTask:
    series: tuple[str, ...]
    places: tuple[Place, ...]
    covariates: tuple[str, ...]
    step_seconds: int
    horizon: int  # steps
    zoned: bool  # whether the load's time zone is known
    fitted_until: int  # seconds since 1970: the end of the load that the fit saw
    signed: tuple[str, ...]  # the series that have been negative
    read_settings: dict[str, Any]  # how the fit's data was read
    weather: tuple[str, ...] = ()  # the covariates that came from `data.weather`
    stations: dict[str, dict[str, float]] = field(default_factory=dict)  # by series: each station's weight
    coordinates: dict[str, list[float]] = field(default_factory=dict)  # by series: longitude and latitude
    tree: Tree | None = None
    # Options. A new fit takes these defaults, and `compat` sets other values for a model in an older format.
    joins_long_data: bool = True  # if not, 14 days of later data are used alone, without the history that is held
    reader_version: int = 3  # the saved-model format at the time of the fit, which fixes how later data is read
    refuses_other_scale: bool = True  # if not, a forecast from readings in another unit only gets a warning
    keeps_recurring_peaks: bool = True  # if not, cleaning keeps only the peaks that come most weeks
    keeps_on_off_runs: bool = True  # if not, cleaning may take a machine's runs for faults
    has_basic_weather: bool = False  # whether weather forecasts get only `WeatherPostprocessor`'s basic treatment
    forecasts_newcomers: bool = True  # if not, a series that is new since the fit gets the fallback
    # A fleet's model is kept small: it holds its readings in single precision, and keeps no earlier online states.
    is_fleet: bool = False
    # The model decides this: whether a load that switches at random is forecast from its own recent days.
    resamples_on_off_loads: bool = False
    # Seconds: how long after its origin a forecast is usually issued. None if the model does not use a rival.
    rival_delay: int | None = None
    guessed_degrees: dict[str, str] = field(default_factory=dict)  # by temperature: a unit that the model had to guess
    usual_weather: dict[str, SavedDay] = field(default_factory=dict)  # by covariate: a usual day of any season
    reading_ages: tuple[int, ...] = ()  # seconds: how old the newest readings were, at the fit and the latest updates

    @classmethod
    def of(
        cls, history: LoadData, request: ForecastRequest, window: ForecastWindow, fleet_size: int | None = None
    ) -> Self:
        """The task of a fit on `history`, or an error if that is too short. A shard gives its `fleet_size`."""
        step, steps = history.step, history.values.shape[1]
        readings = (~np.isnan(history.values)).sum(axis=1)
        if steps * step < SHORTEST_HISTORY or reason_too_short(history.values[readings.argmax()], history):
            raise KoopcastError(
                f"Too little history: {history.series[readings.argmax()]!r} has {describe(readings.max() * step)} "
                f"of readings, and a fit needs {describe(SHORTEST_HISTORY)}. Give more data, or raise `history`."
            )
        return cls(
            history.series,
            history.places,
            history.covariate_names,
            int(step.total_seconds()),
            request.horizon_to_fit(window, history),
            history.start.tz is not None,
            int(history.instant(steps).timestamp()),
            tuple(name for name, values in zip(history.series, history.values, strict=True) if (values < 0).any()),
            history.read_settings,
            tree=history.tree,
            is_fleet=(fleet_size or len(history.series)) >= FLEET_SERIES,
            reading_ages=(age,) if (age := int((window.issue - history.instant(steps)).total_seconds())) > 0 else (),
            coordinates={}
            if history.coordinates is None
            else {
                name: one.tolist()
                for name, one in zip(history.series, history.coordinates, strict=True)
                if np.isfinite(one).all()
            },
        )

    def as_held(self, load: LoadData) -> LoadData:
        """The load, with its readings rounded as the model holds them."""
        return replace(load, values=load.values.astype(np.float32).astype(float)) if self.is_fleet else load

    def positions(self, series: Sequence[str]) -> np.ndarray:
        """Each series' row among the fit's series. A series that is new since the fit gets -1."""
        fitted = {name: at for at, name in enumerate(self.series)}
        return np.array([fitted.get(name, -1) for name in series])

    def lacking_covariates(
        self, past: LoadData, ahead: np.ndarray, is_checked: np.ndarray, may_all_lack: bool = False
    ) -> dict[int, str]:
        """By row: what each checked series lacks of the covariates `ahead`, as a reason for its status.

        It is an error if every checked series lacks some, unless `may_all_lack`.
        """
        missing, origin = np.isnan(ahead), past.values.shape[1]
        rows = np.flatnonzero(is_checked & missing.any(axis=(1, 2)))

        def described(row: int) -> tuple[str, str]:
            gaps = missing[row if len(missing) > 1 else 0]
            names = [name for name, lacks in zip(past.covariate_names, gaps.any(axis=0), strict=True) if lacks]
            return listing(names), past.label(origin + int(gaps.any(axis=1).argmax()))

        if len(rows) and len(rows) == np.count_nonzero(is_checked) and not may_all_lack:
            names, first = described(rows[0])
            raise KoopcastError(
                f"The model needs the covariates {names} over the horizon, and they are missing at {first}. "
                f"Give their values up to {past.label(origin + ahead.shape[1] - 1)} in data.future, in "
                "data.weather or in trailing rows with no load."
            )
        return {row: "the covariates {} are missing at {}".format(*described(row)) for row in rows.tolist()}
