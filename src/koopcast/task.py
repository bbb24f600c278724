"""What a model was fitted for, and the checks that data suits it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from koopcast.data.load_data import LoadData
from koopcast.data.places import Place
from koopcast.durations import DAY, Duration, describe, to_steps
from koopcast.errors import KoopcastError, listing

SHORTEST_HISTORY = 14 * DAY


@dataclass(frozen=True)
class Task:
    series: tuple[str, ...]
    places: tuple[Place, ...]
    covariates: tuple[str, ...]
    step_seconds: int
    horizon: int  # steps
    zoned: bool
    fitted_until: int  # seconds since 1970: the end of the load that the fit saw
    never_negative: tuple[bool, ...]

    @classmethod
    def of(cls, history: LoadData, horizon: Duration) -> Self:
        step, steps = history.step, history.values.shape[1]
        if step < pd.Timedelta("5min") or pd.Timedelta("1h") % step:
            raise KoopcastError(
                f"The data's step is {describe(step)}. Forecasts need a step from 5min to 1h that divides "
                "an hour. A shorter one can be averaged, as with data.resample=15min."
            )
        readings = (~np.isnan(history.values)).sum(axis=1)
        if steps * step < SHORTEST_HISTORY or readings.min() * step < SHORTEST_HISTORY * 0.7:
            raise KoopcastError(
                f"Too little history: {history.series[readings.argmin()]!r} has {describe(readings.min() * step)} "
                f"of readings, and a fit needs {describe(SHORTEST_HISTORY)}. Give more data, or raise `history`."
            )
        horizon_steps = to_steps(horizon, step, "horizon")
        if horizon_steps > min(steps, 366 * DAY // step):
            raise KoopcastError(
                f"horizon={horizon} is longer than the {describe(steps * step)} of history, or than a year. "
                "Use a shorter horizon."
            )
        return cls(
            history.series,
            history.places,
            history.covariate_names,
            int(step.total_seconds()),
            horizon_steps,
            history.start.tz is not None,
            int(history.instant(steps).timestamp()),
            tuple(not (values < 0).any() for values in history.values),
        )

    def conform(self, load: LoadData) -> LoadData:
        """`load` with its series and covariates in the fit's order, or an error that names the mismatch."""
        step = pd.Timedelta(seconds=self.step_seconds)
        if load.step != step:
            raise KoopcastError(
                f"The model was fitted on {describe(step)} steps, and this data has {describe(load.step)} steps."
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
        positions = {name: at for at, name in enumerate(load.series)}
        if missing := [name for name in self.series if name not in positions]:
            raise KoopcastError(f"The data lacks the model's series {listing(missing)}. It has {listing(load.series)}.")
        if load.series != self.series:
            load = load.take([positions[name] for name in self.series])
        self._check_places(load)
        order = [load.covariate_names.index(name) for name in self.covariates]
        return replace(
            load, places=self.places, covariate_names=self.covariates, covariates=load.covariates[..., order]
        )

    def metadata(self) -> pd.DataFrame:
        """Each series' place, as `data.metadata` takes it."""
        return pd.DataFrame(
            [{"series": name, **vars(place)} for name, place in zip(self.series, self.places, strict=True)]
        )

    def check_covariates_ahead(self, load: LoadData, origin: int) -> None:
        missing = np.isnan(load.rows(origin, origin + self.horizon).covariates).any(axis=0)
        if missing.any():
            names = [name for name, gaps in zip(load.covariate_names, missing.T, strict=True) if gaps.any()]
            raise KoopcastError(
                f"The covariates {listing(names)} are missing over the horizon, first at "
                f"{load.label(origin + int(missing.any(axis=1).argmax()))}. Give their values up to "
                f"{load.label(origin + self.horizon - 1)} in data.future or in trailing rows with no load, "
                "or shorten the horizon."
            )

    def _check_places(self, load: LoadData) -> None:
        for name, given, fitted in zip(self.series, load.places, self.places, strict=True):
            for key in ("timezone", "country"):
                value = getattr(given, key)
                # A bare offset in the stamps says nothing of where the load is.
                stated = value not in (None, "UTC") and not value.startswith(("+", "-"))
                if stated and value != getattr(fitted, key):
                    raise KoopcastError(
                        f"{name!r} was fitted with data.{key}={getattr(fitted, key)}, not {value}. "
                        "Use the same one, or fit again."
                    )
