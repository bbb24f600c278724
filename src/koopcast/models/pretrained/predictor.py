"""The pretrained network alone, with intervals that follow its recent errors."""

from typing import Any

import torch
from torch import Tensor

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.models.learning_predictor import LearningPredictor, MemberForecasts, OnlineState
from koopcast.models.pretrained.like_days import LONGEST_LEAD_DAYS
from koopcast.models.pretrained.own_network import OwnNetwork
from koopcast.uncertainty.error_quantiles import GROWTH_WITH_LEAD
from koopcast.uncertainty.recent_errors import ErrorBatch
from koopcast.uncertainty.tracked_bands import in_half_widths


class PretrainedPredictor(LearningPredictor):
    network_class: type[OwnNetwork] = OwnNetwork

    def __init__(self, shape: Shape, context: int, network: dict[str, Any], rival: bool = False) -> None:
        super().__init__(shape, context, OnlineState(shape, rival), context=context, network=network, rival=rival)
        self.tuned = self.network_class(shape, context, **network)

    def prepared(self, panel: Panel) -> Panel:
        return panel

    def forward(self, windows: Windows) -> Tensor:
        return self.member_forecasts(self.prepared_windows(windows))["median"]

    def member_forecasts(self, windows: Windows, leads: Tensor | None = None) -> MemberForecasts:
        output = self.tuned(LocalDays(windows, leads))
        return {name: getattr(output, name).unflatten(0, (len(windows.series), -1)) for name in ("median", "offsets")}

    def quantiles_from(self, member_forecasts: MemberForecasts, windows: Windows) -> Tensor:
        hours = torch.arange(windows.horizon, device=windows.origins.device) * 24 / self.shape.day
        # The band keeps widening past the longest lead that the network has learned.
        growth = (hours / 24 / LONGEST_LEAD_DAYS).clamp(min=1) ** GROWTH_WITH_LEAD
        factor = (self.online_state.bands(hours)[windows.series] * growth)[:, None, :, None]
        return member_forecasts["median"][..., None] + member_forecasts["offsets"] * factor

    def learn_from(
        self, member_forecasts: MemberForecasts, actual: Tensor, error_batch: ErrorBatch
    ) -> tuple[Tensor, Tensor]:
        median, offsets = (member_forecasts[name].flatten(1, 2) for name in ("median", "offsets"))
        factor = self.online_state.bands(error_batch.lead_hours)
        self.online_state.bands.learn(error_batch, in_half_widths(actual - median, offsets))
        return median, offsets * factor[..., None]
