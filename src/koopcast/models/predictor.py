"""The base class of every predictor: the torch module that forecasts, and that a saved model holds."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.uncertainty.copula import Copula, RandomStreams
from koopcast.uncertainty.error_quantiles import ErrorQuantiles

_VALUES_AT_ONCE = 4_000_000  # bounds the memory of one batch of windows
_WEATHER_SAMPLES = 10  # few, since each takes a whole forecast


class Predictor(nn.Module):
    """Maps windows of scaled load to a forecast distribution.

    A saved model holds `settings` and the `state_dict`. So a subclass passes its keyword arguments, which
    must be plain JSON values, to this constructor, and keeps what it learns in parameters and buffers.

    Parameters
    ----------
    shape : Shape
        The size of the task.
    context : int
        How many steps before the origin a forecast reads.
    **settings : JSON values
        The subclass's own keyword arguments. Loading calls it with `shape` and these.
    """

    imported: ClassVar[dict[str, type["Predictor"]]] = {}  # every subclass defined so far, by import path

    takes_any_window = False  # if False, a forecast must cover all the fitted series and the whole fitted horizon
    on_calendar = True  # whether the modes in `frequencies` follow the local clock, rather than elapsed time
    mode_span = 2**31  # those modes describe only this many of the latest steps

    def __init_subclass__(cls) -> None:
        Predictor.imported[f"{cls.__module__}.{cls.__qualname__}"] = cls

    def __init__(self, shape: Shape, context: int, /, **settings: Any) -> None:
        super().__init__()
        self.shape, self.context, self.settings = shape, context, settings
        self.error_quantiles = ErrorQuantiles(shape.series, shape.day, shape.horizon)
        self.copula = Copula(shape.series, shape.horizon, shape.day)

    def forward(self, windows: Windows) -> Tensor:
        """The point forecast of the scaled load, of shape (series, origins, horizon).

        Parameters
        ----------
        windows : Windows
        """
        raise NotImplementedError

    def quantiles(self, windows: Windows) -> Tensor:
        """[series, origin, lead, level], at `LEVELS`."""
        return self(windows)[..., None] + self.error_quantiles(windows)

    def scores(self, windows: Windows, count: int, streams: RandomStreams) -> Tensor:
        """Joint standard normal scores [series, path, lead] for one origin. The quantiles turn them into load."""
        widths = self._upper_widths(windows)[:, 0] if self.copula.needs_widths else None
        return self.copula(count, streams, windows.horizon, widths)

    def weather_effects(self, windows: Windows, changes: Tensor, sites: Tensor) -> Tensor:
        """How the point forecast from one origin moves in each sample of the weather: [series, sample, lead].

        `changes` is [sample, site, lead, covariate], scaled, and `sites` is each series' site. By default, only the
        first few samples are used.
        """
        panel, origin, horizon = windows.panel, int(windows.origins[0]), changes.shape[2]
        # Series that share a row of covariates have the same site.
        site_of_row = sites.new_zeros(len(panel.covariates)).index_put((panel.covariate_rows,), sites)
        forecasts = []
        for change in (0 * changes[0], *changes[:_WEATHER_SAMPLES]):  # the first forecast has the weather unchanged
            padded = nn.functional.pad(change[site_of_row], (0, 0, origin, panel.steps - origin - horizon))
            changed_panel = replace(panel, covariates=panel.covariates + padded, derived={})
            forecasts.append(self(replace(windows, panel=changed_panel))[:, 0, :horizon])
        return torch.stack(forecasts[1:], 1) - forecasts[0][:, None]

    def frequencies(self) -> Tensor | None:
        """[series, mode], in cycles a day, for a model with persistent modes. Zero pads a short row."""
        return None

    @torch.no_grad()
    def points(self, windows: Windows) -> Tensor:
        """The point forecast for any number of origins, a few at a time."""
        return torch.cat([self(batch) for batch in windows.split(self.origins_at_once(windows))], dim=1)

    def origins_at_once(self, windows: Windows) -> int:
        return _VALUES_AT_ONCE // (len(windows.series) * (self.context + windows.horizon))

    @torch.no_grad()
    def calibrate(self, seen: Windows, unseen: Windows) -> None:
        """Learns the intervals and the paths' correlations, from training (`seen`) and held-out (`unseen`) windows."""

        def errors(windows: Windows) -> Tensor:
            batches = windows.split(self.origins_at_once(windows))
            return windows.target() - torch.cat([self.calibration_points(batch) for batch in batches], dim=1)

        standard = self.error_quantiles.fit((seen, errors(seen)), (unseen, errors(unseen)))
        self.copula.fit(standard, self._upper_widths(unseen))

    def _upper_widths(self, windows: Windows) -> Tensor:
        """[series, origin, lead]: proportional to the width of the band's upper half, the half that sets a peak."""
        return self.error_quantiles.upper_size(replace(windows, horizon=self.shape.horizon))

    def calibration_points(self, windows: Windows) -> Tensor:
        """The forecast whose errors `calibrate` learns from."""
        return self(windows)

    def restore(self, state: dict[str, Tensor]) -> None:
        """Like `load_state_dict`, for tensors whose sizes were set by the fit."""
        for name, tensor in self.state_dict(keep_vars=True).items():
            if name in state:
                tensor.data = torch.empty_like(state[name])
        self.load_state_dict(state)
