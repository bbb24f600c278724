"""Plotly figures as plain dicts, which `page.chart` writes as JSON."""

from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopcast.data.arrays import runs
from koopcast.data.load_data import LoadData

Chart = dict[str, Any]
Trace = dict[str, Any]

INK = "#30363d"  # near black, for the load and for text
BLUE = "#1769aa"
ORANGE = "#d9730d"
GREY = "#9aa4ae"
GRID = "#eaeef2"
HOVER_TIME = "%a %-d %b %H:%M"
FORECAST = "#f2560d"  # far from INK, the load's colour, in both hue and lightness
PALETTE = (
    BLUE,
    ORANGE,
    "#2a9d63",
    "#c2366b",
    "#7a54c7",
    "#0f9bb0",
    "#8c6239",
    "#b59a00",
    "#59636e",
    "#e07ab1",
)
_PERIOD_TICKS = {  # labels, by the period in hours
    1: "1 h",
    3: "3 h",
    6: "6 h",
    12: "12 h",
    24: "1 day",
    84: "3.5 days",
    168: "week",
    730: "month",
    8766: "year",
}
PERIOD_AXIS = {"type": "log", "tickvals": list(_PERIOD_TICKS), "ticktext": list(_PERIOD_TICKS.values())}


def figure(traces: Iterable[Trace], x: str = "", y: str = "", **layout: Any) -> Chart:
    """A chart whose axes have the titles `x` and `y`. `xaxis` and `yaxis` in `layout` add to the axes' defaults."""
    axes = {
        name: {"title": {"text": escaped(title)}, "gridcolor": GRID, "zeroline": False, "automargin": True}
        | layout.pop(name, {})
        for name, title in (("xaxis", x), ("yaxis", y))
    }
    common = {
        "height": 340,
        "margin": {"l": 60, "r": 40, "t": 36, "b": 40},
        "font": {"family": "system-ui, sans-serif", "color": INK},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        "hovermode": "x unified",
        "modebar": {"orientation": "v"},
        "colorway": PALETTE,
    }
    return {"data": list(traces), "layout": common | axes | layout}


def line(name: str, x: ArrayLike, y: ArrayLike, colour: str | None = None, **style: Any) -> Trace:
    drawn = {"color": colour, "width": style.pop("width", 1.5), "dash": style.pop("dash", "solid")}
    return {"name": escaped(name), "x": values(x), "y": values(y), "mode": "lines", "line": drawn} | style


def dots(name: str, x: ArrayLike, y: ArrayLike, colour: str | None = None, labels: Iterable[str] = ()) -> Trace:
    marks = {"mode": "markers", "marker": {"color": colour, "size": 8}, "text": [escaped(label) for label in labels]}
    return {"name": escaped(name), "x": values(x), "y": values(y)} | marks


def bars(name: str, labels: Iterable[str], heights: ArrayLike) -> Trace:
    return {"type": "bar", "name": escaped(name), "x": [escaped(label) for label in labels], "y": values(heights)}


def period_name(hours: float) -> str:
    return f"{hours / 24:.3g} days" if hours > 47 else f"{hours:.4g} h"


def band(name: str, x: np.ndarray, low: np.ndarray, high: np.ndarray, opacity: float) -> list[Trace]:
    """A shaded band. Each run of known values has its own pair of traces, since Plotly would shade across a gap."""
    shade = {"fill": "tonexty", "fillcolor": f"{FORECAST}{round(255 * opacity):02x}"}
    traces: list[Trace] = []
    for _, first, stop in zip(*runs(~np.isnan(low)[None]), strict=True):
        style = {"width": 0, "legendgroup": name}
        traces += [
            line(f"{name}, low", x[first:stop], low[first:stop], FORECAST, showlegend=False, **style),
            line(name, x[first:stop], high[first:stop], FORECAST, showlegend=not traces, **style, **shade),
        ]
    return traces


def values(array: ArrayLike, digits: int = 5) -> list[Any]:
    """The array as lists for JSON: floats to so many significant digits, and None for a gap."""
    array = np.asarray(array)
    if array.ndim > 1:
        return [values(row, digits) for row in array]
    if array.dtype.kind != "f":
        return array.tolist()
    return [
        float(f"{value:.{digits}g}") if finite else None
        for value, finite in zip(array.tolist(), np.isfinite(array), strict=True)
    ]


def escaped(text: str) -> str:
    """The text with its markup escaped, since Plotly obeys a few HTML tags in labels."""
    return escape(text, quote=False)


def local_times(load: LoadData, series: int) -> np.ndarray:
    """The load's timestamps as text, on the local clock of one series."""
    return np.datetime_as_string(load.places[series].wall_clock(load.timestamps).to_numpy(), unit="m")


def clock_name(load: LoadData, series: int) -> str:
    """The title of a time axis for one series."""
    timezone = load.places[series].timezone
    return f"Time in {timezone}" if timezone else "Time, as stamped"
