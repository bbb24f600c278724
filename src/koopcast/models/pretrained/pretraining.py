"""The LightningModule that pretrains the network."""

from typing import Any

import torch
from torch import Tensor, nn

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Windows
from koopcast.models.model import Model
from koopcast.models.pretrained.context import Context
from koopcast.models.pretrained.corpus_datamodule import MixedWindows
from koopcast.models.pretrained.inputs import Inputs
from koopcast.models.pretrained.leads import first_lead_day, last_target_day, training_leads
from koopcast.models.pretrained.muon import Muon
from koopcast.models.pretrained.network import Network
from koopcast.models.pretrained.network_input import PAST_DAYS

# Some windows lose their oldest or their newest days, so that the network learns short histories and stale readings.
_SHORT_SHARE = 0.15
_SHORTEST_DAYS = 8
_STALE_SHARE = 0.03
_STALEST_DAYS = 7
_LEAST_KNOWN_HOURS = 72  # a window with fewer in its last two weeks is not scored
_ADAM_RATE = 0.25  # the biases and the output layers use Adam, at this share of the learning rate


class Pretraining(Model):
    largest_gradient = 1.0

    def __init__(self, network: Network, **training: Any) -> None:
        super().__init__(**training)
        self.network = network

    def loss(self, windows: Windows) -> Tensor:
        assert isinstance(windows, MixedWindows)
        first_day = first_lead_day() if self.training else 0
        examples = [self._example(source, first_day) for source in (windows, *windows.others)]
        with_covariates = [example for example in examples if example[0].forcing]
        without = [example for example in examples if not example[0].forcing]
        return torch.stack(
            [self._loss(group) * len(group) for group in (with_covariates, without) if group]
        ).sum() / len(examples)

    def _loss(self, examples: list[tuple[Inputs, Tensor]]) -> Tensor:
        history, forcing, taken_out = Inputs.joined([inputs for inputs, _ in examples])
        scored = (~history.hourly[:, -14:].isnan()).sum((1, 2)) >= _LEAST_KNOWN_HOURS
        actual = torch.where(scored[:, None], torch.cat([actual for _, actual in examples]) - taken_out, torch.nan)
        output = self.network(history, forcing)
        # The unit of the loss must not depend on the weights, as the network's own does when it takes out an effect.
        return output.loss(actual, Context.level_and_unit(history)[1][:, None] if forcing else output.unit)

    def optimizer(self) -> torch.optim.Optimizer:
        matrices = [layer.weight for layer in self.network.modules() if isinstance(layer, nn.Linear)]
        outputs = [layer.weight for layer in self.network.output_layers()]
        inner = [matrix for matrix in matrices if all(matrix is not output for output in outputs)]
        rest = [weights for weights in self.network.parameters() if all(weights is not matrix for matrix in inner)]
        groups = [{"params": inner, "orthogonal": True}, {"params": rest, "lr": _ADAM_RATE * self.learning_rate}]
        return Muon(groups, self.learning_rate, self.weight_decay)

    def _example(self, windows: Windows, first_day: int) -> tuple[Inputs, Tensor]:
        """The network's input, and the actuals [window, target]."""
        panel, days_ahead = windows.panel, last_target_day(first_day)
        windows = Windows(panel, windows.series, windows.origins, (days_ahead + 1) * panel.day)
        days = LocalDays(windows, training_leads(windows.origins, windows.panel.day, first_day))
        load = days.past(windows.panel.load, PAST_DAYS)
        if self.training:
            chances, lengths = torch.rand(2, 2, len(load), 1, device=load.device)
            steps = torch.arange(load[0].numel(), device=load.device)
            age = PAST_DAYS - 1 + (days.now[:, None] - steps) / days.day
            too_old = (chances[0] < _SHORT_SHARE) & (age > _SHORTEST_DAYS + lengths[0] * (PAST_DAYS - _SHORTEST_DAYS))
            too_new = (chances[1] < _STALE_SHARE) & (age < lengths[1].square() * _STALEST_DAYS)
            load.masked_fill_((too_old | too_new).view_as(load), torch.nan)
        covariates = panel.covariates if panel.covariates.shape[2] else None
        inputs = Inputs.of(days, load, covariates, panel.derived.get("weather"), PAST_DAYS * panel.day, days_ahead)
        return inputs, days.at_targets(panel.load, torch.nan)
