"""Exact dynamic mode decomposition (Tu et al., 2014), and the vocabulary that all variants share."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.errors import KoopcastError, whole_number
from koopcast.operators.delay import leading_directions


class Spectrum(NamedTuple):
    """snapshot(t) = sum over k of amplitudes[k] * modes[:, k] * eigenvalues[k] ** t, with t = 0 at the first.

    Parameters
    ----------
    eigenvalues : complex Tensor of shape (..., rank)
        Each mode's factor per step.
    modes : complex Tensor of shape (..., coordinates, rank)
        Of unit length. They carry the phase.
    amplitudes : Tensor of shape (..., rank)
        Real, and not negative.
    """

    eigenvalues: Tensor
    modes: Tensor
    amplitudes: Tensor

    @classmethod
    def of(cls, eigenvalues: Tensor, weighted_modes: Tensor) -> "Spectrum":
        """Ordered from the slowest oscillation to the fastest, with conjugates side by side."""
        angle = eigenvalues.detach().angle()
        order = (angle.abs() - 1e-6 * eigenvalues.detach().abs() - 1e-7 * angle.sign()).argsort(dim=-1, stable=True)
        weighted_modes = weighted_modes.take_along_dim(order[..., None, :], dim=-1)
        amplitudes = torch.linalg.vector_norm(weighted_modes, dim=-2)
        modes = weighted_modes / amplitudes.clamp(min=torch.finfo(amplitudes.dtype).tiny)[..., None, :]
        return cls(eigenvalues.take_along_dim(order, dim=-1), modes, amplitudes)

    @property
    def periods(self) -> Tensor:
        """In steps; infinite for a mode that does not oscillate."""
        return 2 * math.pi / self.eigenvalues.angle().abs()

    def at(self, steps: Tensor) -> Tensor:
        """Snapshots of shape (..., time, coordinates).

        Parameters
        ----------
        steps : Tensor of shape (time,)
            Counted from the window's first snapshot. They may lie after the window.
        """
        eigenvalues = torch.where(self.eigenvalues == 0, 1e-30, self.eigenvalues)
        powers = torch.exp(steps[:, None] * eigenvalues.log()[..., None, :])
        return ((powers * self.amplitudes[..., None, :]) @ self.modes.mT).real

    def well_conditioned(self, least: float = 0.2) -> "Spectrum":
        """One window's spectrum, without the modes that nearly repeat stronger ones.

        Close frequencies cancel over the window, and their operator would blow up any state off that path.
        """
        kept = torch.zeros_like(self.amplitudes, dtype=torch.bool)
        for at in self.amplitudes.argsort(descending=True):
            trial = (
                kept | (self.eigenvalues == self.eigenvalues[at]) | (self.eigenvalues == self.eigenvalues[at].conj())
            )
            if torch.linalg.svdvals(self.modes[:, trial])[-1] >= least:
                kept = trial
        return Spectrum(self.eigenvalues[kept], self.modes[:, kept], self.amplitudes[kept])

    def matrix(self) -> Tensor:
        """The one-step operator [..., coordinate, coordinate]."""
        return ((self.modes * self.eigenvalues[..., None, :]) @ torch.linalg.pinv(self.modes, rtol=1e-6)).real


class ExactDMD(nn.Module):
    """The eigenpairs of the best linear map from each snapshot to the next, within the leading SVD modes.

    Parameters
    ----------
    rank : int
        The most modes. It drops to what every window of a batch spans.
    """

    def __init__(self, rank: int) -> None:
        super().__init__()
        self.rank = whole_number(rank, "rank")

    def forward(self, snapshots: Tensor) -> Spectrum:
        """The `Spectrum` of each window.

        Parameters
        ----------
        snapshots : real Tensor of shape (..., time, coordinates)
        """
        if snapshots.ndim < 2 or snapshots.shape[-2] < 2 or not snapshots.is_floating_point():
            raise KoopcastError("DMD needs real snapshots [..., time, coordinate], with at least two times.")
        before, after = snapshots[..., :-1, :], snapshots[..., 1:, :]
        if not after.isfinite().all():
            raise KoopcastError("The snapshots hold NaN or infinity. Fill or drop the gaps first.")
        directions, values = leading_directions(before, self.rank)
        rank = int((values > 0).sum(-1).min())
        if not rank:
            raise KoopcastError("DMD has nothing to fit: a window is zero up to its last snapshot.")
        directions, values = directions[..., :rank], values[..., None, :rank]
        lifted = after.mT @ (before @ directions / values) / values
        eigenvalues, vectors = torch.linalg.eig(directions.mT @ lifted)
        # An exact mode vanishes with its eigenvalue; the projected mode stands in for it there.
        exact, projected = (basis.to(vectors.dtype) @ vectors for basis in (lifted, directions))
        modes = torch.where(eigenvalues.abs()[..., None, :] > 1e-6, exact, projected)
        weights = torch.linalg.pinv(modes) @ snapshots[..., 0, :, None].to(modes.dtype)
        return Spectrum.of(eigenvalues, modes * weights.mT)
