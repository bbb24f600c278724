"""How long each reading lasts: one step of its series or, for a sensor that logs on change, until the next reading."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.reading.quantities.readings import DAY, Readings

STEADY_RUN = 24  # this many equal gaps in a row show the series' step, and are not missing readings
_SHORTEST_DAY_RUN = 6  # this many equal gaps are enough if they last for a day
# A series is irregular if too small a share of the times between its readings is:
_LEAST_SHARE_OF_STEPS = 0.7  # exactly one step
_LEAST_SHARE_ON_GRID = 0.95  # a whole number of steps
_FINE_STEP = 300  # seconds; at a shorter step, a series that is silent most of the time is taken to log on change
_SILENCE_OVER_USUAL = 3  # a logger was down if it is silent for this many times the longest gap of a median day
_SILENCE_LIMITS = (3600, DAY)  # that length of silence is kept within these bounds, in seconds


class Spacing(NamedTuple):
    steps: np.ndarray  # [reading]: the series' step at this reading, in seconds
    is_irregular: np.ndarray  # [series]: whether the series has no steady step, as when a sensor logs on change
    longest: np.ndarray  # [reading]: the most seconds that the reading can last; a longer gap is missing data


def spacing_of(readings: Readings, usual_step: int) -> Spacing:
    """`usual_step` is the step of the data as a whole, in seconds."""
    gaps, series, is_gap = readings.gaps, readings.series, readings.gaps > 0
    if not (is_gap & (gaps != usual_step)).any():
        steps = np.full(len(gaps), usual_step)
        return Spacing(steps, np.zeros(readings.series_count, dtype=bool), steps)
    # Find the runs of equal gaps. A steady run sets the step until the next steady run.
    run_starts = np.flatnonzero(np.diff(gaps, prepend=-1))
    run_lengths = np.diff(run_starts, append=len(gaps))
    lasts_a_day = (run_lengths >= _SHORTEST_DAY_RUN) & (run_lengths * gaps[run_starts] >= DAY)
    is_steady = (gaps[run_starts] > 0) & ((run_lengths >= STEADY_RUN) | (gaps[run_starts] == usual_step) | lasts_a_day)
    steady = pd.Series(gaps[run_starts]).where(is_steady).groupby(series[run_starts]).ffill()
    steps = np.repeat(steady.groupby(series[run_starts]).bfill().fillna(usual_step).to_numpy(np.int64), run_lengths)

    count, span = readings.total(is_gap), readings.total(gaps)
    is_sparse = (readings.total(np.maximum(gaps - steps, 0)) > span / 2) & (usual_step < _FINE_STEP)
    is_irregular = (
        (readings.total(gaps == steps) < _LEAST_SHARE_OF_STEPS * count)
        | (readings.total(is_gap & (gaps % steps == 0)) < _LEAST_SHARE_ON_GRID * count)
        | is_sparse
    )
    if not is_irregular.any():
        return Spacing(steps, is_irregular, steps)
    longest_by_day = pd.Series(gaps).groupby([series, readings.seconds // DAY]).max()
    silence = longest_by_day.groupby(level=0).quantile(0.5, interpolation="lower")
    silence = silence.reindex(range(readings.series_count), fill_value=0)
    limits = (_SILENCE_OVER_USUAL * silence.to_numpy(np.int64)).clip(*_SILENCE_LIMITS)
    return Spacing(steps, is_irregular, np.where(is_irregular[series], limits[series], steps))
