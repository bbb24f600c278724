"""Gaussian process regression on time, with a periodic kernel."""

import gpytorch
import torch
from torch import Tensor

from koopcast.data.panel import Shape, Windows
from koopcast.models.predictor import Predictor


class PeriodicGPPredictor(Predictor):
    """k(t, u) = g1^2 exp(-2 sin^2(pi (t - u) / period) / g2^2), around the window's mean.

    The kernel treats times that are a whole period apart as the same time. So the GP needs only the mean load at
    each phase of the period, and exact inference solves one system of `period` equations.
    """

    def __init__(self, shape: Shape, period: int, periods: int) -> None:
        super().__init__(shape, period * periods, period=period, periods=periods)
        self.period = period
        batch_shape = torch.Size([shape.series])
        periodic = gpytorch.kernels.PeriodicKernel(batch_shape=batch_shape)
        periodic.period_length = 1.0
        periodic.raw_period_length.requires_grad_(False)
        self.kernel = gpytorch.kernels.ScaleKernel(periodic, batch_shape=batch_shape).double()
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch_shape).double()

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
        of_phase_means = torch.distributions.MultivariateNormal(torch.zeros_like(means), noisy).log_prob(means)
        within_phases = -0.5 * (scatter / noise + (counts.sum(-1) - self.period) * noise.log())
        return -((of_phase_means + within_phases) / counts.sum(-1).clamp(min=1)).mean()

    def origins_at_once(self, windows: Windows) -> int:
        return super().origins_at_once(windows) * self.context // (self.context + 4 * self.period**2)

    def _by_phase(self, past: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Summarises `past` by the phase of the period.

        Returns the window's mean level, each phase's mean departure from that level, each phase's number of readings,
        and the sum of the squared differences between the readings and their phase's mean.
        """
        level = past.double().nanmean(-1, keepdim=True).nan_to_num()
        cycles = (past - level).unflatten(-1, (-1, self.period))
        means = cycles.nanmean(-2).nan_to_num()
        return level, means, (~cycles.isnan()).sum(-2), (cycles - means[..., None, :]).square().nansum((-2, -1))

    def _covariances(self, windows: Windows, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The prior covariance between the phases, without and with the noise of each phase's mean."""
        phases = torch.arange(self.period, dtype=torch.float64, device=counts.device)[:, None] / self.period
        prior = self.kernel(phases).to_dense()[windows.series, None]
        noise = self.likelihood.noise[windows.series, None] / counts.double().clamp(min=1e-6)
        return prior, prior + torch.diag_embed(noise)
