"""Optimised DMD (Askham and Kutz, 2018): exponentials fitted to a whole window by variable projection."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.errors import KoopcastError, one_of, whole_number
from koopcast.operators.dmd import ExactDMD, Spectrum

_MOST_GROWTH = 30.0  # in e-foldings over the window, to keep the columns finite


class OptDMD(nn.Module):
    """Minimises |X - Phi(rates) B| over the rates, with B solved for by least squares.

    Phi is real, with a cosine and a sine column for each conjugate pair. Gradients reach the input through the
    optimum, by the implicit function theorem.

    Parameters
    ----------
    rank : int
        The most modes. It drops to what every window of a batch spans.
    eigenvalues : {"imaginary", "stable", "free"}, default="imaginary"
        The constraint on the continuous-time rates: neither growth nor decay; no growth; or none.
    iterations : int, default=30
        The most Levenberg-Marquardt steps.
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
            Eigenvalues to start from. None for exact DMD's.
        """
        if guess is None:
            guess = self.start(snapshots.detach()).eigenvalues
        elif not snapshots.isfinite().all():
            raise KoopcastError("The snapshots hold NaN or infinity. Fill or drop the gaps first.")
        batch, (steps, size) = snapshots.shape[:-2], snapshots.shape[-2:]
        data = snapshots.reshape(-1, steps, size).double().mT.contiguous()
        problem = _Problem(guess.reshape(-1, guess.shape[-1]).to(torch.complex128), steps, self.constraint)
        with torch.inference_mode():  # the steps are small, so bookkeeping would be much of their time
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
        """Levenberg-Marquardt. Each window has its own damping, and stops on its own."""
        rates, fit = problem.initial, problem.fit(problem.initial, data)
        damping, moving = torch.full_like(fit.cost, 1e-2), torch.ones_like(fit.cost, dtype=torch.bool)
        has_moved = True
        for _ in range(self.iterations):
            if has_moved:
                descent = problem.descent(fit)
                free = problem.free(rates, descent)
                normal, descent = problem.normal_matrix(fit) * (free[:, :, None] & free[:, None, :]), descent * free
                diagonal = normal.diagonal(dim1=1, dim2=2)
                scale = torch.diag_embed(diagonal + (1e-9 * diagonal.amax(1, keepdim=True) + 1e-280))
            step = torch.linalg.solve_ex(normal.addcmul(scale, damping[:, None, None]), descent).result
            proposed = (rates + step.nan_to_num_()).minimum(problem.upper)
            trial = problem.fit(proposed, data)
            better = moving & (trial.cost < fit.cost)
            moving &= ((fit.cost - trial.cost).abs() > self.tolerance * fit.cost) & (damping < 1e6)
            has_moved = bool(better.any())
            if better.all():
                rates, fit = proposed, trial
            elif has_moved:
                rates = torch.where(better[:, None], proposed, rates)
                fit = _Fit(
                    *(
                        torch.where(better.view(-1, *[1] * (new.ndim - 1)), new, old)
                        for new, old in zip(trial, fit, strict=True)
                    )
                )
            damping = torch.where(better, damping / 5, damping * 8)
            if not moving.any():
                break
        return rates


class _Fit(NamedTuple):
    timed: Tensor  # [window, rank, time]: the columns, times the time
    cross: Tensor  # the columns' products with those
    inverse_gram: Tensor
    weights: Tensor  # [window, rank, coordinate]
    residual: Tensor  # [window, coordinate, time]
    cost: Tensor


class _Problem:
    """One real rate for each column, with time running from 0 to 1.

    A pair's cosine column holds its growth and its sine column its frequency. A lone column holds a growth.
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
            # Real eigenvalues cannot stay off the unit circle, so they pair up as slow oscillations.
            frequency = torch.where(paired, frequency, math.pi * ((~paired).cumsum(1) / 2).ceil())
            paired = position < rank // 2 * 2
        self.is_sine = paired & (position % 2 == 1)
        self.paired, self.partner = paired, torch.where(paired, position ^ 1, position)
        self.growth_at = torch.where(self.is_sine, self.partner, position)
        self.frequency_at = torch.where(self.is_sine, position, self.partner)
        self.adjustable = self.is_sine | (constraint != "imaginary")
        self.upper = torch.where(self.is_sine, math.pi * steps, _MOST_GROWTH * (constraint == "free")).double()
        growth = guess.abs().clamp(min=1e-3).log() * steps
        self.initial = (torch.where(self.is_sine, frequency, growth) * self.adjustable).minimum(self.upper)

        # A column's derivative is time times a column: its partner by its frequency, and itself by its growth.
        eye = torch.eye(rank, dtype=torch.float64, device=guess.device)
        self.decays, self.phase = constraint != "imaginary", -math.pi / 2 * self.is_sine[..., None].double()
        self.derivatives = eye[self.partner] * torch.where(self.is_sine, 1.0, -1.0)[..., None]
        self.by_rate = eye[self.frequency_at].mT * paired[:, None, :]  # adds up those of each rate
        if self.decays:
            self.derivatives = torch.cat([self.derivatives, eye.expand(windows, -1, -1)], dim=1)
            self.by_rate = torch.cat([self.by_rate, eye[self.growth_at].mT], dim=2)
        self.jitter = 1 + 1e-12 * eye, 1e-20 * eye

    def fit(self, rates: Tensor, data: Tensor) -> _Fit:
        """`data` is [window, coordinate, time]."""
        growth, frequency = self._split(rates)
        columns = self.phase.addcmul(frequency[..., None], self.time).cos()
        if self.decays:
            columns = columns * torch.exp(growth[..., None] * self.time)
        rows, timed = columns.mT, columns * self.time
        inverse = torch.linalg.inv_ex(self.jitter[1].addcmul(columns.bmm(rows), self.jitter[0])).inverse
        weights = inverse.bmm(columns.bmm(data.mT))
        residual = data.baddbmm(weights.mT, columns, alpha=-1)
        flat = residual.flatten(1)
        return _Fit(timed, timed.bmm(rows), inverse, weights, residual, torch.linalg.vecdot(flat, flat))

    def descent(self, fit: _Fit) -> Tensor:
        """Minus half the cost's gradient."""
        overlap = self.derivatives.bmm(fit.timed.bmm(fit.residual.mT))
        return self.by_rate.bmm((overlap * self._for_each_derivative(fit.weights)).sum(2, keepdim=True))[..., 0]

    def normal_matrix(self, fit: _Fit) -> Tensor:
        """J'J for Kaufman's Jacobian, from rank-by-rank products only."""
        unexplained = fit.timed.bmm(fit.timed.mT).baddbmm_(fit.cross.bmm(fit.inverse_gram), fit.cross.mT, alpha=-1)
        weights = self._for_each_derivative(fit.weights)
        products = self.derivatives.bmm(unexplained).bmm(self.derivatives.mT) * weights.bmm(weights.mT)
        return self.by_rate.bmm(products).bmm(self.by_rate.mT)

    def free(self, rates: Tensor, descent: Tensor) -> Tensor:
        return self.adjustable & ((rates < self.upper) | (descent < 0))

    def spectrum(self, rates: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        growth, frequency = self._split(rates)
        sign = torch.where(self.is_sine, -1.0, 1.0)
        cosine, sine = (weights.take_along_dim(at[..., None], dim=1) for at in (self.growth_at, self.frequency_at))
        modes = torch.where(self.paired[..., None], torch.complex(cosine, -sign[..., None] * sine) / 2, cosine + 0j)
        return torch.exp(torch.complex(growth, sign * frequency) / self.steps), modes.mT

    def _for_each_derivative(self, weights: Tensor) -> Tensor:
        return weights.repeat(1, 2, 1) if self.decays else weights

    def _split(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        return rates.gather(1, self.growth_at), rates.gather(1, self.frequency_at) * self.paired


def _with_implicit_gradient(problem: _Problem, data: Tensor, rates: Tensor) -> Tensor:
    """The same rates, with the derivative that keeps the cost's gradient at zero as the data changes."""
    probe = rates.clone().requires_grad_()
    descent = problem.descent(problem.fit(probe, data.detach()))
    rows = [torch.autograd.grad(column.sum(), probe, retain_graph=True)[0] for column in descent.unbind(1)]
    free = problem.free(rates, descent.detach())
    hessian = -torch.stack(rows, dim=1) * (free[:, :, None] & free[:, None, :])
    pull = problem.descent(problem.fit(rates, data)) * free
    return rates + (torch.linalg.pinv(hessian) @ (pull - pull.detach())[..., None])[..., 0]
