"""Fitting that the models with a kicked rollout share."""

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

_MOST_EXAMPLES = 1500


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
            self.epochs, self.idle_settings = 0, ("epochs", "batches_per_epoch", "learning_rate", "patience")
        if forcing is None:
            self.idle_settings += ("forcing_modes", "state_modes", "memory", "spacing")

    def system_settings(self, data: WindowDataModule) -> dict[str, Any]:
        raise NotImplementedError

    def solve_system(self, panel: Panel) -> None:
        raise NotImplementedError

    @torch.no_grad()
    def start(self, data: WindowDataModule) -> None:
        delays, kick = steps(self.delays, data, "delays"), steps(self.kick, data, "kick")
        if kick > delays:
            raise KoopcastError(f"model.kick={self.kick} must not be longer than model.delays={self.delays}.")
        system = self.system_settings(data)
        self.predictor = self.predictor_class(data.shape, system, delays, kick, self.forcing, **self.sizes)
        self.calibration_origins = max(
            min(data.shape.history // data.shape.day * 2, 8000 * kick // data.horizon, 400), 24
        )
        self.solve_system(data.train_panel)
        if self.predictor.forcing is not None:
            self.train_set = self._solve_modes(data, data.train_panel)
            later = self._spaced(data, data.panel, data.train_steps)
            self.validation_set = self.predictor.examples(later, *self.predictor.observe_ahead(later))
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
        """The marginal likelihood when training, and the later block's predictive density when validating."""
        gp = self.predictor.forcing
        assert isinstance(gp, GPForcing)
        train, validation = (
            KickExamples(*(one.to(self.device) for one in both)) for both in (self.train_set, self.validation_set)
        )
        if self.training:
            self.log_dict(
                {f"gp/{name}": value for name, value in gp.hyperparameters().items()},
                on_step=False,
                on_epoch=True,
                batch_size=1,
            )
            return gp.marginal_loss(train)
        gp.condition(train)
        return gp.predictive_loss(validation)

    def refined_parameters(self) -> Iterable[nn.Parameter]:
        assert self.predictor.forcing is not None
        return self.predictor.forcing.parameters()

    def _solve_modes(self, data: WindowDataModule, panel: Panel) -> KickExamples:
        """Reduces the states and the forcing to their leading SVD modes."""
        predictor = self.predictor
        first = min(7 * panel.day, panel.steps // 2)
        if not predictor.on_calendar:
            first = max(predictor.context, panel.steps - predictor.settings["system"]["window"])
        windows = self._spaced(data, panel, first)
        parts = [predictor.observe_ahead(few) for few in windows.split(predictor.origins_at_once(windows))]
        observed = Observed(*(torch.cat(both, dim=1) for both in zip(*(part[0] for part in parts), strict=True)))
        known = torch.cat([part[1] for part in parts], dim=1)
        forcing, states = observed.forcing[:, :, -1] * known[..., None], observed.states[:, :, -2]

        modes, sizes = leading_directions(forcing, predictor.forcing_modes.shape[-1])
        if predictor.forcing_modes.any():
            # Turned to match the first solve's modes, which the GP's hyperparameters refer to.
            left, _, right = torch.linalg.svd(modes.mT @ predictor.forcing_modes)
            modes = modes @ left @ right
        else:
            predictor.kick_size = _root_mean_square(sizes, forcing.shape[1])
        predictor.forcing_modes.copy_(modes)
        modes, sizes = leading_directions(states, predictor.state_modes.shape[-1])
        predictor.state_modes.copy_(modes / _root_mean_square(sizes, states.shape[1])[:, None, None])
        return predictor.examples(windows, observed, known)

    def _spaced(self, data: WindowDataModule, panel: Panel, first: int) -> Windows:
        stop = max(panel.steps - self.predictor.kick + 1, first + 1)
        count = min(-(-(stop - first) // steps(self.spacing, data, "spacing")), _MOST_EXAMPLES)
        return Windows.at(panel, evenly_spaced(first, stop, count), self.predictor.kick)


def _root_mean_square(singular_values: Tensor, rows: int) -> Tensor:
    return (singular_values.square().mean(-1) / rows).sqrt().clamp(min=1e-4)
