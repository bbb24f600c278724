"""Linear forcing with Gaussian noise. It is also the mean of the GP forcing."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.operators.ridge import ridge

# The ridge penalties per example that validation chooses from.
_SWITCHED_OFF = 1e9  # holds the coefficients at zero
_STATE_PENALTIES = (_SWITCHED_OFF, 3.0, 0.3)
_COVARIATE_PENALTIES = (_SWITCHED_OFF, 0.3, 0.03)

LEAST_VALIDATION_GAIN = 0.01  # an optional part of a model is used only if it lowers the error by about this share


class KickExamples(NamedTuple):
    """What was known before each kick, and the kick that followed."""

    inputs: Tensor  # [series, example, input]
    kicks: Tensor  # [series, example, mode]
    known: Tensor  # [series, example]: false where a gap hides the kick


class LinearForcing(nn.Module):
    """kick = inputs @ weights + noise, for each series. `GPForcing` adds a Gaussian process."""

    def __init__(self, series: int, inputs: int, modes: int, covariate_inputs: int, linear_mean: bool = True) -> None:
        """The last `covariate_inputs` of the `inputs` come from covariates. A kick has `modes` entries."""
        super().__init__()
        self.declared, self.linear_mean = covariate_inputs, linear_mean
        self.weights: Tensor = nn.Buffer(torch.zeros(series, inputs, modes))
        self.noise_root: Tensor = nn.Buffer(torch.zeros(series, modes, modes))  # R, where R'R is the noise covariance
        self.penalties = (_SWITCHED_OFF, _SWITCHED_OFF)  # on the state's inputs, and on the covariates' inputs

    def forward(self, inputs: Tensor, trust: float = 1.0) -> Tensor:
        """The expected kick: [series, n, input] to [series, n, mode]. `trust` scales a subclass's nonlinear part."""
        return inputs @ self.weights

    def sample(self, inputs: Tensor, noise: Tensor, trust: float = 1.0) -> Tensor:
        """A kick for each standard normal draw in `noise` [series, n, mode]."""
        return self(inputs) + noise @ self.noise_root

    @torch.no_grad()
    def start(self, train: KickExamples, validation: KickExamples) -> None:
        """Fits the mean. Its penalties are chosen on a later block of time, because neighbouring examples overlap."""

        def error(penalties: tuple[float, float]) -> float:
            self.penalties = penalties
            self._solve_mean(train)
            handicap = 1 + LEAST_VALIDATION_GAIN * (penalties[0] < _SWITCHED_OFF)
            return validation_error(validation.inputs @ self.weights, validation) * handicap

        if self.linear_mean:
            covariate_penalties = _COVARIATE_PENALTIES if self.declared else (_SWITCHED_OFF,)
            self.penalties = min(product(_STATE_PENALTIES, covariate_penalties), key=error)
        self._solve_mean(train)

    @torch.no_grad()
    def condition(self, examples: KickExamples) -> None:
        """Fits the model to `examples`, keeping the penalties and hyperparameters that are already chosen."""
        self._solve_mean(examples)

    def residuals(self, examples: KickExamples) -> Tensor:
        """The kicks minus their linear mean, [series, example, mode]. They are zero where a kick is unknown."""
        return (examples.kicks - examples.inputs @ self.weights) * examples.known[..., None]

    def _solve_mean(self, examples: KickExamples) -> None:
        size, count = examples.inputs.shape[-1], examples.known.sum(1, keepdim=True).clamp(min=1)
        on_state = torch.arange(size, device=count.device) < size - self.declared
        penalty = torch.where(on_state, *self.penalties) * count
        self.weights = ridge(examples.inputs, examples.kicks, penalty, examples.known).contiguous()
        residuals = self.residuals(examples).double()
        covariance = residuals.mT @ residuals / count[..., None]
        floor = 1e-6 * covariance.diagonal(dim1=1, dim2=2).mean(1) + 1e-12
        covariance += floor[:, None, None] * torch.eye(covariance.shape[-1], device=floor.device)
        self.noise_root = torch.linalg.cholesky(covariance).mT.to(self.weights.dtype).contiguous()


def validation_error(expected: Tensor, examples: KickExamples) -> float:
    """The sum of the Euclidean distances between the known kicks and the `expected` kicks."""
    return float(((examples.kicks - expected).norm(dim=-1) * examples.known).sum())
