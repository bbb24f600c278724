"""How long each reading lasts: a step of its series, or for a sensor that logs on change, until the next one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.reading.quantities.readings import DAY, Readings

STEADY_RUN = 24  # so many equal gaps in a row are a step, not missing readings
_LEAST_SHARE_OF_STEPS, _LEAST_SHARE_ON_GRID = 0.7, 0.95  # of a regular series' gaps
_FINE_STEP = 300  # below it, a series with more silence than readings logs on change
_SILENCE_OVER_USUAL = 3  # times the longest silence of a usual day; beyond it the logger was down
_SILENCE_LIMITS = (3600, DAY)


class Spacing(NamedTuple):
    steps: np.ndarray  # [reading]: its series' step from it to the next
    is_irregular: np.ndarray  # [series]
    longest: np.ndarray  # [reading]: the longest gap after it that leaves nothing unknown


def spacing_of(readings: Readings, usual: int) -> Spacing:
    """`usual` is the step of the data as a whole."""
    gaps, owner, is_gap = readings.gaps, readings.owner, readings.gaps > 0
    if not (is_gap & (gaps != usual)).any():
        steps = np.full(len(gaps), usual)
        return Spacing(steps, np.zeros(readings.count, dtype=bool), steps)
    starts = np.flatnonzero(np.diff(gaps, prepend=-1))
    lengths = np.diff(starts, append=len(gaps))
    # A run of a day is steady too, as is one of the usual step, however short.
    is_steady = (gaps[starts] > 0) & (
        (lengths >= STEADY_RUN) | (gaps[starts] == usual) | ((lengths >= 6) & (lengths * gaps[starts] >= DAY))
    )
    steady = pd.Series(gaps[starts]).where(is_steady).groupby(owner[starts]).ffill()
    steps = np.repeat(steady.groupby(owner[starts]).bfill().fillna(usual).to_numpy(np.int64), lengths)

    count, span = readings.total(is_gap), readings.total(gaps)
    is_sparse = (readings.total(np.maximum(gaps - steps, 0)) > span / 2) & (usual < _FINE_STEP)
    is_irregular = (
        (readings.total(gaps == steps) < _LEAST_SHARE_OF_STEPS * count)
        | (readings.total(is_gap & (gaps % steps == 0)) < _LEAST_SHARE_ON_GRID * count)
        | is_sparse
    )
    if not is_irregular.any():
        return Spacing(steps, is_irregular, steps)
    daily = pd.Series(gaps).groupby([owner, readings.seconds // DAY]).max()
    silence = daily.groupby(level=0).quantile(0.5, interpolation="lower").reindex(range(readings.count), fill_value=0)
    limits = (_SILENCE_OVER_USUAL * silence.to_numpy(np.int64)).clip(*_SILENCE_LIMITS)
    return Spacing(steps, is_irregular, np.where(is_irregular[owner], limits[owner], steps))
