"""Optimised DMD (Askham and Kutz, 2018): exponentials fitted to a whole window by variable projection."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.errors import KoopcastError, one_of, whole_number
from koopcast.operators.dmd import ExactDMD, Spectrum

_MOST_GROWTH = 30.0  # in e-foldings over the window, to keep the columns finite

# Levenberg-Marquardt's damping. More damping gives a shorter, safer step.
_FIRST_DAMPING = 1e-2
_DAMPING_FALL = 5  # the divisor after a step that lowers the cost
_DAMPING_RISE = 8  # the factor after a step that does not
_LARGEST_DAMPING = 1e6  # the search gives up on a window at this damping


class OptDMD(nn.Module):
    """Minimises |X - Phi(rates) B| over the rates, with B solved for by least squares.

    Phi is real, with a cosine and a sine column for each conjugate pair. Gradients reach the input through the
    optimum, by the implicit function theorem.

    Parameters
    ----------
    rank : int
        The largest number of modes. If any window of a batch has a lower rank, that rank is used for all windows.
    eigenvalues : {"imaginary", "stable", "free"}, default="imaginary"
        The constraint on the continuous-time rates. "imaginary" allows neither growth nor decay, "stable" allows
        decay, and "free" allows both.
    iterations : int, default=30
        The largest number of Levenberg-Marquardt steps.
    tolerance : float, default=1e-5
        A window is done when a step changes its cost by less than this share.
    """

    def __init__(self, rank: int, eigenvalues: str = "imaginary", iterations: int = 30, tolerance: float = 1e-5):
        super().__init__()
        self.start = ExactDMD(rank)
        self.constraint = one_of(eigenvalues, "eigenvalues", ("free", "stable", "imaginary"))
        self.iterations, self.tolerance = whole_number(iterations, "iterations"), tolerance

    def forward(self, snapshots: Tensor, guess: Tensor | None = None) -> Spectrum:
        """The `Spectrum` of each window.

        Parameters
        ----------
        snapshots : real Tensor of shape (..., time, coordinates)
        guess : complex Tensor of shape (..., rank), default=None
            Eigenvalues to start from. None starts from the eigenvalues of exact DMD.
        """
        if guess is None:
            guess = self.start(snapshots.detach()).eigenvalues
        elif not snapshots.isfinite().all():
            raise KoopcastError("The snapshots hold NaN or infinity. Fill or drop the gaps first.")
        batch, (steps, size) = snapshots.shape[:-2], snapshots.shape[-2:]
        data = snapshots.reshape(-1, steps, size).double().mT.contiguous()
        problem = _Problem(guess.reshape(-1, guess.shape[-1]).to(torch.complex128), steps, self.constraint)
        with torch.inference_mode():  # the tensors are small, so autograd's overhead would take much of the time
            rates = self._descend(problem, data)
        rates = rates.clone()
        if data.requires_grad and torch.is_grad_enabled():
            rates = _with_implicit_gradient(problem, data, rates)
        eigenvalues, modes = problem.spectrum(rates, problem.fit(rates, data).weights)
        complex_type = snapshots.dtype.to_complex()
        return Spectrum.of(
            eigenvalues.reshape(*batch, -1).to(complex_type), modes.reshape(*batch, size, -1).to(complex_type)
        )

    def _descend(self, problem: "_Problem", data: Tensor) -> Tensor:
        """The best rates [window, rank], by Levenberg-Marquardt. Each window is damped and stopped separately."""
        rates, fit = problem.initial, problem.fit(problem.initial, data)
        damping = torch.full_like(fit.cost, _FIRST_DAMPING)
        searching = torch.ones_like(fit.cost, dtype=torch.bool)
        has_moved = True
        for _ in range(self.iterations):
            if has_moved:
                descent = problem.descent(fit)
                free = problem.free(rates, descent)
                normal = problem.normal_matrix(fit) * (free[:, :, None] & free[:, None, :])
                descent = descent * free
                diagonal = normal.diagonal(dim1=1, dim2=2)
                scale = torch.diag_embed(diagonal + (1e-9 * diagonal.amax(1, keepdim=True) + 1e-280))
            step = torch.linalg.solve_ex(normal.addcmul(scale, damping[:, None, None]), descent).result
            proposed = (rates + step.nan_to_num_()).minimum(problem.upper)
            trial = problem.fit(proposed, data)
            better = searching & (trial.cost < fit.cost)
            searching &= ((fit.cost - trial.cost).abs() > self.tolerance * fit.cost) & (damping < _LARGEST_DAMPING)
            has_moved = bool(better.any())
            if better.all():
                rates, fit = proposed, trial
            elif has_moved:
                rates = torch.where(better[:, None], proposed, rates)
                fit = _select_fit(better, trial, fit)
            damping = torch.where(better, damping / _DAMPING_FALL, damping * _DAMPING_RISE)
            if not searching.any():
                break
        return rates


class _Fit(NamedTuple):
    """The least-squares fit of the data by Phi's columns, at fixed rates."""

    timed: Tensor  # [window, rank, time]: each column multiplied by the time
    cross: Tensor  # [window, rank, rank]: the inner products of `timed` with the columns
    inverse_gram: Tensor  # [window, rank, rank]: the inverse of the columns' Gram matrix
    weights: Tensor  # [window, rank, coordinate]: B
    residual: Tensor  # [window, coordinate, time]
    cost: Tensor  # [window]: the sum of the squared residuals


