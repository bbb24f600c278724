"""The network that the LSTM and TCN baselines share. It reads patches of consecutive steps, and gives quantiles."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.models.predictor import Predictor
from koopcast.operators.filters import repeat_through_gaps
from koopcast.operators.harmonics import YEAR_DAYS, harmonics
from koopcast.uncertainty.levels import BAND, LEVELS, MEDIAN

_DAYS_FOR_SEASONS = 540  # with less history, too few seasons repeat, and the annual inputs would only identify the date
_CALENDAR_INPUTS = 12  # 4 daily, 4 weekly and 2 annual sines and cosines, and the weekend and holiday flags
_ANCHORS = 4  # the number of simple forecasts that the median blends
_LEAD_FADE_DAYS = (0.2, 1, 5)  # the decoder sees the lead as exp(-lead / time constant), for each of these
_QUANTILE_GAP_SCALE = 0.1  # scales the network's output for the gap between neighbouring quantiles
_BAND_COVERAGE = 0.8  # the share of the load that should lie within `BAND`
_MOST_MISSING_ERRORS = 0.7  # a day ahead that lacks this share of its errors keeps the previous day's widening


class QuantileNetwork(Predictor):
    """An encoder reads the past in patches of a few hours; a decoder gives each future patch its quantiles.

    The decoder also sees the patch's calendar and covariates, and the load at the same time yesterday
    and last week. Load is taken relative to the context's mean, called the level. A subclass supplies `encode`.

    median = level + a learned offset + a learned blend of four simple forecasts, called anchors. The other quantiles
    add up positive gaps on each side of the median, so they cannot cross.
    """

    def __init__(self, shape: Shape, context: int, patch: int, hidden: int, **settings: Any) -> None:
        super().__init__(shape, max(context, 7 * shape.day), context=context, patch=patch, hidden=hidden, **settings)
        self.patch, self.encoded_steps = patch, context // patch * patch
        self.known_inputs = _CALENDAR_INPUTS + patch * shape.covariates
        self.token_size = 2 * patch + self.known_inputs
        self.identity = nn.Embedding(shape.series, hidden)
        nn.init.zeros_(self.identity.weight)
        lead_and_level_inputs = len(_LEAD_FADE_DAYS) + 1
        self.ahead = nn.Linear(
            self.known_inputs + patch * (_ANCHORS + shape.covariates) + lead_and_level_inputs, hidden
        )
        self.decoder = nn.Sequential(
            nn.GELU(), nn.Linear(hidden, hidden), nn.GELU(), nn.Linear(hidden, patch * (len(LEVELS) + _ANCHORS))
        )
        self.widening: Tensor = nn.Buffer(
            torch.ones(shape.horizon)
        )  # the band's factor at each lead, set by `calibrate`

    def encode(self, tokens: Tensor) -> Tensor:
        """Summarises the past patches: [window, patch, token_size] to [window, hidden]."""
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
            self._calendar_and_covariates(windows, -span, 0),
        ]
        encoded = self.encode(torch.cat(tokens, dim=-1).flatten(0, 1)).unflatten(0, past.shape[:2])

        patches_ahead = math.ceil(windows.horizon / self.patch)
        leads = torch.arange(patches_ahead * self.patch, device=past.device)
        anchors = self._anchors(past, leads)
        fading = torch.exp(-leads[:: self.patch, None] / day / past.new_tensor(_LEAD_FADE_DAYS))
        inputs = [
            self._calendar_and_covariates(windows, 0, len(leads)),
            *(self._patches(anchor) for anchor in anchors),
            self._patches(windows.covariates(-day, 0)[:, :, leads % day]),
            fading.expand(*past.shape[:2], -1, -1),
            level[..., None].expand(-1, -1, len(fading), 1),
        ]
        hidden = self.ahead(torch.cat(inputs, dim=-1)) + (encoded + self.identity(windows.series)[:, None])[:, :, None]
        output = self.decoder(hidden).unflatten(-1, (self.patch, -1)).flatten(2, 3)

        blend, centre, below, above = output.split([_ANCHORS, 1, MEDIAN, MEDIAN], dim=-1)
        median = level[..., None] + centre + (blend.softmax(-1) * torch.stack(anchors, dim=-1)).sum(-1, keepdim=True)
        below, above = (_QUANTILE_GAP_SCALE * nn.functional.softplus(gaps).cumsum(-1) for gaps in (below, above))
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
            if sizes.isnan().float().mean() < _MOST_MISSING_ERRORS:
                factor = float(sizes.nanquantile(_BAND_COVERAGE))
            self.widening[first : first + self.shape.day] = factor
        self.copula.fit(ratio / self.widening.clamp(min=1e-6))

    def origins_at_once(self, windows: Windows) -> int:
        return super().origins_at_once(windows) // 16

    def _anchors(self, past: Tensor, leads: Tensor) -> list[Tensor]:
        """The four simple forecasts that the median blends, each [series, origin, lead]."""
        day = self.shape.day
        mean_day = past[..., -7 * day :].unflatten(-1, (7, day)).mean(-2)
        yesterday = past[..., leads % day - day]
        last_week = past[..., leads % (7 * day) - 7 * day]
        usual_day = mean_day[..., leads % day]
        latest_change = past[..., -1:] - past[..., -1 - day, None]
        adjusted_yesterday = yesterday + latest_change * torch.exp(-leads / day)
        return [yesterday, last_week, usual_day, adjusted_yesterday]

    def _patches(self, values: Tensor) -> Tensor:
        """Cuts [series, origin, time, ...] into patches: [series, origin, patch, value]."""
        return values.unflatten(2, (-1, self.patch)).flatten(3).to(self.widening.dtype)

    def _calendar_and_covariates(self, windows: Windows, first: int, stop: int) -> Tensor:
        """The inputs known ahead, for steps `first` to `stop` from each origin: [series, origin, patch, input]."""
        calendar = windows.calendar(first, stop, every=self.patch)
        dtype = self.widening.dtype
        has_seasons = self.shape.history >= _DAYS_FOR_SEASONS * self.shape.day
        annual = harmonics(calendar.days / YEAR_DAYS, 1, dtype) * has_seasons
        flags = torch.stack([calendar.weekend, calendar.is_holiday], dim=-1)
        cycles = [harmonics(calendar.days, 2, dtype), harmonics(calendar.days / 7, 2, dtype), annual]
        return torch.cat([*cycles, flags, self._patches(windows.covariates(first, stop))], dim=-1)
