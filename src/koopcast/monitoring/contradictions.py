"""Warns when the readings contradict an adjustment: it came late, never came, went on, or had another size.

When an adjustment starts or ends, the base load should go on as before. So the model forecasts the base load from that
time, and a miss that is large beside both the adjustment and the band is a contradiction.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.data.adjustments import NO_END, Adjustment
from koopcast.data.forecast_request import ForecastWindow
from koopcast.data.gaps import interpolated
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing
from koopcast.prediction.fitted_model import FittedModel

_CHECKED_DAYS = 14  # by then, the model has learned the load as it really is
_COMPARED_HOURS = 48  # after each start or end
_LEAST_HOURS = 2
_MOST_TIMES = 4  # only the latest starts and ends are checked, since each time costs a forecast
_LEAST_SHARE = 0.5  # of the adjustment's size
_LEAST_HALF_WIDTHS = 1.5  # of the 80% band; the mean miss over two days passes this about once in 50 times

_Edge = tuple[Adjustment, bool]  # an adjustment, and whether this is its start


def noting_contradictions(forecast: Distribution, fitted: FittedModel) -> Distribution:
    if forecast.adjusted is None:
        return forecast
    measured = replace(forecast.past, covariates=interpolated(forecast.past.covariates), rival=None)
    readings = _with_spikes(measured, forecast.changes)
    for origin, edges in sorted(_recent_edges(measured).items())[-_MOST_TIMES:]:
        steps = min(_COMPARED_HOURS * measured.day // 24, measured.steps.size - origin, fitted.task.horizon)
        window = ForecastWindow(origin, measured.instant(origin), np.tile([0, steps], (len(measured.series), 1)))
        cleaned = measured.rows(origin - fitted.context, origin), forecast.changes
        [expected] = fitted.forecasts([fitted.inputs(measured, window, cleaned)], learning=False)
        for edge in edges:
            forecast = _noting_edge(forecast, expected, readings.rows(origin, origin + steps), edge)
    return forecast


def _with_spikes(cleaned: LoadData, changes: pd.DataFrame) -> LoadData:
    """Puts back the readings that cleaning took for spikes. A short adjustment that did not happen looks like one."""
    spikes, values = changes[changes["reason"] == "spike"], cleaned.values.copy()
    values[cleaned.positions(spikes["series"]), cleaned.timestamps.get_indexer(spikes["timestamp"])] = spikes["old"]
    return replace(cleaned, values=values)


def _recent_edges(past: LoadData) -> dict[int, list[_Edge]]:
    """By the row at which they fall."""
    found: dict[int, list[_Edge]] = {}
    first, last = past.steps.size - _CHECKED_DAYS * past.day, past.steps.size - _LEAST_HOURS * past.day // 24
    places = dict(zip(past.series, past.places, strict=True))
    for adjustment in past.adjustments or ():
        start, end = map(past.steps.row, adjustment.seconds(places.get(adjustment.series or "", past.places[0])))
        # The model has seen little of the load since a short adjustment began, so only its start is checked.
        for row, is_start in ((start, True), *([(end, False)] if end - start >= past.day else [])):
            if max(first, past.first_known + past.day) <= row <= last:
                found.setdefault(row, []).append((adjustment, is_start))
    return found


def _noting_edge(forecast: Distribution, expected: Distribution, since: LoadData, edge: _Edge) -> Distribution:
    """`expected` is the forecast from the edge, and `since` holds the readings that then came."""
    adjustment, is_start = edge
    tried = adjustment if is_start else adjustment._replace(end=NO_END.tz_localize(adjustment.end.tz))
    if (effects := replace(since, adjustments=(tried,)).effects_of_adjustments()) is None:
        return forecast
    low, point, high = np.moveaxis(expected.fan([0.1, 0.5, 0.9]), -1, 0)
    change = ((effects.scale - 1) * expected.unadjusted.point + effects.add) * (1 if is_start else -1)
    is_compared = (change != 0) & ~np.isnan(since.values + point)
    count = is_compared.sum(axis=1).clip(min=1)
    stated, miss, half_width = (
        np.where(is_compared, values, 0).sum(axis=1) / count
        for values in (change, since.values - point, (high - low) / 2)
    )
    is_contradicted = (np.abs(miss) > np.maximum(_LEAST_SHARE * np.abs(stated), _LEAST_HALF_WIDTHS * half_width)) & (
        np.abs(stated) > half_width
    )
    if adjustment.series is not None:
        is_contradicted &= np.array(since.series) == adjustment.series
    if not len(rows := np.flatnonzero(is_contradicted)):
        return forecast
    name = f"the adjustment {adjustment.name!r}" if adjustment.name else "an adjustment"
    when, unit = f"{'start' if is_start else 'end'} at {since.label(0)}", f" {since.unit}" if since.unit else ""
    series, row = [since.series[row] for row in rows], rows[0]
    return forecast.noting(
        f"The readings contradict {name} for {listing(series, 5)}. At its {when}, the load should have changed by "
        f"{stated[row]:+.3g}{unit}, and it changed by about {stated[row] + miss[row]:+.3g}{unit}. The forecast still "
        "follows data.adjustments, so check that row's dates and size.",
        dict.fromkeys(series, f"the readings contradict {name}"),
    )
