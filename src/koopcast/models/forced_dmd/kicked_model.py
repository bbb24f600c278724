"""The fitting that is shared by all models whose predictor is a `ForcedDMDPredictor`."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from koopcast.config.durations import Duration
from koopcast.data.panel import Panel, Windows
from koopcast.errors import KoopcastError, whole_number
from koopcast.forcing.gp import GPForcing
from koopcast.forcing.linear import KickExamples
from koopcast.models.datamodule import WindowDataModule, evenly_spaced
from koopcast.models.forced_dmd.predictor import ForcedDMDPredictor, Observed
from koopcast.models.model import Model, steps
from koopcast.operators.delay import leading_directions

_MOST_EXAMPLES = 1500  # kicks of each series that the forcing model learns from

# Each forecast takes one loop pass for each kick, so a horizon of many kicks is calibrated on fewer origins.
_CALIBRATION_KICKS = 8000  # origins times kicks
_CALIBRATION_ORIGINS_PER_DAY = 2
_LEAST_CALIBRATION_ORIGINS = 24
_MOST_CALIBRATION_ORIGINS = 400


class KickedModel(Model):
    """Fits a linear system, then a model of its forcing. Lightning trains the GP's hyperparameters."""

    predictor: ForcedDMDPredictor
    predictor_class = ForcedDMDPredictor

    def __init__(
        self,
        delays: Duration,
        kick: Duration = "1d",
        forcing: dict[str, Any] | None = None,
        forcing_modes: int = 8,
        state_modes: int = 8,
        memory: int = 1,
        spacing: Duration = "5h",
        **training: Any,
    ) -> None:
        super().__init__(batch_size=1, weight_decay=0, **training)
        self.delays, self.kick, self.spacing, self.forcing = delays, kick, spacing, forcing
        self.sizes = {
            name: whole_number(value, f"model.{name}")
            for name, value in (("forcing_modes", forcing_modes), ("state_modes", state_modes), ("memory", memory))
        }
        if forcing is None or forcing["kind"] != "gp":
            self.epochs, self.unused_settings = 0, ("epochs", "batches_per_epoch", "learning_rate", "patience")
        if forcing is None:
            self.unused_settings += ("forcing_modes", "state_modes", "memory", "spacing")

    def system_settings(self, data: WindowDataModule) -> dict[str, Any]:
        """The linear system's `kind`, which is a key of the predictor's `systems`, and its constructor's arguments."""
        raise NotImplementedError

    def solve_system(self, panel: Panel) -> None:
        """Fits the predictor's linear system to `panel`."""
        raise NotImplementedError

    @torch.no_grad()
    def start(self, data: WindowDataModule) -> None:
        delays, kick = steps(self.delays, data, "delays"), steps(self.kick, data, "kick")
        if kick > delays:
            raise KoopcastError(f"model.kick={self.kick} must not be longer than model.delays={self.delays}.")
        system = self.system_settings(data)
        self.predictor = self.predictor_class(data.shape, system, delays, kick, self.forcing, **self.sizes)
        origins = min(
            data.shape.history // data.shape.day * _CALIBRATION_ORIGINS_PER_DAY,
            _CALIBRATION_KICKS * kick // data.horizon,
            _MOST_CALIBRATION_ORIGINS,
        )
        self.calibration_origins = max(origins, _LEAST_CALIBRATION_ORIGINS)
        self.solve_system(data.train_panel)
        if self.predictor.forcing is not None:
            self.train_set = self._solve_modes(data, data.train_panel)
            validation = self._example_windows(data, data.panel, data.train_steps)
            self.validation_set = self.predictor.examples(validation, *self.predictor.observe_ahead(validation))
            self.predictor.forcing.start(self.train_set, self.validation_set)

    @torch.no_grad()
    def choose_on_validation(self, data: WindowDataModule) -> None:
        if isinstance(self.predictor.forcing, GPForcing):
            self.predictor.forcing.condition(self.train_set)
            self.predictor.forcing.tune_noise(self.validation_set)

    @torch.no_grad()
    def finish(self, data: WindowDataModule) -> None:
        self.solve_system(data.panel)
        if self.predictor.forcing is not None:
            self.predictor.forcing.condition(self._solve_modes(data, data.panel))

    def loss(self, windows: Windows) -> Tensor:
        """The GP's marginal loss when training, and its predictive loss on the validation kicks when validating."""
        gp = self.predictor.forcing
        assert isinstance(gp, GPForcing)
        train = KickExamples(*(tensor.to(self.device) for tensor in self.train_set))
        validation = KickExamples(*(tensor.to(self.device) for tensor in self.validation_set))
        if self.training:
            hyperparameters = {f"gp/{name}": value for name, value in gp.hyperparameters().items()}
            self.log_dict(hyperparameters, on_step=False, on_epoch=True, batch_size=1)
            return gp.marginal_loss(train)
        gp.condition(train)
        return gp.predictive_loss(validation)

    def refined_parameters(self) -> Iterable[nn.Parameter]:
        assert self.predictor.forcing is not None
        return self.predictor.forcing.parameters()

    def _solve_modes(self, data: WindowDataModule, panel: Panel) -> KickExamples:
        """Finds the leading SVD modes of the states and of the forcing, and returns the examples in those modes."""
        predictor = self.predictor
        first = min(7 * panel.day, panel.steps // 2)
        if not predictor.on_calendar:
            first = max(predictor.context, panel.steps - predictor.settings["system"]["window"])
        windows = self._example_windows(data, panel, first)
        batches = [predictor.observe_ahead(batch) for batch in windows.split(predictor.origins_at_once(windows))]
        observed = Observed(
            states=torch.cat([piece.states for piece, _ in batches], dim=1),
            forcing=torch.cat([piece.forcing for piece, _ in batches], dim=1),
        )
        known = torch.cat([is_known for _, is_known in batches], dim=1)
        # The last kick is the one to predict, and the second-to-last state is the state at the origin.
        forcing, states = observed.forcing[:, :, -1] * known[..., None], observed.states[:, :, -2]

        modes, singular_values = leading_directions(forcing, predictor.forcing_modes.shape[-1])
        if predictor.forcing_modes.any():
            # Rotate the new modes to match the first solve's modes, which the GP's hyperparameters refer to.
            left, _, right = torch.linalg.svd(modes.mT @ predictor.forcing_modes)
            modes = modes @ left @ right
        else:
            predictor.kick_size = _root_mean_square(singular_values, forcing.shape[1])
        predictor.forcing_modes.copy_(modes)
        modes, singular_values = leading_directions(states, predictor.state_modes.shape[-1])
        predictor.state_modes.copy_(modes / _root_mean_square(singular_values, states.shape[1])[:, None, None])
        return predictor.examples(windows, observed, known)

    def _example_windows(self, data: WindowDataModule, panel: Panel, first: int) -> Windows:
        """Windows of one kick each, from column `first` on. They are `spacing` apart, or more if there are too many."""
        stop = max(panel.steps - self.predictor.kick + 1, first + 1)
        count = min(math.ceil((stop - first) / steps(self.spacing, data, "spacing")), _MOST_EXAMPLES)
        return Windows.at(panel, evenly_spaced(first, stop, count), self.predictor.kick)


def _root_mean_square(singular_values: Tensor, rows: int) -> Tensor:
    """The RMS of the coordinates in the SVD modes of a matrix with `rows` rows, for each series."""
    return (singular_values.square().mean(-1) / rows).sqrt().clamp(min=1e-4)
