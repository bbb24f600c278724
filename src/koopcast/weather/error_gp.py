"""A Gaussian process (GP) for how weather errors are correlated, over the lead time and across the variables."""

from typing import Any

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, MultitaskKernel, PeriodicKernel, ScaleKernel
from torch import Tensor

from koopcast.weather.error_covariance import JITTER, USUAL, ErrorCovariance

_PRIOR_WEIGHT = 1.0  # of the raw parameters' squared distance from the `USUAL` ones, against the log likelihood
_ITERATIONS = 15  # of L-BFGS


class WeatherGP(gpytorch.Module):
    """A multitask GP over the lead, in hours. Each weather forecast's standardised errors are one draw from the GP.

        cov(error[s, i], error[t, j]) = (a * M1(s, t) + b * M2(s, t) * P(s, t) + noise * [s = t]) * B[i, j]

    s and t are leads, and i and j are variables. M1 and M2 are Matern-3/2 kernels, P is a periodic kernel with a period
    of a day, and B is a full covariance between the variables.
    """

    def __init__(self, variables: int) -> None:
        super().__init__()
        passing, recurring = (
            MaternKernel(nu=1.5, lengthscale_constraint=_log_parametrised()) for _ in USUAL.lengthscale_hours
        )
        daily = PeriodicKernel(lengthscale_constraint=_log_parametrised())
        passing.lengthscale, recurring.lengthscale = USUAL.lengthscale_hours
        daily.period_length, daily.lengthscale = 24.0, USUAL.daily_lengthscale
        daily.raw_period_length.requires_grad_(False)
        terms = [
            ScaleKernel(kernel, outputscale_constraint=_log_parametrised()) for kernel in (passing, recurring * daily)
        ]
        terms[0].outputscale, terms[1].outputscale = USUAL.variances
        with torch.random.fork_rng(devices=[]):
            self.kernel = MultitaskKernel(terms[0] + terms[1], num_tasks=variables, rank=variables)
        self.kernel.task_covar_module.covar_factor.data = torch.eye(variables)
        self.kernel.task_covar_module.var = torch.full((variables,), USUAL.noise)
        self.log_noise = torch.nn.Parameter(torch.tensor(USUAL.noise).log())
        self.double()

    @torch.inference_mode(False)
    @torch.enable_grad()
    def fit(self, hours: Tensor, errors: Tensor) -> None:
        """Maximises the penalised marginal likelihood of `errors` [forecast, lead, variable] at the leads `hours`."""
        free = [(parameter, parameter.detach().clone()) for parameter in self.parameters() if parameter.requires_grad]
        optimizer = _LBFGS([parameter for parameter, _ in free], max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            self.zero_grad()
            covariance = torch.kron(*self.matrices(hours))
            density = torch.distributions.MultivariateNormal(torch.zeros(len(covariance)).double(), covariance)
            distance = sum((parameter - usual).square().sum() for parameter, usual in free)
            total = (_PRIOR_WEIGHT * distance - density.log_prob(errors.flatten(1)).sum()) / errors.numel()
            total.backward()
            return total

        optimizer.step(loss)

    @torch.no_grad()
    def covariance(self) -> ErrorCovariance:
        """The kernel's parameters as plain numbers."""
        passing, recurring = self.kernel.data_covar_module.kernels
        matern, daily = recurring.base_kernel.kernels
        return ErrorCovariance(
            (passing.base_kernel.lengthscale.item(), matern.lengthscale.item()),
            (passing.outputscale.item(), recurring.outputscale.item()),
            daily.lengthscale.item(),
            self.log_noise.exp().item(),
            self.kernel.task_covar_module.covar_matrix.to_dense().tolist(),
        )

    def matrices(self, hours: Tensor) -> tuple[Tensor, Tensor]:
        """The covariances [lead, lead] and [variable, variable]. The whole kernel is their Kronecker product."""
        over_time = self.kernel.data_covar_module(hours[:, None]).to_dense()
        noise = (self.log_noise.exp() + JITTER) * torch.eye(len(hours), dtype=hours.dtype)
        return over_time + noise, self.kernel.task_covar_module.covar_matrix.to_dense()


class _LBFGS(torch.optim.LBFGS):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The base class's method imports torch's compiler, which takes longer than the fit."""
        self.param_groups.append(self.defaults | param_group)


def _log_parametrised() -> gpytorch.constraints.Positive:
    """A constraint that stores a parameter as its log, so that a few optimiser steps can multiply it many times."""
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
