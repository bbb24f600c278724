"""What the neural baselines share: patches in, quantiles out."""

from typing import Any

import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.models.predictor import Predictor
from koopcast.operators.filters import repeat_through_gaps
from koopcast.operators.harmonics import YEAR_DAYS, harmonics
from koopcast.uncertainty.levels import BAND, LEVELS, MEDIAN

_DAYS_FOR_SEASONS = 540  # until the seasons have come round again, they would only stand in for the date
_CALENDAR_INPUTS = 12
_ANCHORS = 4  # simple forecasts that the median blends


class QuantileNetwork(Predictor):
    """An encoder reads the past in patches of a few hours; a decoder gives each future patch its quantiles.

    The decoder also sees the patch's calendar and covariates, and the load at the same time yesterday
    and last week. Load is taken relative to the context's mean. A subclass supplies `encode`.
    """

    def __init__(self, shape: Shape, context: int, patch: int, hidden: int, **settings: Any) -> None:
        super().__init__(shape, max(context, 7 * shape.day), context=context, patch=patch, hidden=hidden, **settings)
        self.patch, self.encoded_steps = patch, context // patch * patch
        self.known_inputs = _CALENDAR_INPUTS + patch * shape.covariates
        self.token_size = 2 * patch + self.known_inputs
        self.identity = nn.Embedding(shape.series, hidden)
        nn.init.zeros_(self.identity.weight)
        self.ahead = nn.Linear(self.known_inputs + patch * (_ANCHORS + shape.covariates) + 4, hidden)
        self.decoder = nn.Sequential(
            nn.GELU(), nn.Linear(hidden, hidden), nn.GELU(), nn.Linear(hidden, patch * (len(LEVELS) + _ANCHORS))
        )
        self.widening: Tensor = nn.Buffer(torch.ones(shape.horizon))

    def encode(self, tokens: Tensor) -> Tensor:
        """[window, patch, token_size] to [window, hidden]."""
        raise NotImplementedError

    def forward(self, windows: Windows) -> Tensor:
        return self.quantiles(windows)[..., MEDIAN]

    def quantiles(self, windows: Windows) -> Tensor:
        day, span = self.shape.day, self.encoded_steps
        raw = windows.past(self.context)
        level = raw.nanmean(-1, keepdim=True).nan_to_num()
        past = repeat_through_gaps(raw - level, day)
        tokens = [
            self._patches(past[..., -span:]),
            self._patches(raw[..., -span:].isnan()),
            self._known(windows, -span, 0),
        ]
        memory = self.encode(torch.cat(tokens, dim=-1).flatten(0, 1)).unflatten(0, past.shape[:2])

        leads = torch.arange(-(-windows.horizon // self.patch) * self.patch, device=past.device)
        usual_day = past[..., -7 * day :].unflatten(-1, (7, day)).mean(-2)
        anchors = [
            past[..., leads % day - day],
            past[..., leads % (7 * day) - 7 * day],
            usual_day[..., leads % day],
        ]
        latest_change = past[..., -1:] - past[..., -1 - day, None]
        anchors.append(anchors[0] + latest_change * torch.exp(-leads / day))
        fading = torch.exp(-leads[:: self.patch, None] / day / past.new_tensor([0.2, 1, 5]))
        inputs = [
            self._known(windows, 0, len(leads)),
            *(self._patches(anchor) for anchor in anchors),
            self._patches(windows.covariates(-day, 0)[:, :, leads % day]),
            fading.expand(*past.shape[:2], -1, -1),
            level[..., None].expand(-1, -1, len(fading), 1),
        ]
        hidden = self.ahead(torch.cat(inputs, dim=-1)) + (memory + self.identity(windows.series)[:, None])[:, :, None]
        output = self.decoder(hidden).unflatten(-1, (self.patch, -1)).flatten(2, 3)

        blend, centre, below, above = output.split([_ANCHORS, 1, MEDIAN, MEDIAN], dim=-1)
        median = level[..., None] + centre + (blend.softmax(-1) * torch.stack(anchors, dim=-1)).sum(-1, keepdim=True)
        below, above = (0.1 * nn.functional.softplus(gaps).cumsum(-1) for gaps in (below, above))
        offsets = torch.cat([-below.flip(-1), torch.zeros_like(median), above], dim=-1)
        return median[:, :, : windows.horizon] + offsets[:, :, : windows.horizon] * self.widening[:, None]

    @torch.no_grad()
    def calibrate(self, seen: Windows, unseen: Windows) -> None:
        """Widens the quantiles, day by day, until the 80% band holds 80% of the held-out load."""
        self.widening.fill_(1)
        ratios = []
        for windows in unseen.split(self.origins_at_once(unseen)):
            low, median, high = self.quantiles(windows)[..., [BAND[0], MEDIAN, BAND[1]]].unbind(-1)
            error = windows.target() - median
            ratios.append(error / torch.where(error < 0, median - low, high - median).clamp(min=1e-6))
        ratio = torch.cat(ratios, dim=1)
        factor = 1.0
        for first in range(0, unseen.horizon, self.shape.day):
            sizes = ratio[..., first : first + self.shape.day].abs()
            if sizes.isnan().float().mean() < 0.7:
                factor = float(sizes.nanquantile(0.8))
            self.widening[first : first + self.shape.day] = factor
        self.copula.fit(ratio / self.widening.clamp(min=1e-6))

    def origins_at_once(self, windows: Windows) -> int:
        return super().origins_at_once(windows) // 16

    def _patches(self, values: Tensor) -> Tensor:
        return values.unflatten(2, (-1, self.patch)).flatten(3).to(self.widening.dtype)

    def _known(self, windows: Windows, first: int, stop: int) -> Tensor:
        calendar = windows.calendar(first, stop, every=self.patch)
        dtype = self.widening.dtype
        annual = harmonics(calendar.days / YEAR_DAYS, 1, dtype) * (
            self.shape.history >= _DAYS_FOR_SEASONS * self.shape.day
        )
        flags = torch.stack([calendar.weekend, calendar.is_holiday], dim=-1)
        cycles = [harmonics(calendar.days, 2, dtype), harmonics(calendar.days / 7, 2, dtype), annual]
        return torch.cat([*cycles, flags, self._patches(windows.covariates(first, stop))], dim=-1)
