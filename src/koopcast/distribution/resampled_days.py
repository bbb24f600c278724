"""Forecasts a load that switches on and off at random, by resampling its own recent days.

Such a load is either idle or running, and a band around a median cannot say that. Here each sample path replays one
past day after another. It changes to the next only while the load is idle, so it holds whole runs. The quantiles are
those of the paths.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from koopcast.data.calendar import SavedCalendar, calendar_arrays
from koopcast.data.events import HOLIDAY, named_events
from koopcast.data.load_data import LoadData
from koopcast.data.on_off import on_threshold
from koopcast.uncertainty.levels import LEVELS

NAME = "recent days resampled"
REASON = "it switches on and off at random, so its recent days are resampled"

_LEAST_DAYS = 10  # fewer days cannot show whether the load keeps a timetable
_LEAST_RUNS = 3  # fewer runs are no habit
_MOST_GAPS = 0.1  # a day with a larger share of gaps is not replayed
# A load is left to the model if a timetable explains all but this share of the variance of being on; or if the
# covariates, which the model reads, explain over this share of what the timetable leaves.
_LEAST_UNEXPLAINED = 0.1
_MOST_EXPLAINED_BY_COVARIATES = 0.25
# Ways to weigh the past days, the broadest first. Each pair is the weight of a day that is another weekday, and of a
# day of the other type (working day or day off).
_POOLS = ((1.0, 1.0), (1.0, 0.01), (0.01, 0.01))
_HALF_LIVES_DAYS = (60, 4)  # the short one follows a change of habit
_LEAST_GAIN = 0.15  # a narrower weighting must lower the error by this share, since it leaves fewer days to draw
_MATCHED_HOURS = 6  # when a past day is compared with today so far, hours fade with this half-life
_MISMATCH_HOURS = 2  # a day that differs from today for this many hours is e times less likely
_PATHS_FOR_QUANTILES = 1000  # ten of them lie beyond each outermost level
# A few days alone cannot give the outer quantiles, so noise is added. With this many days to draw from, it is as large
# as the readings' own noise, and with more days it is smaller.
_NOISE_DAYS = 16
_ROUNDING = 1e-6  # quantiles move outwards by this share, or rounding could put a constant power outside its band


class _Weighting(NamedTuple):
    other_weekday: float
    other_type: float
    half_life_days: float


@dataclass(frozen=True)
class ResampledDays:
    """One series. Its arrays count steps on the local clock, so that a day is always `day` steps long.

    They start at the time of day when the load is least often on. Each day here runs from that time to the next.
    """

    load: np.ndarray  # [step], up to the origin, with gaps filled
    is_on: np.ndarray  # likewise
    chances: np.ndarray  # [day from the origin's on, past day]: how fit each past day is to stand in
    steps_ahead: np.ndarray  # [lead]: its step
    noise: np.ndarray  # the standard deviation to add while idle, and while on
    day: int

    @classmethod
    def of(cls, span: LoadData, origin: int, threshold: float) -> Self | None:
        """`span` is one series, and runs on through the horizon. None if the model is the better judge of it."""
        day, calendar = span.day, calendar_arrays(span.places[0], span.timestamps, SavedCalendar())
        clock = np.floor(calendar["days"] * day + 1e-3).astype(int)
        readings = span.values[0, :origin]
        first_known = int(np.isfinite(readings).argmax())
        first = (
            clock[first_known] - (clock[first_known] - _quietest_time(clock[:origin], readings > threshold, day)) % day
        )
        steps = (clock - first).clip(min=0)
        count = int(steps[origin]) // day  # of whole past days

        def on_the_clock(values: np.ndarray) -> np.ndarray:
            laid_out = np.full(((steps[-1] // day + 1) * day, *values.shape[1:]), np.nan)
            laid_out[steps[first_known : len(values)]] = values[first_known:]
            return laid_out

        measured = on_the_clock(readings)[: steps[origin]]
        load = pd.Series(measured).ffill().bfill().to_numpy()
        is_on = load > threshold
        is_usable = np.isnan(measured[: count * day]).reshape(count, day).mean(axis=1) <= _MOST_GAPS
        if is_usable.sum() < _LEAST_DAYS or np.count_nonzero(np.diff(is_on.astype(int)) > 0) < _LEAST_RUNS:
            return None
        states = is_on[: count * day].reshape(count, day).astype(float)
        is_off_day = calendar["weekend"] | (calendar["holiday"][:, 0] != 0) | span.during(HOLIDAY)[0]
        is_off_day = pd.Series(on_the_clock(is_off_day)).ffill().bfill().to_numpy().reshape(-1, day)
        is_off_day = is_off_day @ states.mean(axis=0) > states.mean(axis=0).sum() / 2  # at the times when it runs
        # A day is judged only if its weekday comes again, or a weekly timetable would pass for chance.
        weekdays = np.arange(count) % 7
        judged = np.flatnonzero(is_usable & (np.bincount(weekdays, is_usable)[weekdays] > 1))
        weighting, surprises = _best_weighting(states, judged, is_usable, is_off_day)
        if surprises.var() <= _LEAST_UNEXPLAINED * states[judged].var():
            return None
        inputs = np.dstack([span.covariates, *(span.during(name) for name in named_events(span.events or ()))])[0]
        past_inputs = on_the_clock(inputs)[: count * day].reshape(count, day, -1)[judged]
        if _share_explained(surprises, past_inputs) > _MOST_EXPLAINED_BY_COVARIATES:
            return None
        chances = _weights(weighting, np.arange(count, len(is_off_day)), is_off_day, is_usable, recent_to=count)
        noise = _noise(measured, threshold) * (_NOISE_DAYS / is_usable.sum()) ** 0.5
        return cls(load, is_on, chances, steps[origin:].clip(min=len(load)), noise, day)

    def quantiles(self, seed: int) -> np.ndarray:
        """[lead, level], at `LEVELS`."""
        levels, random = LEVELS.numpy(), np.random.default_rng(seed)
        ordered = np.sort(self.paths(_PATHS_FOR_QUANTILES, random), axis=0)
        quantiles = ordered[(levels * _PATHS_FOR_QUANTILES).astype(int)].T
        return quantiles + np.sign(levels - 0.5) * _ROUNDING * np.abs(quantiles)

    def paths(self, count: int, random: np.random.Generator) -> np.ndarray:
        """[path, lead]."""
        day, origin, stop = self.day, len(self.load), int(self.steps_ahead.max()) + 1
        today = origin // day
        # For each past step: the first one from there on at which the load is idle.
        idle_steps = np.append(np.flatnonzero(~self.is_on), origin)
        next_idle = idle_steps[np.searchsorted(idle_steps, np.arange(origin + 1))]
        past_days = np.arange(today)
        is_finished = next_idle[(past_days + 1) * day] < origin

        # A path's step t replays the past step t - lag. Each change of lag is noted at the step where it starts.
        lag_changes, paths = np.zeros((count, stop - origin + 1), dtype=int), np.arange(count)
        lags, switch = np.zeros(count, dtype=int), np.full(count, origin)
        for at, chances in enumerate(self.chances):
            each_lag, due = (today + at - past_days) * day, paths[switch < min((today + at + 1) * day, stop)]
            if at == 0:
                weights = np.tile(chances * self._likeness_to_today(each_lag), (count, 1))
            else:
                weights = chances * np.where(self.is_on[switch[due, None] - each_lag], 1e-6, 1)
            chosen = each_lag[_drawn(weights * np.where(is_finished, 1, 1e-3), random)]
            lag_changes[due, switch[due] - origin] += chosen - lags[due]
            lags[due] = chosen
            switch[due] = next_idle[(today + at + 1) * day - chosen] + chosen
        sources = self.steps_ahead - lag_changes.cumsum(axis=1)[:, self.steps_ahead - origin]
        return self.load[sources] + np.take(self.noise, self.is_on[sources]) * random.standard_normal(sources.shape)

    def _likeness_to_today(self, lags: np.ndarray) -> np.ndarray:
        """[lag]: whether the load was in the same state as now, and how like today's its last hours were."""
        hour, origin = self.day // 24, len(self.load)
        back = np.arange(1, origin % self.day + 2)  # to the start of today
        differs = self.is_on[(origin - lags[:, None] - back).clip(min=0)] != self.is_on[origin - back]
        hours = differs @ 0.5 ** (back / hour / _MATCHED_HOURS) / hour
        return np.where(differs[:, 0], 1e-6, 1) * np.exp(-hours / _MISMATCH_HOURS)


