"""ENTSO-E's XML for load, which the Transparency Platform gives as a download and through its API."""

import re
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from koopcast.data import limits
from koopcast.errors import KoopcastError
from koopcast.reading.table import Findings, NoRowsError, Table

# The codes of the standard, IEC 62325-451.
_UNITS = {"MAW": "MW", "KWT": "kW", "MWH": "MWh", "KWH": "kWh"}
_LOAD_DOCUMENT = "A65"
_ACTUAL = "A16"  # the other values of `processType` are forecasts
_OMITS_REPEATS = "A03"  # a `curveType` in which a point holds until the next point


def entsoe_table(name: str, text: str, findings: Findings) -> Table:
    """A long table, with a series for each bidding zone."""
    try:
        document = fromstring(text.lstrip())
        _check_holds_load(name, document)
        all_series = document.findall("{*}TimeSeries")
        periods, count = [], 0
        for series in all_series:
            for period in series.iterfind("{*}Period"):
                periods.append(_readings(name, series, period))
                limits.check_size(name, count := count + len(periods[-1]), limits.MOST_STEPS, "readings")
    except KoopcastError:
        raise
    except (ParseError, DefusedXmlException, ValueError, OverflowError, ZeroDivisionError) as error:
        raise KoopcastError(f"Cannot read {name} as ENTSO-E's XML: {error}. Download it again.") from None
    if not count:
        raise NoRowsError(name)
    header = "load" if _text(document, "process.processType") in ("", _ACTUAL) else "forecast"
    frame = pd.concat(periods)
    # A document may give one period at two resolutions, of which the finer is kept.
    is_finest = frame["step"] == frame.groupby(["series", "timestamp"])["step"].transform("min")
    frame = frame[is_finest].drop(columns="step").rename(columns={"quantity": header})
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    units = {_UNITS.get(_text(series, "quantity_Measure_Unit.name"), "") for series in all_series}
    if len(units) > 1:
        raise KoopcastError(f"{name} has time series in different units. Download each by itself.")
    findings.facts["Format"] = "ENTSO-E's XML"
    return Table(name, frame if frame["series"].any() else frame.drop(columns="series"), units={header: units.pop()})


def _check_holds_load(name: str, document: Element) -> None:
    if document.find("{*}TimeSeries") is None and (reason := _text(document, "Reason/{*}text")):
        raise KoopcastError(f"{name} is ENTSO-E's answer that it has no data: {reason[:200]}")
    if (kind := _text(document, "type")) not in ("", _LOAD_DOCUMENT):
        raise KoopcastError(
            f"{name} is ENTSO-E's document of type {kind[:10]}, which does not hold load. Download the actual total "
            f"load, which is type {_LOAD_DOCUMENT}."
        )


def _readings(name: str, series: Element, period: Element) -> pd.DataFrame:
    resolution = _text(period, "resolution")
    if not re.fullmatch(r"PT\d+[MH]", resolution):
        raise ValueError(f"its resolution is {resolution[:20]!r}, and forecasts need a reading at least every hour")
    step = pd.Timedelta(resolution)
    start, end = (
        pd.to_datetime(_text(period, f"timeInterval/{{*}}{edge}") or "?", utc=True) for edge in ("start", "end")
    )
    points = {
        int(_text(one, "position")): float(_text(one, "quantity") or "nan") for one in period.iterfind("{*}Point")
    }
    values = pd.Series(points, dtype=float).sort_index()
    if _text(series, "curveType") == _OMITS_REPEATS:
        limits.check_size(name, (end - start) // step, limits.MOST_STEPS, "readings")
        values = values.reindex(np.arange((end - start) // step) + 1, method="ffill")
    zone = _text(series, "outBiddingZone_Domain.mRID")
    times = start + pd.to_timedelta((values.index.to_numpy(np.int64) - 1) * step.total_seconds(), unit="s")
    return pd.DataFrame({"series": zone, "timestamp": times, "quantity": values.to_numpy(), "step": step})


def _text(element: Element, path: str) -> str:
    return (element.findtext("{*}" + path) or "").strip()
