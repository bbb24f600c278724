"""Gaussian process regression on time, with a periodic kernel."""

import gpytorch
import torch
from torch import Tensor

from koopcast.data.panel import Shape, Windows
from koopcast.models.predictor import Predictor


class PeriodicGPPredictor(Predictor):
    """k(t, u) = g1^2 exp(-2 sin^2(pi (t - u) / period) / g2^2), around the window's mean.

    The kernel cannot tell apart times a whole period apart. So the mean at each phase is all that the GP
    needs, and exact inference costs one solve of a period's size.
    """

    def __init__(self, shape: Shape, period: int, periods: int) -> None:
        super().__init__(shape, period * periods, period=period, periods=periods)
        self.period, each = period, torch.Size([shape.series])
        periodic = gpytorch.kernels.PeriodicKernel(batch_shape=each)
        periodic.period_length = 1.0
        periodic.raw_period_length.requires_grad_(False)
        self.kernel = gpytorch.kernels.ScaleKernel(periodic, batch_shape=each).double()
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=each).double()

    def forward(self, windows: Windows) -> Tensor:
        past = windows.past(self.context)
        level, means, counts, _ = self._by_phase(past)
        prior, noisy = self._covariances(windows, counts)
        cycle = (prior @ torch.linalg.solve(noisy, means[..., None]))[..., 0] + level
        return cycle[..., torch.arange(windows.horizon, device=past.device) % self.period].to(past.dtype)

    def marginal_loss(self, windows: Windows) -> Tensor:
        """Minus the log marginal likelihood of the load before each origin, per reading, up to a constant."""
        _, means, counts, scatter = self._by_phase(windows.past(self.context))
        noise, noisy = self.likelihood.noise[windows.series], self._covariances(windows, counts)[1]
        between = torch.distributions.MultivariateNormal(torch.zeros_like(means), noisy).log_prob(means)
        within = -0.5 * (scatter / noise + (counts.sum(-1) - self.period) * noise.log())
        return -((between + within) / counts.sum(-1).clamp(min=1)).mean()

    def origins_at_once(self, windows: Windows) -> int:
        return super().origins_at_once(windows) * self.context // (self.context + 4 * self.period**2)

    def _by_phase(self, past: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        level = past.double().nanmean(-1, keepdim=True).nan_to_num()
        cycles = (past - level).unflatten(-1, (-1, self.period))
        means = cycles.nanmean(-2).nan_to_num()
        return level, means, (~cycles.isnan()).sum(-2), (cycles - means[..., None, :]).square().nansum((-2, -1))

    def _covariances(self, windows: Windows, counts: Tensor) -> tuple[Tensor, Tensor]:
        phases = torch.arange(self.period, dtype=torch.float64, device=counts.device)[:, None] / self.period
        prior = self.kernel(phases).to_dense()[windows.series, None]
        noise = self.likelihood.noise[windows.series, None] / counts.double().clamp(min=1e-6)
        return prior, prior + torch.diag_embed(noise)
