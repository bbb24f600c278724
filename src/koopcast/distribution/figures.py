"""Matplotlib figures, for notebooks and TensorBoard."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font

from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, listing
from koopcast.scoring.past_forecasts import PastForecasts

INK, BLUE = "#30363d", "#1769aa"


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure without pyplot."""
        from io import BytesIO

        self.savefig(image := BytesIO(), format="png", dpi=100)
        return image.getvalue()


def fan_figure(history: LoadData, bands: np.ndarray, series: str | Sequence[str] | None) -> Figure:
    """`bands` holds the quantiles 0.05, 0.1, 0.5, 0.9 and 0.95."""
    origin, horizon = history.values.shape[1], bands.shape[1]
    shown = max(horizon, 3 * history.day)
    span = history.rows(origin - shown, origin + horizon)
    figure, panels = _panels(span, series)
    for at, axes, times in panels:
        ahead = times[shown:]
        axes.fill_between(ahead, bands[at, :, 0], bands[at, :, 4], color=BLUE, alpha=0.13, lw=0, label="90% band")
        axes.fill_between(ahead, bands[at, :, 1], bands[at, :, 3], color=BLUE, alpha=0.22, lw=0, label="80% band")
        axes.plot(ahead, bands[at, :, 2], color=BLUE, lw=1.3, label="forecast")
    _legend(figure)
    return figure


def held_out_figure(load: LoadData, past_forecasts: PastForecasts) -> Figure:
    """The latest held-out forecast over the load."""
    origin, horizon = int(past_forecasts.origins[-1]), past_forecasts.forecast.shape[-1]
    figure, panels = _panels(load.rows(origin - horizon // 2, origin + horizon), None)
    for at, axes, times in panels:
        axes.plot(times[-horizon:], past_forecasts.forecast[at, -1], color=BLUE, lw=1.3, label="held-out forecast")
    _legend(figure)
    return figure


def _panels(load: LoadData, series: str | Sequence[str] | None) -> tuple[Figure, list[tuple[int, Axes, np.ndarray]]]:
    """A figure with the load of each chosen series drawn; and each series' row, axes and local times."""
    names = load.series[:4] if series is None else [series] if isinstance(series, str) else series
    if unknown := [name for name in names if name not in load.series]:
        raise KoopcastError(f"No series {listing(unknown)}. There are {listing(load.series)}.")
    figure = _Figure(figsize=(10, 0.7 + 2.6 * len(names)), layout="constrained")
    panels = []
    for row, name in enumerate(names):
        at, axes = load.series.index(name), figure.add_subplot(len(names), 1, row + 1)
        times = load.places[at].wall_clock(load.timestamps).to_numpy()
        axes.plot(times, load.values[at], color=INK, lw=1, label="load")
        titled(axes, name, at)
        axes.set_xlabel(load.places[at].timezone or "")
        axes.set_ylabel(load.unit or "")
        axes.xaxis.set_major_locator(locator := AutoDateLocator())
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(x=0)
        panels.append((at, axes, times))
    return figure, panels


def titled(axes: Axes, name: str, position: int) -> None:
    """Sets a series' name as the title, or its number if no font can draw the name."""
    font = _font_for(name)
    title = name if font else f"Series {position + 1}"
    axes.set_title(title, loc="left", fontfamily=font or rcParams["font.family"], fontsize=11, parse_math=False)


@lru_cache(maxsize=64)
def _font_for(text: str) -> str | None:
    """The usual font if it can draw `text`, else any installed one that can."""
    letters = set(map(ord, text))
    for file in (findfont(FontProperties()), *(font.fname for font in fontManager.ttflist)):
        with suppress(OSError, RuntimeError):
            font = get_font(file)
            if "Last Resort" not in font.family_name and letters <= font.get_charmap().keys():
                return font.family_name
    return None


def _legend(figure: Figure) -> None:
    figure.axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)
