"""Exact dynamic mode decomposition (Tu et al., 2014), and the vocabulary that all variants share."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.errors import KoopcastError, whole_number
from koopcast.operators.delay import leading_directions

_ZERO_EIGENVALUE = 1e-6  # an eigenvalue no larger than this counts as zero


class Spectrum(NamedTuple):
    """The result of a DMD: a window of snapshots as a sum of modes that oscillate, grow or decay.

    snapshot(t) = sum over k of amplitudes[k] * modes[:, k] * eigenvalues[k] ** t, where t = 0 is the first snapshot.

    Parameters
    ----------
    eigenvalues : complex Tensor of shape (..., rank)
        The factor by which each mode is multiplied at every step.
    modes : complex Tensor of shape (..., coordinates, rank)
        Each mode has unit length, and includes the phase at t = 0.
    amplitudes : Tensor of shape (..., rank)
        Real, and not negative.
    """

    eigenvalues: Tensor
    modes: Tensor
    amplitudes: Tensor

    @classmethod
    def of(cls, eigenvalues: Tensor, weighted_modes: Tensor) -> "Spectrum":
        """Builds a spectrum from modes that are already multiplied by their amplitudes.

        The modes are sorted from the slowest oscillation to the fastest, with conjugates side by side.
        """
        angle = eigenvalues.detach().angle()
        # The two small terms break ties: the larger eigenvalue comes first, and then the positive angle.
        order = (angle.abs() - 1e-6 * eigenvalues.detach().abs() - 1e-7 * angle.sign()).argsort(dim=-1, stable=True)
        weighted_modes = weighted_modes.take_along_dim(order[..., None, :], dim=-1)
        amplitudes = torch.linalg.vector_norm(weighted_modes, dim=-2)
        modes = weighted_modes / amplitudes.clamp(min=torch.finfo(amplitudes.dtype).tiny)[..., None, :]
        return cls(eigenvalues.take_along_dim(order, dim=-1), modes, amplitudes)

    @property
    def periods(self) -> Tensor:
        """Each mode's period in steps. It is infinite for a mode that does not oscillate."""
        return 2 * math.pi / self.eigenvalues.angle().abs()

    def at(self, steps: Tensor) -> Tensor:
        """The snapshots that the modes give at `steps`, of shape (..., time, coordinates).

        Parameters
        ----------
        steps : Tensor of shape (time,)
            Counted from the window's first snapshot. They may lie after the window.
        """
        eigenvalues = torch.where(self.eigenvalues == 0, 1e-30, self.eigenvalues)
        powers = torch.exp(steps[:, None] * eigenvalues.log()[..., None, :])
        return ((powers * self.amplitudes[..., None, :]) @ self.modes.mT).real

    def well_conditioned(self, least: float = 0.2) -> "Spectrum":
        """The spectrum of a single window, without the modes that nearly repeat stronger modes.

        Modes with close frequencies can cancel each other over the window, and their operator would then greatly
        amplify any other state. A mode is kept if the smallest singular value of the kept modes stays at or above
        `least`.
        """
        kept = torch.zeros_like(self.amplitudes, dtype=torch.bool)
        for mode in self.amplitudes.argsort(descending=True):
            eigenvalue = self.eigenvalues[mode]
            trial = kept | (self.eigenvalues == eigenvalue) | (self.eigenvalues == eigenvalue.conj())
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
        The largest number of modes. If any window of a batch has a lower rank, that rank is used for all windows.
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
        directions, singular_values = leading_directions(before, self.rank)
        rank = int((singular_values > 0).sum(-1).min())
        if not rank:
            raise KoopcastError("DMD has nothing to fit: a window is zero up to its last snapshot.")
        directions, singular_values = directions[..., :rank], singular_values[..., None, :rank]
        advanced_directions = after.mT @ (before @ directions / singular_values) / singular_values
        eigenvalues, vectors = torch.linalg.eig(directions.mT @ advanced_directions)
        # An exact mode is zero where its eigenvalue is zero, so the projected mode is used there.
        exact, projected = (basis.to(vectors.dtype) @ vectors for basis in (advanced_directions, directions))
        modes = torch.where(eigenvalues.abs()[..., None, :] > _ZERO_EIGENVALUE, exact, projected)
        weights = torch.linalg.pinv(modes) @ snapshots[..., 0, :, None].to(modes.dtype)
        return Spectrum.of(eigenvalues, modes * weights.mT)
