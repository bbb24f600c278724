"""The default model and `pretrained` as format 2 saved them. New fits never use these classes."""

from dataclasses import replace

import torch
from torch import Tensor

from koopcast.compat.format2.adapter import RESPONSES, covariate_responses
from koopcast.compat.format2.tuned_network import TunedNetwork
from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.models.forced_koopman.online_terms import changes_from_last_week
from koopcast.models.forced_koopman.predictor import ForcedKoopmanPredictor
from koopcast.models.pretrained.predictor import PretrainedPredictor
from koopcast.operators.harmonics import harmonics, outer

_COVARIATE_SCALE = 3.0  # scaling an input up weakens its ridge penalty
_LARGEST_CONTROL = 30
_USUAL_GAIN = 0.9


class Format2Default(ForcedKoopmanPredictor):
    """Its network and its online operator both read hinges of every covariate."""

    network_class = TunedNetwork

    def prepared(self, panel: Panel) -> Panel:
        return panel if panel.derived else _with_responses(super().prepared(panel))

    @classmethod
    def control_count(cls, shape: Shape, weather: bool) -> int:
        return super().control_count(shape, weather) + 4 * RESPONSES * shape.covariates

    def operator_inputs(self, days: LocalDays, roughness: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        state, controls, unit = super().operator_inputs(days, roughness)
        changes = _COVARIATE_SCALE * changes_from_last_week(days, days.windows.panel.derived["responses"])
        from_usual, from_latest = changes.unbind(-1)
        daily = torch.nn.functional.pad(harmonics(days.ahead / days.day, 1, changes.dtype), (1, 0), value=1.0)
        more = torch.cat([outer(from_usual, daily), from_latest], -1).clamp(-_LARGEST_CONTROL, _LARGEST_CONTROL)
        return state, torch.cat([controls, more], -1), unit

    def weather_effects(self, windows: Windows, changes: Tensor, sites: Tensor) -> Tensor:
        return _USUAL_GAIN * self.linear.response.weather_effects(windows, changes, sites)


class Format2Pretrained(PretrainedPredictor):
    network_class = TunedNetwork

    def prepared(self, panel: Panel) -> Panel:
        return panel if panel.derived else _with_responses(panel)


def _with_responses(panel: Panel) -> Panel:
    return replace(panel, derived=panel.derived | {"responses": covariate_responses(panel)})
