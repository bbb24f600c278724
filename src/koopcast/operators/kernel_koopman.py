"""Koopman eigenfunctions from a delay kernel (Tavasoli et al., Algorithm 1; Das and Giannakis, 2019)."""

import math

import torch
from torch import Tensor, nn

from koopcast.errors import KoopcastError
from koopcast.operators.kernels import MarkovKernel, delay_distances
from koopcast.operators.ridge import ridge

_ROWS_AT_ONCE = 1024  # snapshots whose kernel rows are held in memory together
_LANDMARK_STRETCHES = 6  # a long signal's kernel centres come from this many evenly spaced stretches
_LEAST_KERNEL_EIGENVALUE = 1e-4  # Nystrom's extension divides by the eigenvalues, so smaller ones are dropped


class KernelKoopman(nn.Module):
    """Finds Koopman eigenfunctions of a signal, in the span of a delay kernel's eigenfunctions.

    They are ordered by Dirichlet energy, so the smoothest comes first. The constant eigenfunction is left out, and only
    one member of each conjugate pair is kept.

    Parameters
    ----------
    delays : int
        The steps in a delay vector.
    count : int
        The largest number of eigenfunctions, counting the constant one and the conjugates.
    basis : int
        The largest number of kernel eigenfunctions in the Galerkin problem.
    neighbours : int
        The kernel links each snapshot to this many of its nearest neighbours.
    theta : float, default=1e-9
        The weight of the diffusion that regularises the generator.
    unalias : bool, default=False
        A central difference sees a frequency w as sin(w), so on hourly data it mixes the day's harmonics k and
        12 - k. True adds the second difference, which tells them apart.
    exact_limit : int, default=1200
        With up to this many snapshots, every snapshot is a kernel centre. With more, only this many are, taken from
        a few stretches of the signal. Memory and time then grow linearly with the signal's length.

    Attributes
    ----------
    frequencies : Tensor of shape (eigenfunctions,)
        In radians per step. They are set by `fit`.
    """

    def __init__(
        self,
        delays: int,
        count: int,
        basis: int,
        neighbours: int,
        theta: float = 1e-9,
        unalias: bool = False,
        exact_limit: int = 1200,
    ) -> None:
        super().__init__()
        self.delays, self.count, self.basis, self.theta, self.exact_limit = delays, count, basis, theta, exact_limit
        self.unalias = unalias
        self.kernel = MarkovKernel(neighbours)
        empty = torch.zeros(0, dtype=torch.float64)
        self.centres: Tensor = nn.Buffer(empty.clone())  # [stretch, time, series]
        self.extension = nn.Parameter(empty.clone())  # [centre, eigenfunction, real or imaginary]
        self.frequencies: Tensor = nn.Buffer(empty.clone())  # radians per step
        self.energies: Tensor = nn.Buffer(empty.clone())  # each eigenfunction's Dirichlet energy

    def forward(self, signal: Tensor) -> Tensor:
        """The eigenfunctions on any signal, by Nystrom's extension: complex, (time - delays + 1, eigenfunctions).

        Parameters
        ----------
        signal : Tensor of shape (time, series)
        """
        values = self._extended(signal.double(), self.extension.flatten(1))
        return torch.view_as_complex(values.view(len(values), self.extension.shape[1], 2))

    @torch.no_grad()
    def fit(self, signal: Tensor) -> Tensor:
        """Finds the eigenfunctions, and returns their values on `signal`, as `forward` would.

        Parameters
        ----------
        signal : Tensor of shape (time, series)
            With no gaps.
        """
        signal, snapshots = signal.double(), len(signal) - self.delays + 1
        if snapshots < 4 or not signal.isfinite().all():
            raise KoopcastError(f"Kernel Koopman needs at least {self.delays + 3} steps with no gaps.")
        self.centres = self._centres(signal)
        symmetric, weights = self.kernel.fit(torch.cat([self._distances(stretch) for stretch in self.centres]))
        eigenvalues, vectors = torch.linalg.eigh(symmetric)
        size = int((eigenvalues > _LEAST_KERNEL_EIGENVALUE).sum().clamp(max=min(self.basis, len(eigenvalues) // 2)))
        eigenvalues, basis = eigenvalues.flip(0)[:size], (weights[:, None] * vectors.flip(1)[:, :size])
        values = basis if len(self.centres) == 1 else self._extended(signal, basis / eigenvalues)

        roughness = (1 / eigenvalues - 1).clamp(min=0) / self.kernel.log_bandwidth.exp()
        self.frequencies, self.energies, coefficients = _galerkin(
            values, roughness, self.theta, self.count, self.unalias
        )
        centred = (basis / eigenvalues - values.mean(0)).to(coefficients.dtype)  # Markov rows sum to one
        self.extension = nn.Parameter(torch.view_as_real(centred @ coefficients).contiguous())
        return (values - values.mean(0)).to(coefficients.dtype) @ coefficients

    def _centres(self, signal: Tensor) -> Tensor:
        """The parts of the signal whose delay vectors are the kernel's centres: [stretch, time, series]."""
        if len(signal) - self.delays + 1 <= self.exact_limit:
            return signal[None].clone()
        length = max(self.exact_limit // _LANDMARK_STRETCHES, 1) + self.delays - 1
        starts = torch.linspace(0, len(signal) - length, _LANDMARK_STRETCHES).long().tolist()
        return torch.stack([signal[start : start + length] for start in starts])

    def _distances(self, signal: Tensor) -> Tensor:
        """Mean squared distances [snapshot, centre] from the signal's delay vectors to the centres."""
        return delay_distances(signal, self.centres, self.delays).transpose(0, 1).flatten(1)

    def _extended(self, signal: Tensor, at_centres: Tensor) -> Tensor:
        """The kernel-weighted means of `at_centres` [centre, function] at each snapshot: [snapshot, function]."""
        starts = range(0, len(signal) - self.delays + 1, _ROWS_AT_ONCE)
        pieces = (signal[start : start + _ROWS_AT_ONCE + self.delays - 1] for start in starts)
        return torch.cat([self.kernel(self._distances(piece)) @ at_centres for piece in pieces])


def _galerkin(
    basis: Tensor, roughness: Tensor, theta: float, count: int, unalias: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Solves (V - theta Laplacian) c = gamma c, where V is the Koopman generator, in `basis` [time, function].

    Returns the frequencies, the Dirichlet energies, and the coefficients [function, eigenfunction].
    """
    centred = basis - basis.mean(0)
    # Make the basis orthonormal over time. This also drops the constant function.
    variances, directions = torch.linalg.eigh(centred.T @ centred / len(basis))
    varies = variances > 1e-8 * basis.square().mean(0).max()
    whitening = directions[:, varies] * variances[varies].rsqrt()
    functions = centred @ whitening
    shift = functions[:-1].T @ functions[1:] / (len(basis) - 1)
    generator = (shift - shift.T) / 2  # the central difference, antisymmetrised
    if unalias:
        generator = generator + (shift + shift.T) / 2 - torch.eye(len(shift), device=shift.device)
    laplacian = whitening.T @ (whitening * (roughness * centred.square().mean(0))[:, None])
    rates, vectors = torch.linalg.eig(generator - theta * laplacian)
    energies = (vectors.conj() * (laplacian.to(vectors.dtype) @ vectors)).sum(0).real

    order = energies.argsort(stable=True)
    order = order[rates.imag[order] >= 0]
    # A conjugate pair counts as two, and is kept or dropped whole.
    counts_as = 1 + (rates.imag[order] > 0)
    order = order[1 + counts_as.cumsum(0) <= count]  # the 1 is the constant eigenfunction
    vectors = vectors[:, order]
    frequencies = (vectors.conj() * (shift.to(vectors.dtype) @ vectors)).sum(0).angle().abs()
    return frequencies, energies[order], whitening.to(vectors.dtype) @ vectors


def residuals(values: Tensor, lag: int = 1) -> Tensor:
    """The ResDMD residual (Colbrook and Townsend) of each eigenfunction psi in `values` [time, eigenfunction].

    The residual is the minimum of |psi(t + lag) - lambda psi(t)| / |psi| over all lambda with |lambda| = 1. It is near
    0 for a true eigenfunction, and near 1.41 if the phase after `lag` steps is unrelated to the phase before.
    """
    before, after = values[:-lag], values[lag:]
    energy = (before.abs().square() + after.abs().square()).sum(0)
    return ((energy - 2 * (before.conj() * after).sum(0).abs()).clamp(min=0) / (energy / 2 + 1e-30)).sqrt()


def evolution_matrix(states: Tensor) -> Tensor:
    """The least-squares K in states[t + 1] = states[t] @ K, with eigenvalues outside the unit circle moved onto it."""
    matrix = ridge(states[:-1], states[1:], 1e-8 * len(states))
    eigenvalues, vectors = torch.linalg.eig(matrix)
    if not (eigenvalues.abs() > 1).any():
        return matrix
    return ((vectors * (eigenvalues / eigenvalues.abs().clamp(min=1))) @ torch.linalg.pinv(vectors)).real


def rotation_matrix(values: Tensor, frequencies: Tensor, lags: tuple[int, ...]) -> Tensor:
    """The matrix that advances the eigenfunctions' real and imaginary parts one step, as pure rotations.

    `lags` must increase. For each lag, the frequencies are corrected by the phase error that builds up over the lag.
    """
    for lag in lags:
        phase_error = (values[:-lag].conj() * values[lag:]).sum(0) * torch.exp(-1j * frequencies * lag)
        frequencies = frequencies + phase_error.angle() / lag
    cosine, sine = frequencies.cos(), frequencies.sin()
    blocks = torch.stack([cosine, sine, -sine, cosine], dim=1).view(-1, 2, 2)
    return torch.block_diag(blocks.new_zeros(0, 0), *blocks)


def evolve(states: Tensor, matrix: Tensor, steps: int) -> Tensor:
    """The states 1 to `steps` steps ahead, by repeated squaring: [window, state] to [window, step, state]."""
    ahead, power = (states @ matrix)[:, None], matrix
    for _ in range(math.ceil(math.log2(steps))):
        ahead, power = torch.cat([ahead, ahead @ power], dim=1), power @ power
    return ahead[:, :steps]


def reconstruct(signal: Tensor, values: Tensor) -> Tensor:
    """The part of `signal` [time, series] that each eigenfunction explains: [eigenfunction, time, series].

    A part includes that of the eigenfunction's conjugate. The signal is projected on the eigenfunction at every delay,
    and each step is averaged over the delay vectors that contain the step.
    """
    steps, snapshots = len(signal), len(values)
    delays = steps - snapshots + 1
    spectra = torch.fft.fft(values.T, steps)[..., None]
    patterns = torch.fft.ifft(spectra.conj() * torch.fft.fft(signal - signal.mean(0), dim=0), dim=1)[:, :delays]
    summed = torch.fft.ifft(spectra * torch.fft.fft(patterns / snapshots, steps, dim=1), dim=1).real
    position = torch.arange(steps, device=signal.device)
    overlaps = torch.minimum(position + 1, steps - position).clamp(max=min(delays, snapshots))
    return summed / overlaps[:, None] * (1 + values.imag.any(0))[:, None, None]


def split_noise(residual: Tensor, decoder: Tensor) -> tuple[Tensor, Tensor]:
    """Splits `residual` [time, series] into modal noise and innovation noise.

    Modal noise lies in the span of the rows of `decoder` [state, series]. Innovation noise is the rest.
    """
    modal = residual @ torch.linalg.pinv(decoder, rtol=1e-6) @ decoder
    return modal, residual - modal
