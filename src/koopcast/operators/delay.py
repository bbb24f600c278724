"""Delay coordinates: the state of a signal is a vector of its latest values, called a delay vector."""

import torch
from torch import Tensor, nn

from koopcast.errors import KoopcastError

# A direction is rounding noise if its energy is below either of two shares of the strongest direction's energy.
_LEAST_ENERGY_SHARE = 1e-13
_ROUNDING_EPSILONS = 30  # the other share is the square of this many machine epsilons of the input's type


def delay_embed(signal: Tensor, delays: int) -> Tensor:
    """The delay vectors of [..., time], as a view [..., time - delays + 1, delays] with the oldest entry first."""
    if not 1 <= delays <= signal.shape[-1]:
        raise KoopcastError(f"A signal of {signal.shape[-1]} steps cannot be embedded with {delays} delays.")
    return signal.unfold(-1, delays, 1)


def leading_directions(snapshots: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The leading right singular vectors [..., coordinate, rank] and singular values of [..., time, coordinate].

    Directions that the data does not span are zero. Each vector's largest entry is positive.
    """
    if not snapshots.isfinite().all():
        raise KoopcastError("The snapshots hold NaN or infinity. Fill or drop the gaps first.")
    data = snapshots.double()
    wide = rank < data.shape[-2] < data.shape[-1]  # if so, the time-by-time Gram matrix is smaller
    energies, vectors = torch.linalg.eigh(data @ data.mT if wide else data.mT @ data)
    energies, vectors = energies.flip(-1)[..., :rank], vectors.flip(-1)[..., :rank]
    if wide:
        vectors = nn.functional.normalize(data.mT @ vectors, dim=-2, eps=1e-300)
    noise_share = max(_LEAST_ENERGY_SHARE, (_ROUNDING_EPSILONS * torch.finfo(snapshots.dtype).eps) ** 2)
    spanned = energies > noise_share * energies[..., :1]
    signs = vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True)).sign()
    singular_values = energies.clamp(min=1e-300).sqrt() * spanned
    return (vectors * signs * spanned[..., None, :]).to(snapshots.dtype), singular_values.to(snapshots.dtype)


class DelayBasis(nn.Module):
    """Coordinates of delay vectors in their SVD basis, whose vectors are the principal component trajectories.

    Parameters
    ----------
    delays : int
        The steps in a delay vector.
    rank : int
        How many basis vectors to keep.

    Attributes
    ----------
    trajectories : Parameter of shape (..., delays, rank)
        The basis, once it is fitted.
    """

    def __init__(self, delays: int, rank: int) -> None:
        super().__init__()
        self.delays, self.rank = delays, rank
        self.trajectories = nn.Parameter(torch.eye(delays, rank))

    def fit(self, signal: Tensor) -> "DelayBasis":
        """Finds a basis for each signal, and returns `self`.

        Parameters
        ----------
        signal : Tensor of shape (..., time)
            With no gaps.
        """
        self.trajectories = nn.Parameter(leading_directions(delay_embed(signal.detach(), self.delays), self.rank)[0])
        return self

    def forward(self, signal: Tensor) -> Tensor:
        """The coordinates of each delay vector, of shape (..., time - delays + 1, rank).

        Parameters
        ----------
        signal : Tensor of shape (..., time)
        """
        return delay_embed(signal, self.delays) @ self.trajectories

    def decode(self, coordinates: Tensor) -> Tensor:
        """The newest entry of each delay vector. The older entries only repeat earlier steps.

        Parameters
        ----------
        coordinates : Tensor of shape (..., time, rank)

        Returns
        -------
        Tensor of shape (..., time)
        """
        return (coordinates * self.trajectories[..., -1:, :]).sum(-1)


def block_means(edges: list[int], length: int) -> Tensor:
    """A matrix [length, block] that averages a window between each pair of consecutive lags in `edges`.

    The window has its oldest step first, and lag 0 is its newest step.
    """
    bounds = torch.tensor(sorted({min(edge, length) for edge in edges}))
    lag = torch.arange(length).flip(0)[:, None]
    inside = (lag >= bounds[:-1]) & (lag < bounds[1:])
    return inside / inside.sum(0)


def phase_means(period: int, bins: int, half_life: float, length: int) -> Tensor:
    """A matrix [length, bin] that gives a window's mean cycle, with each cycle of `period` steps cut into `bins`.

    A cycle's weight halves with every `half_life` cycles of age.
    """
    lag = torch.arange(length).flip(0)
    weights = torch.nn.functional.one_hot(lag % period * bins // period, bins)
    weights = weights * 0.5 ** (lag // period / half_life)[:, None]
    return weights / weights.sum(0).clamp(min=1e-9)
