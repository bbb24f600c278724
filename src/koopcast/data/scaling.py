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
from koopcast.data.rival import by_issue
from koopcast.data.sun import sun_terms

_LOWEST_SHARE_FOR_LOG = 0.15  # the log is taken only if the low readings are over this share of the median
# The highest reading must also be under this many times the low readings. For load that mostly idles, the log would
# magnify the noise and flatten the running hours.
_WIDEST_RANGE_FOR_LOG = 100
_LOW_QUANTILE = 0.002  # "the low readings" are this quantile, so that the rarest readings are ignored
_KNEE_SHARE = 0.8  # the knee lies at this share of the low readings
_LARGEST_FINITE_LOG = 56  # caps the log, so that the load stays finite in single precision
_LARGEST_LOG = 6  # caps the log at this much above its mean: 400 times the usual load, so a wild input cannot overflow


@dataclass(frozen=True)
class Scaler:
    """Per series: the log where the load stays well above zero, then zero mean and unit variance.

    Below its `knee` the log continues as a straight line, so a later zero or negative reading stays finite.
    """

    knee: np.ndarray  # [series]; 0 where no log is taken
    mean: np.ndarray  # [series], after any log
    deviation: np.ndarray  # [series], after any log
    covariate_mean: np.ndarray  # [covariate]
    covariate_deviation: np.ndarray  # [covariate]

    @classmethod
    def fit(cls, load: LoadData, train_steps: int) -> Self:
        """Fits on the first `train_steps`. A series that is absent or flat there uses its whole history.

        Whether to take the log also depends on the highest reading of the whole history.
        """
        knee, mean, deviation = np.zeros((3, len(load.series)))
        for row, values in enumerate(load.values):
            seen = values[:train_steps][~np.isnan(values[:train_steps])]
            if len(seen) < load.day or seen.min() == seen.max():
                seen = values[~np.isnan(values)]
            low, usual = np.quantile(seen, [_LOW_QUANTILE, 0.5])
            if low > _LOWEST_SHARE_FOR_LOG * usual > 0 and np.nanmax(values) < _WIDEST_RANGE_FOR_LOG * low:
                knee[row] = _KNEE_SHARE * low
            warped = _warp(seen, knee[row])
            mean[row] = warped.mean()
            deviation[row] = max(warped.std(), 1e-9 * max(abs(mean[row]), 1e-3))
        known = pd.DataFrame(np.concatenate(load.covariates[:, :train_steps]))
        # Flags keep their 0 and 1.
        is_flag = (known.isin([0, 1]) | known.isna()).all().to_numpy(dtype=bool)
        deviations = known.std().fillna(0).to_numpy(dtype=float)
        centre = known.mean().fillna(0).to_numpy(dtype=float)
        return cls(
            knee, mean, deviation, np.where(is_flag, 0, centre), np.where(is_flag | (deviations == 0), 1, deviations)
        )

    def take(self, series: np.ndarray) -> Self:
        return replace(self, knee=self.knee[series], mean=self.mean[series], deviation=self.deviation[series])

    def scale(self, values: np.ndarray) -> np.ndarray:
        knee, mean, deviation = self._per_series(values.ndim)
        return (_warp(values, knee) - mean) / deviation

    def unscale(self, scaled: np.ndarray, highest_seen: np.ndarray | float = -np.inf) -> np.ndarray:
        """Load in its own unit, from `scaled` [series, ...]. Load that was logged has a cap.

        `highest_seen`, which is also scaled, raises the cap for load that has outgrown what the fit saw.
        """
        knee, mean, deviation = self._per_series(scaled.ndim)
        warped = scaled * deviation + mean
        cap = np.maximum(_LARGEST_LOG + np.abs(mean), highest_seen * deviation + mean + 1).clip(max=_LARGEST_FINITE_LOG)
        unlogged = knee * (np.exp(np.clip(warped, 0, cap)) + np.minimum(warped, 0))
        return np.where(knee > 0, unlogged, warped)

    def panel(self, load: LoadData, calendar: SavedCalendar) -> Panel:
        """The scaled load, with its calendar and scaled covariates, as tensors."""
        # Series with the same place and the same extra holidays share a row of the calendar.
        keys = list(zip(load.places, own_holidays(load.events or (), load.series, load.places), strict=True))
        rows = {key: row for row, key in enumerate(dict.fromkeys(keys))}
        calendars = [calendar_arrays(place, load.timestamps, calendar, holidays) for place, holidays in rows]
        fields = {name: torch.from_numpy(np.stack([arrays[name] for arrays in calendars])) for name in calendars[0]}
        covariates, covariate_rows = self._covariates(load, calendar)
        return Panel(
            load=torch.from_numpy(self.scale(load.values)).float().contiguous(),
            covariates=torch.from_numpy(covariates).float(),
            covariate_rows=torch.from_numpy(covariate_rows),
            calendar=Calendar(**fields),
            place=torch.tensor([rows[key] for key in keys]),
            day=load.day,
            first_step=load.first_step,
            log_slope=torch.from_numpy(self.deviation * (self.knee > 0)).float(),
            rival=self._rival(load),
        )

    def _rival(self, load: LoadData) -> torch.Tensor | None:
        if load.rival_input is None:
            return None
        values, issued = by_issue(load.rival_input, load)
        longest_lead = np.arange(load.steps.size)[:, None] - issued
        return torch.from_numpy(np.stack([self.scale(values), longest_lead], -1)).float()

    def _covariates(self, load: LoadData, calendar: SavedCalendar) -> tuple[np.ndarray, np.ndarray]:
        """The distinct sets of covariates [row, time, covariate], and each series' row.

        The declared covariates come first, scaled. Then come the events, and then the sun's terms.
        """
        parts = [load.covariates, *(load.during(name)[..., None] for name in calendar.events), np.array(calendar.sun)]
        first, rows = distinct_rows(len(load.series), *parts)
        declared, *events, positions = (part if len(part) <= 1 else part[first] for part in parts)
        # Stamps with no zone are taken to be in the standard time of their longitude.
        middles = load.steps.starts + load.steps.length / 2
        sun = [
            sun_terms(middles - 3600 * round(longitude / 15) * (load.start.tz is None), longitude, latitude)
            for longitude, latitude in positions
        ]
        scaled = np.nan_to_num((interpolated(declared) - self.covariate_mean) / self.covariate_deviation)
        columns = [scaled, *events, *([np.stack(sun)] if sun else [])]
        return np.concatenate(
            [np.broadcast_to(array, (len(first), *array.shape[1:])) for array in columns], axis=2
        ), rows

    def _per_series(self, dimensions: int) -> list[np.ndarray]:
        """The knee, mean and deviation, shaped to broadcast against an array with series as its first axis."""
        return [array.reshape(-1, *[1] * (dimensions - 1)) for array in (self.knee, self.mean, self.deviation)]


def distinct_rows(count: int, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Groups the `count` rows that are equal in every array. Returns each group's first row, and each row's group.

    An array with only one row is shared by all the rows.
    """
    varied, groups = [array for array in arrays if len(array) > 1], dict[bytes, int]()
    keys = (b"".join(array[row].tobytes() for array in varied) for row in range(count))
    rows = np.array([groups.setdefault(key, len(groups)) for key in keys], dtype=np.int64)
    return np.unique(rows, return_index=True)[1], rows


def _warp(values: np.ndarray, knee: np.ndarray) -> np.ndarray:
    """log(values / knee) above the knee, and its tangent line below. Values with a knee of 0 are left unchanged."""
    ratio = values / np.where(knee > 0, knee, 1)
    return np.where(knee > 0, np.log(np.maximum(ratio, 1)) + np.minimum(ratio - 1, 0), values)
