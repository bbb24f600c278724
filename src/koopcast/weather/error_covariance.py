"""How weather errors are correlated: the parameters of a `WeatherGP`, and samples from it.

Samples are drawn from the parameters alone, since importing GPyTorch takes longer than the rest of a forecast.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

JITTER = 1e-6  # added to the noise, so that the covariance can always be factorised
_MOST_KNOTS = 500  # samples are drawn at about this many leads at most, and joined by straight lines


@dataclass(frozen=True)
class ErrorCovariance:
    """The parameters of the formula in `WeatherGP`.

    `lengthscale_hours` and `variances` each hold two values: the first for short-lived errors, and the second for
    errors that recur at the same time each day.
    """

    lengthscale_hours: tuple[float, float]
    variances: tuple[float, float]
    daily_lengthscale: float
    noise: float
    across: list[list[float]]  # [variable, variable]

    def sample(self, hours: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """[sample, lead, variable]: pairs of opposite draws, with a variance of 1. `hours` must be evenly spaced."""
        spacing = max(1.0, float(hours[-1] - hours[0]) / _MOST_KNOTS)
        knots = hours[0] + spacing * torch.arange(int((hours[-1] - hours[0]) / spacing) + 2).double()
        over_time, across = (torch.linalg.cholesky(covariance) for covariance in self.matrices(knots))
        # The noise is drawn lead by lead, so that a longer horizon starts with the same draws.
        noise = torch.stack(
            [torch.randn(count // 2, len(across), generator=generator, dtype=torch.float64) for _ in knots]
        )
        draws = torch.einsum("kl,lsv,wv->ksw", over_time, noise, across)
        position = (hours - hours[0]) / spacing
        draws = torch.lerp(draws[position.long()], draws[position.long() + 1], position.frac()[:, None, None])
        draws = draws / draws.square().mean(1, keepdim=True).sqrt()
        return torch.stack([draws, -draws], 2).flatten(1, 2).transpose(0, 1)

    def matrices(self, hours: Tensor) -> tuple[Tensor, Tensor]:
        """The covariances [lead, lead] and [variable, variable]. The whole kernel is their Kronecker product."""
        apart = (hours[:, None] - hours).abs()
        passing, recurring = (
            (1 + scaled) * torch.exp(-scaled) for scaled in (3**0.5 * apart / one for one in self.lengthscale_hours)
        )
        daily = torch.exp(-2 * torch.sin(math.pi * apart / 24).square() / self.daily_lengthscale)
        noise = (self.noise + JITTER) * torch.eye(len(hours), dtype=hours.dtype)
        over_time = self.variances[0] * passing + self.variances[1] * recurring * daily + noise
        return over_time, torch.tensor(self.across, dtype=hours.dtype)


USUAL = ErrorCovariance((7.0, 40.0), (0.6, 0.4), 3.0, 0.03, [])  # before any fit; a fit is also drawn towards these
_LATE = ErrorCovariance((18.0, 40.0), (0.9, 0.1), 3.0, 0.01, [])  # a day's mean then keeps about 80% of the variance


def late_covariance(departures: np.ndarray) -> ErrorCovariance:
    """Of the error that a forecast gains after its first day. `departures` [step, variable] are from the normals."""
    known = np.nan_to_num(departures)
    moments = known.T @ known + np.eye(known.shape[1])
    return replace(_LATE, across=(moments / np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))).tolist())


def usual_covariance(variables: int) -> ErrorCovariance:
    return replace(USUAL, across=((1 + USUAL.noise) * np.eye(variables)).tolist())
