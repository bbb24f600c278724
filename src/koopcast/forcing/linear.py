"""Linear forcing with Gaussian noise. It is also the mean of the GP forcing."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.operators.ridge import ridge


class KickExamples(NamedTuple):
    """What was known before each kick, and the kick that followed."""

    inputs: Tensor  # [series, example, input]
    kicks: Tensor  # [series, example, mode]
    known: Tensor  # [series, example]: false where a gap hides the kick


class LinearForcing(nn.Module):
    """kick = inputs @ weights + noise, for each series. Its subclass adds a GP."""

    def __init__(self, series: int, inputs: int, modes: int, declared: int, linear_mean: bool = True) -> None:
        """The last `declared` inputs are covariates."""
        super().__init__()
        self.declared, self.linear_mean = declared, linear_mean
        self.weights: Tensor = nn.Buffer(torch.zeros(series, inputs, modes))
        self.noise_root: Tensor = nn.Buffer(torch.zeros(series, modes, modes))
        self.penalties = (1e9, 1e9)  # per example: on the state, and on the covariates

    def forward(self, inputs: Tensor, trust: float = 1.0) -> Tensor:
        """The expected kick: [series, n, input] to [series, n, mode]. `trust` weighs any nonlinear part."""
        return inputs @ self.weights

    def sample(self, inputs: Tensor, noise: Tensor, trust: float = 1.0) -> Tensor:
        """A kick for each standard normal draw in `noise` [series, n, mode]."""
        return self(inputs) + noise @ self.noise_root

    @torch.no_grad()
    def start(self, train: KickExamples, validation: KickExamples) -> None:
        """Chooses the mean's penalties on a later block of time, since neighbouring examples overlap."""

        def error(penalties: tuple[float, float]) -> float:
            self.penalties = penalties
            self._solve_mean(train)
            return validation_error(validation.inputs @ self.weights, validation) * (1 + 0.01 * (penalties[0] < 1e9))

        if self.linear_mean:
            on_covariates = (1e9, 0.3, 0.03) if self.declared else (1e9,)
            self.penalties = min(((state, other) for state in (1e9, 3.0, 0.3) for other in on_covariates), key=error)
        self._solve_mean(train)

    @torch.no_grad()
    def condition(self, examples: KickExamples) -> None:
        """Takes in `examples`, with the settings already chosen."""
        self._solve_mean(examples)

    def residuals(self, examples: KickExamples) -> Tensor:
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
    return float(((examples.kicks - expected).norm(dim=-1) * examples.known).sum())