def on_off_forecasts(span: LoadData, origin: int, wanted: np.ndarray) -> dict[int, ResampledDays]:
    """By row, for those of the `wanted` series that switch at random. `span` runs on through the horizon.

    A series with a named event ahead is left to the model, which may have learned what the event does.
    """
    thresholds, ahead = on_threshold(span.values[:, :origin]), span.rows(origin, span.values.shape[1])
    wanted = wanted & np.isfinite(thresholds)
    for name in named_events(span.events or ()) if wanted.any() else ():
        wanted &= ~ahead.during(name).any(axis=1)
    found = {
        row: ResampledDays.of(span.take([row]), origin, thresholds[row]) for row in np.flatnonzero(wanted).tolist()
    }
    return {row: days for row, days in found.items() if days is not None}


def _quietest_time(clock: np.ndarray, is_on: np.ndarray, day: int) -> int:
    """The time of day, in steps, that lies furthest from when the load runs."""
    runs = np.bincount(clock[is_on] % day, minlength=day)
    apart = np.abs((np.arange(day)[:, None] - np.arange(day) + day // 2) % day - day // 2)
    return int((np.exp(-12 * apart / day) @ runs).argmin())


def _weights(
    weighting: _Weighting, days: np.ndarray, is_off_day: np.ndarray, is_usable: np.ndarray, recent_to: np.ndarray | int
) -> np.ndarray:
    """[day, past day]. Past days fade with their distance from the day `recent_to`."""
    past = np.arange(len(is_usable))
    same_type = np.where((days[:, None] - past) % 7 == 0, 1, weighting.other_weekday)
    likeness = np.where(is_off_day[days, None] == is_off_day[past], same_type, weighting.other_type * same_type)
    return is_usable * likeness * 0.5 ** (np.abs(recent_to - past) / weighting.half_life_days)


def _best_weighting(
    states: np.ndarray, days: np.ndarray, is_usable: np.ndarray, is_off_day: np.ndarray
) -> tuple[_Weighting, np.ndarray]:
    """The one by which the other days best foretell the `states` of these `days`; and its errors, [day, time]."""
    best = None
    for weighting in (_Weighting(*pool, half_life) for half_life in _HALF_LIVES_DAYS for pool in _POOLS):
        weights = _weights(weighting, days, is_off_day, is_usable, recent_to=days[:, None])
        weights[np.arange(len(days)), days] = 0
        errors = states[days] - weights @ states / weights.sum(axis=1, keepdims=True)
        if best is None or (errors**2).sum() < (1 - _LEAST_GAIN) * (best[1] ** 2).sum():
            best = weighting, errors
    assert best is not None
    return best


def _share_explained(errors: np.ndarray, inputs: np.ndarray) -> float:
    """Of `errors` [day, time], by a regression on how `inputs` [day, time, input] depart from their usual day."""
    if not inputs.size:
        return 0.0
    inputs = np.nan_to_num(inputs - np.nansum(inputs, axis=0) / np.isfinite(inputs).sum(axis=0).clip(min=1))
    inputs = (inputs * errors.std(axis=0)[:, None]).reshape(errors.size, -1)  # they matter only when it may run
    fitted = inputs @ np.linalg.lstsq(inputs, errors.ravel(), rcond=None)[0]
    return float(fitted.var() / errors.var()) - inputs.shape[1] / len(errors)  # less what chance would explain


def _noise(measured: np.ndarray, threshold: float) -> np.ndarray:
    """From the median change between steps in the same state, which for normal noise is about its deviation."""
    changes, sizes = np.abs(np.diff(measured)), []
    for in_state in (measured <= threshold, measured > threshold):
        within = changes[in_state[1:] & in_state[:-1]]
        sizes.append(np.median(within) if len(within) else 0.0)
    return np.array(sizes)


def _drawn(weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A column for each row of `weights`. The draws are stratified, so that a few paths still show the right shares."""
    running = weights.cumsum(axis=1)
    positions = (random.permutation(len(weights)) + random.random(len(weights))) / max(len(weights), 1)
    return (running < positions[:, None] * running[:, -1:]).sum(axis=1)
