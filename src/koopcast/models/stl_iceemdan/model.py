"""Fits the STL-ICEEMDAN model (Yang), without letting a learner's inputs see the future."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from koopcast.config import composed
from koopcast.config.building import build
from koopcast.config.durations import Duration
from koopcast.data.panel import Panel, Windows
from koopcast.decompose.parts import PART_NAMES, complex_modes
from koopcast.errors import KoopcastError, one_of, real_number, whole_number
from koopcast.models.baselines.tabular_model import TabularModel
from koopcast.models.datamodule import WindowDataModule, evenly_spaced
from koopcast.models.model import Model, masked_mean, steps
from koopcast.models.stl_iceemdan.predictor import LEARNERS, MOST_MODES, PartWindows, STLICEEMDANPredictor, part_windows
from koopcast.runtime.progress import progress

_MOST_DAYS = 400  # older history is not decomposed
_GROUPING_WINDOWS = 4  # the modes are grouped by complexity on a span of this many times `window`
_MOST_ORIGINS_PER_DAY = 4
_LEAST_ORIGINS = 12  # for training, and for calibration
_ORIGINS_PER_PROGRESS_STEP = 8


class _DecomposedWindows(NamedTuple):
    """Windows, with the parts of the load before and after each origin, both as [part, series, origin, time]."""

    windows: Windows
    before: Tensor
    after: Tensor

    def of_part(self, part: int) -> PartWindows:
        return part_windows(self.windows, self.before[part], self.after[part])


class STLICEEMDAN(Model):
    """Trains one learner for each part of the load.

    A learner's inputs come from decomposing only the past before each origin, as they will when forecasting. Its
    targets come from one decomposition of the whole span that the fit may see, so the parts' targets sum to the load.
    """

    predictor: STLICEEMDANPredictor
    calibration_origins = 80

    def __init__(
        self,
        learner: str,
        learner_settings: dict[str, Any],
        window: Duration,
        extension: Duration | None,
        trials: int,
        noise: float,
        examples: int,
    ) -> None:
        defaults = composed([f"model={one_of(learner, 'model.learner', LEARNERS)}"])["model"]
        learners: list[Model] = [build(defaults | learner_settings, "learner") for _ in PART_NAMES]
        template = learners[0]
        super().__init__(
            template.epochs,
            template.batches_per_epoch,
            template.batch_size,
            template.learning_rate,
            template.weight_decay,
            template.patience,
        )
        self.kind, self.learners = learner, learners
        self.window, self.extension, self.noise = window, extension, real_number(noise, "model.noise")
        self.trials, self.examples = whole_number(trials, "model.trials"), whole_number(examples, "model.examples")

    @torch.no_grad()
    def start(self, data: WindowDataModule) -> None:
        window, day = steps(self.window, data, "window"), data.shape.day
        if window < 3 * day:
            raise KoopcastError(f"model.window={self.window} is too short to decompose. Use at least 3d.")
        extension = 0 if self.extension is None else steps(self.extension, data, "extension")
        settings = self.learners[0].build(data).settings
        self.predictor = STLICEEMDANPredictor(
            data.shape, window, extension, self.trials, self.noise, self.kind, settings
        )
        for row, signal in enumerate(data.train_panel.load[:, -_GROUPING_WINDOWS * window :]):
            flags = complex_modes(*self.predictor.decomposed(signal).measures())[:MOST_MODES]
            self.predictor.is_complex[row, : len(flags)] = torch.from_numpy(flags)

        count = min(self.examples // data.shape.series, data.train_steps * _MOST_ORIGINS_PER_DAY // day)
        count = max(count, _LEAST_ORIGINS)
        self.calibration_origins = min(self.calibration_origins, max(count // 3, _LEAST_ORIGINS))
        first = max(min(window, data.train_steps // 2), data.panel.steps - _MOST_DAYS * day)
        first = min(first, data.train_steps - 2 * day)
        train_origins = evenly_spaced(first, data.train_steps, count)
        validation_origins = data.validation_windows(count // 2).origins
        self.origins, self.first = torch.cat([train_origins, validation_origins]), first
        self.before = self._decompose_pasts(Windows.at(data.panel, self.origins, data.horizon))
        self.train_set = self._examples(data.train_panel, slice(len(train_origins)))
        self.validation_set = self._examples(data.panel, slice(len(train_origins), None))
        for part, (learner, predictor) in enumerate(zip(self.learners, self.predictor.learners, strict=True)):
            learner.predictor = predictor  # type: ignore[assignment]
            if isinstance(learner, TabularModel):
                learner.solve(self.train_set.of_part(part), self.validation_set.of_part(part))

    def finish(self, data: WindowDataModule) -> None:
        everything = self._examples(data.panel, slice(None))
        for part, learner in enumerate(self.learners):
            if isinstance(learner, TabularModel):
                learner.solve(everything.of_part(part))

    def loss(self, windows: Windows) -> Tensor:
        """Decomposing is slow, so each window is moved to the next origin that has been decomposed."""
        examples = self.train_set if self.training else self.validation_set
        decomposed_origins = examples.windows.origins.to(self.device)
        nearest = torch.searchsorted(decomposed_origins, windows.origins).clamp(max=len(decomposed_origins) - 1)
        windows = replace(windows, origins=decomposed_origins[nearest])
        before, after = (
            parts.to(self.device)[:, windows.series][:, :, nearest] for parts in (examples.before, examples.after)
        )
        if not self.training:
            target = windows.target()
            return masked_mean((self.predictor.summed(windows, before) - target.nan_to_num()).abs(), target)
        batch = _DecomposedWindows(windows, before, after)
        return torch.stack([learner.loss(batch.of_part(part)) for part, learner in enumerate(self.learners)]).sum()

    def _decompose_pasts(self, windows: Windows) -> Tensor:
        """The predictor's `parts_before`, with a progress bar."""
        batches = list(windows.split(_ORIGINS_PER_PROGRESS_STEP))
        pieces = []
        with progress("Decomposing", len(batches)) as advance:
            for batch in batches:
                pieces.append(self.predictor.parts_before(batch))
                advance()
        return torch.cat(pieces, dim=2)

    def _examples(self, panel: Panel, chosen: slice) -> _DecomposedWindows:
        """The windows at `self.origins[chosen]`, with targets from one decomposition of `panel`."""
        windows = Windows.at(panel, self.origins[chosen], self.predictor.shape.horizon)
        parts = torch.full((len(PART_NAMES), *panel.load.shape), torch.nan)
        first = max(self.first - self.predictor.context, 0)
        for row, signal in enumerate(panel.load[:, first:]):
            parts[:, row, first:] = self.predictor.split(row, signal[None])[:, 0].masked_fill(signal.isnan(), torch.nan)
        after = torch.stack([windows.gather(part, 0, windows.horizon, torch.nan) for part in parts])
        return _DecomposedWindows(windows, self.before[:, :, chosen], after)
