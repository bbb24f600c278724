"""Figures for TensorBoard that show what a pretrained network has learned."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Windows
from koopcast.data.standard_weather import DEW_POINT, TEMPERATURE, VARIABLES
from koopcast.distribution.figures import BLUE, INK, titled
from koopcast.models.pretrained.corpus_datamodule import CorpusDataModule
from koopcast.models.pretrained.inputs import Inputs
from koopcast.models.pretrained.lifting import DESCRIPTORS
from koopcast.models.pretrained.network import Network, NetworkOutput
from koopcast.models.pretrained.network_input import PAST_DAYS
from koopcast.uncertainty.levels import BAND

_MOST_SERIES = 4
_SHOWN_DAYS = 3  # of load before the forecast
_WARMINGS = range(-12, 13, 2)  # °C
_STEADY_TEMPERATURES = torch.arange(-15.0, 46.0)  # °C
_HOURS = (4, 15)
_SHOWN_OBSERVABLES = 8  # those that vary most with the temperature


class _Example(NamedTuple):
    """One series, at the last held-out origin."""

    name: str
    windows: Windows

    @property
    def mean_temperature(self) -> float:
        """Over the day ahead, in °C; NaN if there is none."""
        panel, origin = self.windows.panel, int(self.windows.origins[0])
        ahead = panel.covariates[panel.covariate_rows[self.windows.series[0]], origin : origin + self.windows.horizon]
        return float(ahead[:, TEMPERATURE].mean()) if ahead.shape[1] else np.nan


@torch.no_grad()
def learned_figures(network: Network, data: CorpusDataModule) -> dict[str, Figure]:
    """By tag. The response to temperature is drawn only if some source has a temperature."""
    examples = _examples(data)
    figures = {"observables": _observables(network), "forecasts": _forecasts(network, examples[:_MOST_SERIES])}
    if with_temperature := [one for one in examples if np.isfinite(one.mean_temperature)][:_MOST_SERIES]:
        figures["response_to_temperature"] = _responses(network, with_temperature)
    return figures


def _examples(data: CorpusDataModule) -> list[_Example]:
    """The first series of every source, then the second, and so on. Each has readings on its last day."""
    ranked = []
    for load, source in zip(data.loads, data.real, strict=True):
        windows = Windows.at(source.panel, [source.panel.steps - load.day], load.day)
        rows = source.panel.load[:, -load.day :].isfinite().any(1).nonzero()[:_MOST_SERIES]
        ranked += [(rank, _Example(load.series[row], replace(windows, series=row))) for rank, row in enumerate(rows)]
    return [example for _, example in sorted(ranked, key=lambda pair: pair[0])]


def _forecast(network: Network, windows: Windows, warming: float = 0) -> NetworkOutput:
    """With the temperature and the dew point ahead raised by `warming`."""
    windows = windows.narrowed(PAST_DAYS * windows.panel.day, windows.horizon)
    days, covariates = LocalDays(windows), windows.panel.covariates.clone()
    if covariates.shape[2]:
        covariates[:, int(windows.origins[0]) :, [TEMPERATURE, DEW_POINT]] += warming
    load = days.past(windows.panel.load, PAST_DAYS)
    given = covariates if covariates.shape[2] else None
    history, forcing, _ = Inputs.of(days, load, given, None, PAST_DAYS * days.day)
    return network(history, forcing)


def _figure(count: int, title: str, x_label: str, y_label: str) -> tuple[Figure, list[Axes]]:
    figure, columns = Figure(figsize=(10, 1 + 2.8 * max((count + 1) // 2, 1)), layout="constrained"), min(count, 2)
    figure.suptitle(title)
    figure.supxlabel(x_label, fontsize=10)
    figure.supylabel(y_label, fontsize=10)
    panels = [figure.add_subplot((count + 1) // 2, columns, at + 1) for at in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _forecasts(network: Network, examples: list[_Example]) -> Figure:
    labels = "hours from the origin", "scaled load"
    figure, panels = _figure(len(examples), "The last held-out day: its forecast and 80% band, over the load", *labels)
    for at, (axes, (name, windows)) in enumerate(zip(panels, examples, strict=True)):
        day, output = windows.panel.day, _forecast(network, windows)
        hours, median = np.arange(-_SHOWN_DAYS * day, day) * 24 / day, output.median[0]
        axes.plot(hours, windows.gather(windows.panel.load, -_SHOWN_DAYS * day, day, torch.nan)[0, 0], color=INK, lw=1)
        low, high = (median + output.offsets[0, :, level] for level in BAND)
        axes.fill_between(hours[-day:], low, high, color=BLUE, alpha=0.22, lw=0)
        axes.plot(hours[-day:], median, color=BLUE, lw=1.3)
        titled(axes, name, at)
    return figure


def _responses(network: Network, examples: list[_Example]) -> Figure:
    title = "The same day's forecast, had it been colder or warmer. The dot is the real weather"
    figure, panels = _figure(len(examples), title, "mean temperature, °C", "mean of the scaled forecast")
    for at, (axes, example) in enumerate(zip(panels, examples, strict=True)):
        means = [float(_forecast(network, example.windows, warming).median.mean()) for warming in _WARMINGS]
        temperatures = example.mean_temperature + np.array(_WARMINGS)
        axes.plot(temperatures, means, color=BLUE, marker="o", markevery=[_WARMINGS.index(0)])
        titled(axes, example.name, at)
    return figure


def _observables(network: Network) -> Figure:
    title = "The learned observables that vary most, on a working day with a steady temperature"
    figure, panels = _figure(len(_HOURS), title, "temperature, °C", "observable, less its mean")
    steady = torch.full((len(_STEADY_TEMPERATURES), len(VARIABLES), PAST_DAYS, 24), torch.nan)
    steady[:, TEMPERATURE] = _STEADY_TEMPERATURES[:, None, None]
    last_day = network.response.lifting(steady, torch.zeros(len(steady), PAST_DAYS))[:, -24:, DESCRIPTORS:]
    last_day = last_day - last_day.mean(0)
    shown = last_day.square().mean((0, 1)).argsort(descending=True)[:_SHOWN_OBSERVABLES]
    for at, (axes, hour) in enumerate(zip(panels, _HOURS, strict=True)):
        axes.plot(_STEADY_TEMPERATURES, last_day[:, hour, shown], lw=1.3)
        titled(axes, f"at {hour:02}:00", at)
    return figure