def _select_fit(use_new: Tensor, new_fit: _Fit, old_fit: _Fit) -> _Fit:
    """`new_fit` for the windows where `use_new` is true, and `old_fit` for the other windows."""
    fields = []
    for new, old in zip(new_fit, old_fit, strict=True):
        mask = use_new.view(-1, *[1] * (new.ndim - 1))
        fields.append(torch.where(mask, new, old))
    return _Fit(*fields)


class _Problem:
    """The variable projection problem for a batch of windows, with time running from 0 to 1.

    There is one real rate for each column of Phi. A conjugate pair of eigenvalues has two columns: the rate at the
    cosine column is the pair's growth, and the rate at the sine column is its frequency. A real eigenvalue has one
    column, whose rate is its growth.
    """

    def __init__(self, guess: Tensor, steps: int, constraint: str) -> None:
        windows, rank = guess.shape
        self.steps = steps
        self.time = torch.arange(steps, dtype=torch.float64, device=guess.device) / steps
        # Oscillating eigenvalues first, so that each pair takes an even position and the next.
        order = torch.where(guess.imag == 0, 10 + guess.real, guess.angle().abs()).argsort(dim=1, stable=True)
        guess = guess.gather(1, order)
        position = torch.arange(rank, device=guess.device).expand(windows, -1)
        paired, frequency = guess.imag != 0, guess.angle().abs() * steps
        if constraint == "imaginary":
            # Every eigenvalue must lie on the unit circle, so real eigenvalues are paired up as slow oscillations.
            frequency = torch.where(paired, frequency, math.pi * ((~paired).cumsum(1) / 2).ceil())
            paired = position < rank // 2 * 2
        self.is_sine = paired & (position % 2 == 1)
        self.paired, self.partner = paired, torch.where(paired, position ^ 1, position)
        self.growth_index = torch.where(self.is_sine, self.partner, position)
        self.frequency_index = torch.where(self.is_sine, position, self.partner)
        self.adjustable = self.is_sine | (constraint != "imaginary")
        self.upper = torch.where(self.is_sine, math.pi * steps, _MOST_GROWTH * (constraint == "free")).double()
        growth = guess.abs().clamp(min=1e-3).log() * steps
        self.initial = (torch.where(self.is_sine, frequency, growth) * self.adjustable).minimum(self.upper)

        # A column's derivative with respect to its frequency is plus or minus time * its partner column.
        # The derivative with respect to its growth is time * the column itself.
        eye = torch.eye(rank, dtype=torch.float64, device=guess.device)
        self.decays = constraint != "imaginary"
        self.phase = -math.pi / 2 * self.is_sine[..., None].double()  # turns a cosine into a sine
        self.derivatives = eye[self.partner] * torch.where(self.is_sine, 1.0, -1.0)[..., None]
        self.sum_by_rate = eye[self.frequency_index].mT * paired[:, None, :]  # sums each rate's derivatives
        if self.decays:
            self.derivatives = torch.cat([self.derivatives, eye.expand(windows, -1, -1)], dim=1)
            self.sum_by_rate = torch.cat([self.sum_by_rate, eye[self.growth_index].mT], dim=2)
        # These raise the Gram matrix's diagonal slightly, so that the matrix can be inverted.
        self.jitter_factor = 1 + 1e-12 * eye
        self.jitter_offset = 1e-20 * eye

    def fit(self, rates: Tensor, data: Tensor) -> _Fit:
        """The least-squares fit of `data` [window, coordinate, time], for fixed `rates`: growths and frequencies."""
        growth, frequency = self._growth_and_frequency(rates)
        columns = self.phase.addcmul(frequency[..., None], self.time).cos()
        if self.decays:
            columns = columns * torch.exp(growth[..., None] * self.time)
        rows, timed = columns.mT, columns * self.time
        inverse = torch.linalg.inv_ex(self.jitter_offset.addcmul(columns.bmm(rows), self.jitter_factor)).inverse
        weights = inverse.bmm(columns.bmm(data.mT))
        residual = data.baddbmm(weights.mT, columns, alpha=-1)
        flat = residual.flatten(1)
        return _Fit(timed, timed.bmm(rows), inverse, weights, residual, torch.linalg.vecdot(flat, flat))

    def descent(self, fit: _Fit) -> Tensor:
        """Minus half the cost's gradient."""
        overlap = self.derivatives.bmm(fit.timed.bmm(fit.residual.mT))
        return self.sum_by_rate.bmm((overlap * self._for_each_derivative(fit.weights)).sum(2, keepdim=True))[..., 0]

    def normal_matrix(self, fit: _Fit) -> Tensor:
        """J'J for Kaufman's Jacobian, from rank-by-rank products only."""
        unexplained = fit.timed.bmm(fit.timed.mT).baddbmm_(fit.cross.bmm(fit.inverse_gram), fit.cross.mT, alpha=-1)
        weights = self._for_each_derivative(fit.weights)
        products = self.derivatives.bmm(unexplained).bmm(self.derivatives.mT) * weights.bmm(weights.mT)
        return self.sum_by_rate.bmm(products).bmm(self.sum_by_rate.mT)

    def free(self, rates: Tensor, descent: Tensor) -> Tensor:
        """Which rates may change: the adjustable rates, except any that would move past their upper bound."""
        return self.adjustable & ((rates < self.upper) | (descent < 0))

    def spectrum(self, rates: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues [window, rank], and the modes times their amplitudes [window, coordinate, rank]."""
        growth, frequency = self._growth_and_frequency(rates)
        sign = torch.where(self.is_sine, -1.0, 1.0)
        cosine, sine = (
            weights.take_along_dim(index[..., None], dim=1) for index in (self.growth_index, self.frequency_index)
        )
        modes = torch.where(self.paired[..., None], torch.complex(cosine, -sign[..., None] * sine) / 2, cosine + 0j)
        return torch.exp(torch.complex(growth, sign * frequency) / self.steps), modes.mT

    def _for_each_derivative(self, weights: Tensor) -> Tensor:
        return weights.repeat(1, 2, 1) if self.decays else weights

    def _growth_and_frequency(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        return rates.gather(1, self.growth_index), rates.gather(1, self.frequency_index) * self.paired


def _with_implicit_gradient(problem: _Problem, data: Tensor, rates: Tensor) -> Tensor:
    """The same rates, with the derivative that keeps the cost's gradient at zero as the data changes."""
    probe = rates.clone().requires_grad_()
    descent = problem.descent(problem.fit(probe, data.detach()))
    rows = [torch.autograd.grad(column.sum(), probe, retain_graph=True)[0] for column in descent.unbind(1)]
    free = problem.free(rates, descent.detach())
    hessian = -torch.stack(rows, dim=1) * (free[:, :, None] & free[:, None, :])
    descent_by_data = problem.descent(problem.fit(rates, data)) * free
    return rates + (torch.linalg.pinv(hessian) @ (descent_by_data - descent_by_data.detach())[..., None])[..., 0]
