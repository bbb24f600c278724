"""Warns of the days for which a forecast has gone without its rival."""

from collections import defaultdict

import numpy as np

from koopcast.data.rival import latest_on
from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing
from koopcast.prediction.forecast_inputs import ForecastInputs

_MOST_MISSING = 0.25  # of the first day that is asked for. Later days may always lie beyond the rival's reach.
_MISSING = "missing, or was issued too late"
_FAR = "wild: it is far from the model's own forecast"


def noting_dropped_rival(
    forecast: Distribution, inputs: ForecastInputs, is_wild: np.ndarray, is_modelled: np.ndarray
) -> Distribution:
    """`is_wild` is [series, lead], and `is_modelled` [series]. A series that has no rival at all gets no warning."""
    if (faults := inputs.rival_faults) is None:
        return forecast
    past, ahead, wanted = inputs.past, forecast.ahead, inputs.window.mask()
    found = np.where(is_wild, _FAR, "").astype(object)
    found[
        past.positions(faults["series"]), (faults["time"].to_numpy(int) - ahead.steps.first) // ahead.steps.length
    ] = faults["fault"]
    has_rival, is_lacking = np.ones(len(past.series), dtype=bool), np.ones(found.shape, dtype=bool)
    if past.rival_input is not None and len(past.rival_input):
        has_rival = np.isin(past.series, past.rival_input["series"].unique())
        is_lacking = np.isnan(latest_on(past.rival_input, ahead))[:, : found.shape[1]]
    first_day = wanted & (wanted.cumsum(axis=1) <= past.day)
    is_missing = is_lacking & first_day & (found == "")
    found[
        is_missing & has_rival[:, None] & (is_missing.sum(axis=1) > _MOST_MISSING * first_day.sum(axis=1))[:, None]
    ] = _MISSING

    by_fault: dict[tuple[str, str], list[str]] = defaultdict(list)
    is_named = (found != "") & wanted & is_modelled[:, None]
    for row in np.flatnonzero(is_named.any(axis=1)):
        lead = int(is_named[row].argmax())
        date = past.places[row].wall_clock(ahead.timestamps[lead : lead + 1])[0]
        by_fault[f"{date:%Y-%m-%d}", found[row, lead]].append(past.series[row])
    for (date, fault), series in by_fault.items():
        warning = f"The rival's forecast of {date} is not used for {listing(series, 5)}. It is {fault}."
        forecast = forecast.noting(warning, dict.fromkeys(series, f"the rival for {date} is {fault}"), series)
    return forecast
