"""Koopman eigenfunctions from a delay kernel (Tavasoli et al., Algorithm 1; Das and Giannakis, 2019)."""

import math

import torch
from torch import Tensor, nn

from koopcast.errors import KoopcastError
from koopcast.operators.kernels import MarkovKernel, delay_distances
from koopcast.operators.ridge import ridge

_ROWS_AT_ONCE = 1024
_SEGMENTS = 6


class KernelKoopman(nn.Module):
    """Finds Koopman eigenfunctions of a signal, in the span of a delay kernel's eigenfunctions.

    They are ordered by Dirichlet energy. The constant one is left out, and so is each conjugate.

    Parameters
    ----------
    delays : int
        The steps in a delay vector.
    count : int
        The most eigenfunctions, counting the constant one and the conjugates.
    basis : int
        The most kernel eigenfunctions in the Galerkin problem.
    neighbours : int
        The kernel links each snapshot to so many of its nearest.
    theta : float, default=1e-9
        The weight of the diffusion that regularises the generator.
    unalias : bool, default=False
        A central difference sees a frequency w as sin(w), so on hourly data it mixes the day's harmonics k and
        12 - k. This adds the second difference, which tells them apart.
    exact_limit : int, default=1200
        Up to so many snapshots all serve as kernel centres. Past that, the centres are that many landmarks, in a few
        stretches of the signal, so memory and time grow in step with its length.

    Attributes
    ----------
    frequencies : Tensor of shape (eigenfunctions,)
        In radians a step, once it is fitted.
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
        self.frequencies: Tensor = nn.Buffer(empty.clone())  # radians a step
        self.energies: Tensor = nn.Buffer(empty.clone())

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
        """Finds the eigenfunctions, and returns their values on `signal`, as calling it would.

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
        size = int((eigenvalues > 1e-4).sum().clamp(max=min(self.basis, len(eigenvalues) // 2)))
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
        if len(signal) - self.delays + 1 <= self.exact_limit:
            return signal[None].clone()
        length = max(self.exact_limit // _SEGMENTS, 1) + self.delays - 1
        starts = torch.linspace(0, len(signal) - length, _SEGMENTS).long().tolist()
        return torch.stack([signal[start : start + length] for start in starts])

    def _distances(self, signal: Tensor) -> Tensor:
        return delay_distances(signal, self.centres, self.delays).transpose(0, 1).flatten(1)

    def _extended(self, signal: Tensor, at_centres: Tensor) -> Tensor:
        starts = range(0, len(signal) - self.delays + 1, _ROWS_AT_ONCE)
        pieces = (signal[start : start + _ROWS_AT_ONCE + self.delays - 1] for start in starts)
        return torch.cat([self.kernel(self._distances(piece)) @ at_centres for piece in pieces])


def _galerkin(
    basis: Tensor, roughness: Tensor, theta: float, count: int, unalias: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Solves (V - theta Laplacian) c = gamma c. Returns frequencies, Dirichlet energies and coefficients."""
    centred = basis - basis.mean(0)
    # Orthonormal in time, which also drops the constant function.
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
    order = order[1 + (1 + (rates.imag[order] > 0)).cumsum(0) <= count]
    vectors = vectors[:, order]
    frequencies = (vectors.conj() * (shift.to(vectors.dtype) @ vectors)).sum(0).angle().abs()
    return frequencies, energies[order], whitening.to(vectors.dtype) @ vectors


def residuals(values: Tensor, lag: int = 1) -> Tensor:
    """ResDMD (Colbrook and Townsend): the least |psi(t + lag) - lambda psi(t)| / |psi| over unit lambda.

    It is near 0 for a true eigenfunction, and near 1.41 for one that has forgotten its phase after `lag`.
    """
    before, after = values[:-lag], values[lag:]
    energy = (before.abs().square() + after.abs().square()).sum(0)
    return ((energy - 2 * (before.conj() * after).sum(0).abs()).clamp(min=0) / (energy / 2 + 1e-30)).sqrt()


def evolution_matrix(states: Tensor) -> Tensor:
    """K with states[t + 1] = states[t] @ K at least squares, and no eigenvalue outside the unit circle."""
    matrix = ridge(states[:-1], states[1:], 1e-8 * len(states))
    eigenvalues, vectors = torch.linalg.eig(matrix)
    if not (eigenvalues.abs() > 1).any():
        return matrix
    return ((vectors * (eigenvalues / eigenvalues.abs().clamp(min=1))) @ torch.linalg.pinv(vectors)).real


def rotation_matrix(values: Tensor, frequencies: Tensor, lags: tuple[int, ...]) -> Tensor:
    """The evolution of true eigenfunctions, on their real and imaginary parts: each turns and keeps its size.

    Each of the growing `lags` sharpens the frequencies, by the phase that builds up over it.
    """
    for lag in lags:
        turned = (values[:-lag].conj() * values[lag:]).sum(0) * torch.exp(-1j * frequencies * lag)
        frequencies = frequencies + turned.angle() / lag
    cosine, sine = frequencies.cos(), frequencies.sin()
    blocks = torch.stack([cosine, sine, -sine, cosine], dim=1).view(-1, 2, 2)
    return torch.block_diag(blocks.new_zeros(0, 0), *blocks)


def evolve(states: Tensor, matrix: Tensor, steps: int) -> Tensor:
    """[window, state] to [window, step, state], from one step ahead, by repeated squaring."""
    ahead, power = (states @ matrix)[:, None], matrix
    for _ in range(math.ceil(math.log2(steps))):
        ahead, power = torch.cat([ahead, ahead @ power], dim=1), power @ power
    return ahead[:, :steps]


def reconstruct(signal: Tensor, values: Tensor) -> Tensor:
    """Each eigenfunction's share of [time, series], with its conjugate's: [eigenfunction, time, series].

    The signal is projected on the eigenfunction at every delay, and each step is averaged over the delay
    vectors that hold it.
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
    """[time, series] as modal noise, in the span of the decoder [state, series], and innovation noise, outside it."""
    modal = residual @ torch.linalg.pinv(decoder, rtol=1e-6) @ decoder
    return modal, residual - modal
