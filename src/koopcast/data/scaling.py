"""From `LoadData` to a scaled `Panel`, and from scaled forecasts back to load."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import torch

from koopcast.data.calendar import SavedCalendar, calendar_arrays
from koopcast.data.events import own_holidays
from koopcast.data.gaps import interpolated
from koopcast.data.load_data import LoadData
from koopcast.data.panel import Calendar, Panel
from koopcast.data.sun import sun_terms

# The log suits load whose low readings are a fair share of its usual level.
_LOWEST_SHARE_FOR_LOG = 0.15
# Nor does it suit load that mostly idles: there it would make much of noise, and little of the running hours.
_WIDEST_RANGE_FOR_LOG = 100
_LOW_QUANTILE, _KNEE_SHARE = 0.002, 0.8  # the knee lies a little below all but the rarest readings
_LARGEST_FINITE_LOG = 56  # within single precision
_LARGEST_LOG = 6  # above the mean: 400 times the usual load, which keeps a wild input from overflowing


@dataclass(frozen=True)
class Scaler:
    """Per series: the log where the load stays well above zero, then zero mean and unit variance.

    Below its `knee` the log continues as a straight line, so a later zero or negative reading stays finite.
    """

    knee: np.ndarray  # 0 where no log is taken
    mean: np.ndarray
    deviation: np.ndarray
    covariate_mean: np.ndarray
    covariate_deviation: np.ndarray

    @classmethod
    def fit(cls, load: LoadData, train_steps: int) -> Self:
        """From the training span. A series that is absent or flat there uses the rest of its history."""
        knee, mean, deviation = np.zeros((3, len(load.series)))
        for at, values in enumerate(load.values):
            seen = values[:train_steps][~np.isnan(values[:train_steps])]
            if len(seen) < load.day or seen.min() == seen.max():
                seen = values[~np.isnan(values)]
            low, usual = np.quantile(seen, [_LOW_QUANTILE, 0.5])
            if low > _LOWEST_SHARE_FOR_LOG * usual > 0 and np.nanmax(values) < _WIDEST_RANGE_FOR_LOG * low:
                knee[at] = _KNEE_SHARE * low
            warped = _warp(seen, knee[at])
            mean[at] = warped.mean()
            deviation[at] = max(warped.std(), 1e-9 * max(abs(mean[at]), 1e-3))
        known = pd.DataFrame(np.concatenate(load.covariates[:, :train_steps]))
        # Flags keep their 0 and 1.
        flag = (known.isin([0, 1]) | known.isna()).all().to_numpy(dtype=bool)
        deviations = known.std().fillna(0).to_numpy(dtype=float)
        centre = known.mean().fillna(0).to_numpy(dtype=float)
        return cls(knee, mean, deviation, np.where(flag, 0, centre), np.where(flag | (deviations == 0), 1, deviations))

    def take(self, series: np.ndarray) -> Self:
        return replace(self, knee=self.knee[series], mean=self.mean[series], deviation=self.deviation[series])

    def scale(self, values: np.ndarray) -> np.ndarray:
        knee, mean, deviation = self._per_series(values.ndim)
        return (_warp(values, knee) - mean) / deviation

    def unscale(self, scaled: np.ndarray, highest_seen: np.ndarray | float = -np.inf) -> np.ndarray:
        """`highest_seen` is scaled too. It raises the cap, for load that has outgrown what the fit saw."""
        knee, mean, deviation = self._per_series(scaled.ndim)
        warped = scaled * deviation + mean
        cap = np.maximum(_LARGEST_LOG + np.abs(mean), highest_seen * deviation + mean + 1).clip(max=_LARGEST_FINITE_LOG)
        unlogged = knee * (np.exp(np.clip(warped, 0, cap)) + np.minimum(warped, 0))
        return np.where(knee > 0, unlogged, warped)

    def panel(self, load: LoadData, calendar: SavedCalendar) -> Panel:
        own = list(zip(load.places, own_holidays(load.events or (), load.series, load.places), strict=True))
        rows = {one: at for at, one in enumerate(dict.fromkeys(own))}
        calendars = [calendar_arrays(place, load.timestamps, calendar, holidays) for place, holidays in rows]
        fields = {name: torch.from_numpy(np.stack([one[name] for one in calendars])) for name in calendars[0]}
        covariates, covariate_rows = self._covariates(load, calendar)
        return Panel(
            load=torch.from_numpy(self.scale(load.values)).float().contiguous(),
            covariates=torch.from_numpy(covariates).float(),
            covariate_rows=torch.from_numpy(covariate_rows),
            calendar=Calendar(**fields),
            place=torch.tensor([rows[one] for one in own]),
            day=load.day,
            first_step=load.first_step,
            log_slope=torch.from_numpy(self.deviation * (self.knee > 0)).float(),
        )

    def _covariates(self, load: LoadData, calendar: SavedCalendar) -> tuple[np.ndarray, np.ndarray]:
        """The distinct sets of scaled covariates, then of events and of the sun; and which each series has."""
        parts = [load.covariates, *(load.during(name)[..., None] for name in calendar.events), np.array(calendar.sun)]
        first, rows = distinct_rows(len(load.series), *parts)
        declared, *events, positions = (part if len(part) <= 1 else part[first] for part in parts)
        # Stamps with no zone are taken for the standard time of their longitude.
        middles = load.steps.starts + load.steps.length / 2
        sun = [sun_terms(middles - 3600 * round(one[0] / 15) * (load.start.tz is None), *one) for one in positions]
        scaled = np.nan_to_num((interpolated(declared) - self.covariate_mean) / self.covariate_deviation)
        columns = [scaled, *events, *([np.stack(sun)] if sun else [])]
        return np.concatenate([np.broadcast_to(one, (len(first), *one.shape[1:])) for one in columns], axis=2), rows

    def _per_series(self, dimensions: int) -> list[np.ndarray]:
        return [one.reshape(-1, *[1] * (dimensions - 1)) for one in (self.knee, self.mean, self.deviation)]


def distinct_rows(count: int, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each kind of row, and each row's kind. An array of one row is the same for all."""
    varied, kinds = [array for array in arrays if len(array) > 1], dict[bytes, int]()
    keys = (b"".join(array[row].tobytes() for array in varied) for row in range(count))
    rows = np.array([kinds.setdefault(key, len(kinds)) for key in keys], dtype=np.int64)
    return np.unique(rows, return_index=True)[1], rows


def _warp(values: np.ndarray, knee: np.ndarray) -> np.ndarray:
    ratio = values / np.where(knee > 0, knee, 1)
    return np.where(knee > 0, np.log(np.maximum(ratio, 1)) + np.minimum(ratio - 1, 0), values)
