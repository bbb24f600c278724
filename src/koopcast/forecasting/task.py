"""What a model was fitted for, and the checks that data suits it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from koopcast.config.durations import DAY, describe
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place, commonest_zone
from koopcast.data.reading import former, lone_series
from koopcast.data.reading.remembered import OF_FORMAT_1, USUAL_SERIES, USUAL_STEP
from koopcast.data.reading.table import caseless
from koopcast.data.tree import Tree
from koopcast.data.weather.records import Site
from koopcast.errors import KoopcastError, listing, warn
from koopcast.forecasting.monitoring.usual_weather import SavedDay
from koopcast.forecasting.request import Request, Wanted

SHORTEST_HISTORY = 14 * DAY
SILENT_DAYS = 14  # with no reading for so long, a series has ended
_LEAST_SHARE_KNOWN = 0.7  # of the shortest history, so that a few gaps do not disqualify a series


def check_step(step: pd.Timedelta) -> None:
    if step < pd.Timedelta("5min") or pd.Timedelta("1h") % step:
        longer = "15min" if step < pd.Timedelta("5min") else "1h"
        advice = "Get finer data" if step > pd.Timedelta("1h") else f"Set data.resample={longer}"
        raise KoopcastError(
            f"The data's step is {describe(step)}. Forecasts need a step from 5min to 1h that divides "
            f"an hour. {advice}."
        )


def shortfall(values: np.ndarray, history: LoadData) -> str | None:
    """Why one series of `history` is too short to fit, if it is."""
    length = np.count_nonzero(~np.isnan(values)) * history.step
    return f"only {describe(length)} of readings" if length < _LEAST_SHARE_KNOWN * SHORTEST_HISTORY else None


@dataclass(frozen=True)
class Task:
    series: tuple[str, ...]
    places: tuple[Place, ...]
    covariates: tuple[str, ...]
    step_seconds: int
    horizon: int  # steps
    zoned: bool
    fitted_until: int  # seconds since 1970: the end of the load that the fit saw
    signed: tuple[str, ...]  # the series that have been negative
    read_settings: dict[str, Any]  # how the fit's data was read: `LoadData.reading`
    weather: tuple[str, ...] = ()  # the covariates that came from `data.weather`
    stations: dict[str, dict[str, float]] = field(default_factory=dict)  # by series, with their weights
    coordinates: dict[str, list[float]] = field(default_factory=dict)  # by series: longitude and latitude
    tree: Tree | None = None
    joins_long_data: bool = True  # if not, its own history is joined only to data that is too short to fit on
    reads_literally: bool = False  # it learned from the reading of `data/reading/former.py`
    keeps_recurring_peaks: bool = True  # if not, cleaning keeps only those that come most weeks
    keeps_on_off_runs: bool = True  # if not, cleaning may take a machine's runs for faults
    resamples_on_off_loads: bool = False  # a load that switches at random is forecast from its own recent days
    usual_weather: dict[str, SavedDay] = field(default_factory=dict)  # by covariate: a usual day of any season
    reading_ages: tuple[int, ...] = ()  # seconds: how old the newest readings were, at the fit and the latest updates

    @classmethod
    def of(cls, history: LoadData, request: Request, wanted: Wanted) -> Self:
        step, steps = history.step, history.values.shape[1]
        readings = (~np.isnan(history.values)).sum(axis=1)
        if steps * step < SHORTEST_HISTORY or shortfall(history.values[readings.argmax()], history):
            raise KoopcastError(
                f"Too little history: {history.series[readings.argmax()]!r} has {describe(readings.max() * step)} "
                f"of readings, and a fit needs {describe(SHORTEST_HISTORY)}. Give more data, or raise `history`."
            )
        return cls(
            history.series,
            history.places,
            history.covariate_names,
            int(step.total_seconds()),
            request.horizon_to_fit(wanted, history),
            history.start.tz is not None,
            int(history.instant(steps).timestamp()),
            tuple(name for name, values in zip(history.series, history.values, strict=True) if (values < 0).any()),
            history.read_settings,
            tree=history.tree,
            reading_ages=(age,) if (age := int((wanted.issue - history.instant(steps)).total_seconds())) > 0 else (),
            coordinates={}
            if history.coordinates is None
            else {
                name: one.tolist()
                for name, one in zip(history.series, history.coordinates, strict=True)
                if np.isfinite(one).all()
            },
        )

    def sites(self, load: LoadData) -> list[Site]:
        """Each series' stations in the load's weather, as the fit weighed them if it had those."""
        if (weather := load.weather) is None:
            return []
        known, each = set(weather.stations), (self.stations.get(name, {}) for name in load.series)
        pairs = zip(load.series, each, strict=True)
        return [tuple(own.items()) if known & set(own) else weather.even_site(name) for name, own in pairs]

    def positions(self, series: Sequence[str]) -> np.ndarray:
        """Among the fit's. A new series gets the first."""
        fitted = {name: at for at, name in enumerate(self.series)}
        return np.array([fitted.get(name, 0) for name in series])

    def conform(self, load: LoadData, optional: Sequence[str] = ()) -> LoadData:
        """`load` with all the fit's series, their places and its covariates; or an error naming the mismatch.

        It may lack the `optional` covariates.
        """
        load = lone_series.named_for_model(load, self.series)
        load = self._as_spelled(former.reading_for_format_1(load) if self.reads_literally else load)
        if lacking := [name for name in optional if name not in load.covariate_names]:
            covariates = np.pad(load.covariates, ((0, 0), (0, 0), (0, len(lacking))), constant_values=np.nan)
            load = replace(load, covariate_names=(*load.covariate_names, *lacking), covariates=covariates)
        step = pd.Timedelta(seconds=self.step_seconds)
        if load.step != step:
            advice = f"Set data.resample={describe(step)}" if load.step < step else "Give finer data, or fit again"
            raise KoopcastError(
                f"The model was fitted on {describe(step)} steps, and this data has {describe(load.step)} steps. "
                f"{advice}."
            )
        if self.zoned != (load.start.tz is not None):
            raise KoopcastError(
                f"The model was fitted {'with' if self.zoned else 'without'} a time zone, and this data is "
                "read the other way. Use the same data.timezone."
            )
        if missing := [name for name in self.covariates if name not in load.covariate_names]:
            raise KoopcastError(f"The model needs the covariates {listing(missing)}. Name them in data.covariates.")
        if unused := [name for name in load.covariate_names if name not in self.covariates]:
            raise KoopcastError(
                f"The model was fitted without the covariates {listing(unused)}. Leave them out, or fit again."
            )
        lone_series.check_belongs_to_model(load, self.series)
        fitted = dict(zip(self.series, self.places, strict=True))
        for name, place in zip(load.series, load.places, strict=True):
            _check_place(name, place, fitted.get(name, place))
        absent = sorted(set(self.series) - set(load.series))
        places = tuple(fitted.get(name, place) for name, place in zip(load.series, load.places, strict=True))
        covariates = load.covariates[..., [load.covariate_names.index(name) for name in self.covariates]]
        load = replace(load, places=places, covariate_names=self.covariates, covariates=covariates)
        if load.tree and not load.tree.parents.items() <= (self.tree.parents if self.tree else {}).items():
            warn(
                "The parents in data.metadata differ from the fit's, which the model keeps. Train again to change them."
            )
        return replace(load.with_empty({name: fitted[name] for name in absent}) if absent else load, tree=self.tree)

    def _as_spelled(self, load: LoadData) -> LoadData:
        """With the fit's spelling of names that differ from it only in letter case or Unicode form."""
        if self.reads_literally or not (
            absent := {caseless(name): name for name in set(self.series) - set(load.series)}
        ):
            return load
        fitted = set(self.series)
        names = {
            name: absent.pop(caseless(name)) for name in load.series if name not in fitted and caseless(name) in absent
        }
        if not names:
            return load
        warn(f"{listing(names, 5)} are taken for the model's {listing(names.values(), 5)}.")
        ends = {names.get(name, name): own for name, own in load.register_ends.items()}
        return replace(load, series=tuple(names.get(name, name) for name in load.series), register_ends=ends)

    def reading(self, optional: Sequence[str]) -> dict[str, Any]:
        """What fills in for the `data.*` keys that a later reading leaves unset."""
        return self.read_settings | {
            USUAL_STEP: self.step_seconds,
            USUAL_SERIES: frozenset(self.series),
            OF_FORMAT_1: self.reads_literally,
            "optional_covariates": optional,
            "weather_variables": self.weather,
        }

    def places_to_read(self) -> dict[str, object]:
        """The `data.*` settings that put each series in its place. A new series takes the commonest zone."""
        rows = [
            {"series": name, **vars(place), "station": ";".join(self.stations.get(name, ()))}
            | dict(zip(("longitude", "latitude"), self.coordinates.get(name, ()), strict=False))
            for name, place in zip(self.series, self.places, strict=True)
        ]
        return {"metadata": pd.DataFrame(rows), "timezone": commonest_zone(self.places).timezone}

    def lacking_covariates(
        self, past: LoadData, ahead: np.ndarray, wanted: np.ndarray, may_all_lack: bool = False
    ) -> dict[int, str]:
        """By position, what each `wanted` series lacks of the covariates `ahead`. By default, not all may lack some."""
        missing, origin = np.isnan(ahead), past.values.shape[1]
        rows = np.flatnonzero(wanted & missing.any(axis=(1, 2)))

        def described(row: int) -> tuple[str, str]:
            gaps = missing[row if len(missing) > 1 else 0]
            names = [name for name, lacks in zip(past.covariate_names, gaps.any(axis=0), strict=True) if lacks]
            return listing(names), past.label(origin + int(gaps.any(axis=1).argmax()))

        if len(rows) and len(rows) == np.count_nonzero(wanted) and not may_all_lack:
            names, first = described(rows[0])
            raise KoopcastError(
                f"The model needs the covariates {names} over the horizon, and they are missing at {first}. "
                f"Give their values up to {past.label(origin + ahead.shape[1] - 1)} in data.future, in "
                "data.weather or in trailing rows with no load."
            )
        return {row: "the covariates {} are missing at {}".format(*described(row)) for row in rows.tolist()}


def _check_place(series: str, given: Place, fitted: Place) -> None:
    for key in ("timezone", "country"):
        value = getattr(given, key)
        # A bare offset in the stamps says nothing of where the load is.
        stated = value not in (None, "UTC") and not value.startswith(("+", "-"))
        if stated and value != getattr(fitted, key):
            raise KoopcastError(
                f"{series!r} was fitted with data.{key}={getattr(fitted, key)}, not {value}. "
                "Use the same one, or fit again."
            )
