"""Decomposes the past before each origin, forecasts each part, and adds them up."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.decompose.parts import PART_NAMES, Decomposition, decompose
from koopcast.models.baselines.tabular_predictor import ELMPredictor, LinearPredictor, SVRPredictor
from koopcast.models.networks.lstm_predictor import LSTMPredictor
from koopcast.models.networks.tcn_predictor import TCNPredictor
from koopcast.models.predictor import Predictor
from koopcast.operators.filters import repeat_through_gaps

LEARNERS: dict[str, Any] = {
    "linear": LinearPredictor,
    "elm": ELMPredictor,
    "svr": SVRPredictor,
    "lstm": LSTMPredictor,
    "tcn": TCNPredictor,
}
MOST_MODES = 16  # only this many of the fastest modes can be in the high-complexity part


@dataclass(eq=False)
class PartWindows(Windows):
    """Windows whose load is one part of the decomposition.

    Each origin has a different decomposition, so the values are stored here, not read from the panel.
    """

    before: Tensor  # [series, origin, time]
    after: Tensor | None = None  # [series, origin, lead]; None when forecasting

    def past(self, steps: int) -> Tensor:
        return nn.functional.pad(self.before, (steps - self.before.shape[-1], 0), value=torch.nan)

    def target(self) -> Tensor:
        assert self.after is not None
        return self.after

    def signals(self, steps: int) -> list[Tensor]:
        """The part's past and the whole load's past. Near the origin, the load is exact but its parts are uncertain."""
        return [self.past(steps), super().past(steps)]


class STLICEEMDANPredictor(Predictor):
    """forecast = the sum over the parts of learner(part of the last `window` steps)."""

    def __init__(
        self,
        shape: Shape,
        window: int,
        extension: int,
        trials: int,
        noise: float,
        learner: str,
        settings: dict[str, Any],
    ) -> None:
        decomposition_settings = {"window": window, "extension": extension, "trials": trials, "noise": noise}
        super().__init__(shape, window, learner=learner, settings=settings, **decomposition_settings)
        self.extension, self.trials, self.noise = extension, trials, noise
        self.learners = nn.ModuleList(LEARNERS[learner](shape, **settings) for _ in PART_NAMES)
        # Which modes form the high-complexity part. The fit chooses once, so a part means the same at every origin.
        self.is_complex: Tensor = nn.Buffer(torch.zeros(shape.series, MOST_MODES, dtype=torch.bool))

    def forward(self, windows: Windows) -> Tensor:
        return self.summed(windows, self.parts_before(windows))

    def summed(self, windows: Windows, parts: Tensor) -> Tensor:
        """The sum of the learners' forecasts, given `parts` as `parts_before` returns them."""
        forecasts = [learner(part_windows(windows, part)) for learner, part in zip(self.learners, parts, strict=True)]
        return torch.stack(forecasts).sum(0)

    def parts_before(self, windows: Windows) -> Tensor:
        """The parts of the load before each origin: [part, series, origin, time]."""
        past = windows.past(self.context)
        return torch.stack(
            [self.split(series, rows) for series, rows in zip(windows.series.tolist(), past, strict=True)], dim=1
        )

    def split(self, series: int, signals: Tensor) -> Tensor:
        """The parts [part, signal, time] of `signals` [signal, time], which all come from row `series`."""
        flags = self.is_complex[series].cpu().numpy()
        parts = np.stack([self.decomposed(signal).parts(flags) for signal in signals], axis=1)
        return torch.from_numpy(parts).to(signals)

    def decomposed(self, signal: Tensor) -> Decomposition:
        filled = repeat_through_gaps(signal.detach(), self.shape.day).cpu().double().numpy()
        return decompose(filled, self.shape.day, self.trials, self.noise, self.extension)


def part_windows(windows: Windows, before: Tensor, after: Tensor | None = None) -> PartWindows:
    return PartWindows(windows.panel, windows.series, windows.origins, windows.horizon, before, after)
