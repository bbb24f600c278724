"""Sizes a model's intervals from its errors on days that it has not been fitted to."""

from dataclasses import dataclass

import torch
from torch import Tensor

from koopcast.data.panel import Windows
from koopcast.models.datamodule import WindowDataModule, evenly_spaced
from koopcast.models.model import Model

_MOST_ERRORS = 1_500_000  # series times origins times leads; this bounds the time and the memory
_ORIGINS_A_DAY = 3  # origins that are any closer have much the same errors
_FEWEST_ORIGINS = 24  # however large the panel
_HIDDEN_BLOCKS = 4  # the last third of each quarter of the history


@torch.no_grad()
def calibrate(model: Model, data: WindowDataModule) -> None:
    """Calibrates on the validation span, or on hidden blocks if the history is little over a year.

    With such a history the final model has seasons, but the training span is too short to fit them, so validation
    errors would be those of a worse model. The model is then solved on the whole history except one block of each
    season, and calibrated on those blocks.
    """
    shape = data.shape
    affordable = min(_MOST_ERRORS // (shape.series * shape.horizon), shape.history * _ORIGINS_A_DAY // shape.day)
    count = min(max(affordable, _FEWEST_ORIGINS), model.calibration_origins)
    if not model.adds_seasons:
        unseen = data.validation_windows(count)
        model.predictor.calibrate(data.training_windows(len(unseen.origins)), unseen)
        return
    thirds = torch.arange(shape.history) * 3 * _HIDDEN_BLOCKS // shape.history
    hidden = thirds % 3 == 2
    model.finish(data.with_gaps(hidden))
    seen = ~hidden & (torch.arange(shape.history) >= 7 * shape.day)
    model.predictor.calibrate(*(_windows_within(data, steps, count) for steps in (seen, hidden)))


@dataclass(eq=False)
class _WindowsWithin(Windows):
    """Windows that are scored only until the stretch of marked `steps` that holds their origin ends."""

    steps: Tensor  # [1, time]

    def target(self) -> Tensor:
        inside = self.gather(self.steps.expand(len(self.panel.load), -1), 0, self.horizon).cumprod(-1)
        return torch.where(inside > 0, super().target(), torch.nan)


def _windows_within(data: WindowDataModule, steps: Tensor, most_origins: int) -> Windows:
    columns = steps.nonzero()[:, 0]
    origins = columns[evenly_spaced(0, len(columns), most_origins)]
    return _WindowsWithin(data.panel, torch.arange(data.shape.series), origins, data.horizon, steps[None].float())
