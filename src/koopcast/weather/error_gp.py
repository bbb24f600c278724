"""A Gaussian process (GP) for how weather errors are correlated, over the lead time and across the variables."""

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, MultitaskKernel, PeriodicKernel, ScaleKernel
from torch import Tensor

# The kernel's parameters before any fit. A fit is also drawn towards them.
_USUAL_HOURS = (7.0, 40.0)  # the lengthscales of passing errors, and of those that recur at a time of day
_USUAL_VARIANCES = (0.6, 0.4)  # of the same two kinds of error
_USUAL_NOISE = 0.03
_PRIOR_WEIGHT = 1.0  # of the raw parameters' squared distance from the usual ones, against the log likelihood
_ITERATIONS = 15  # of L-BFGS
_MOST_KNOTS = 500  # samples are drawn at about this many leads at most, and joined by straight lines


class WeatherGP(gpytorch.Module):
    """A multitask GP over the lead, in hours. Each weather forecast's standardised errors are one draw from the GP.

        cov(error[s, i], error[t, j]) = (a * M1(s, t) + b * M2(s, t) * P(s, t) + noise * [s = t]) * B[i, j]

    s and t are leads, and i and j are variables. M1 and M2 are Matern-3/2 kernels, P is a periodic kernel with a period
    of a day, and B is a full covariance between the variables.
    """

    def __init__(self, variables: int) -> None:
        super().__init__()
        passing, recurring = (MaternKernel(nu=1.5, lengthscale_constraint=_log_parametrised()) for _ in _USUAL_HOURS)
        daily = PeriodicKernel(lengthscale_constraint=_log_parametrised())
        passing.lengthscale, recurring.lengthscale = _USUAL_HOURS
        daily.period_length, daily.lengthscale = 24.0, 3.0
        daily.raw_period_length.requires_grad_(False)
        terms = [
            ScaleKernel(kernel, outputscale_constraint=_log_parametrised()) for kernel in (passing, recurring * daily)
        ]
        terms[0].outputscale, terms[1].outputscale = _USUAL_VARIANCES
        with torch.random.fork_rng(devices=[]):
            self.kernel = MultitaskKernel(terms[0] + terms[1], num_tasks=variables, rank=variables)
        self.kernel.task_covar_module.covar_factor.data = torch.eye(variables)
        self.kernel.task_covar_module.var = torch.full((variables,), _USUAL_NOISE)
        self.log_noise = torch.nn.Parameter(torch.tensor(_USUAL_NOISE).log())
        self.double()

    @torch.inference_mode(False)
    @torch.enable_grad()
    def fit(self, hours: Tensor, errors: Tensor) -> None:
        """Maximises the penalised marginal likelihood of `errors` [forecast, lead, variable] at the leads `hours`."""
        free = [(parameter, parameter.detach().clone()) for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.LBFGS(
            [parameter for parameter, _ in free], max_iter=_ITERATIONS, line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            optimizer.zero_grad()
            covariance = torch.kron(*self._covariances(hours))
            density = torch.distributions.MultivariateNormal(torch.zeros(len(covariance)).double(), covariance)
            distance = sum((parameter - usual).square().sum() for parameter, usual in free)
            total = (_PRIOR_WEIGHT * distance - density.log_prob(errors.flatten(1)).sum()) / errors.numel()
            total.backward()
            return total

        optimizer.step(loss)

    @torch.no_grad()
    def sample(self, hours: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """[sample, lead, variable]: pairs of opposite draws, with a variance of 1. `hours` must be evenly spaced."""
        spacing = max(1.0, float(hours[-1] - hours[0]) / _MOST_KNOTS)
        knots = hours[0] + spacing * torch.arange(int((hours[-1] - hours[0]) / spacing) + 2).double()
        over_time, across = (torch.linalg.cholesky(covariance) for covariance in self._covariances(knots))
        # The noise is drawn lead by lead, so that a longer horizon starts with the same draws.
        noise = torch.stack(
            [torch.randn(count // 2, len(across), generator=generator, dtype=torch.float64) for _ in knots]
        )
        draws = torch.einsum("kl,lsv,wv->ksw", over_time, noise, across)
        position = (hours - hours[0]) / spacing
        draws = torch.lerp(draws[position.long()], draws[position.long() + 1], position.frac()[:, None, None])
        draws = draws / draws.square().mean(1, keepdim=True).sqrt()
        return torch.stack([draws, -draws], 2).flatten(1, 2).transpose(0, 1)

    def _covariances(self, hours: Tensor) -> tuple[Tensor, Tensor]:
        """The covariances [lead, lead] and [variable, variable]. The whole kernel is their Kronecker product."""
        over_time = self.kernel.data_covar_module(hours[:, None]).to_dense()
        noise = (self.log_noise.exp() + 1e-6) * torch.eye(len(hours), dtype=hours.dtype)
        return over_time + noise, self.kernel.task_covar_module.covar_matrix.to_dense()


def _log_parametrised() -> gpytorch.constraints.Positive:
    """A constraint that stores a parameter as its log, so that a few optimiser steps can multiply it many times."""
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
