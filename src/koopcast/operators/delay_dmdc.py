"""DMD with control for one output, solved in closed form on each window of a batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from koopcast.errors import KoopcastError
from koopcast.operators.ridge import solve_normal

_LEAST_NOISE = 0.01  # in the output's unit; it keeps the weights finite after an exact fit


class ForcedSystem(NamedTuple):
    """The system y(t) = B u(t) + z(t), in which z(t) = sum over k of A_k z(t - lag_k) + noise."""

    feedback: Tensor  # A: [..., lag]
    response: Tensor  # B: [..., control]
    precision: Tensor  # of B, which is the inverse of its covariance: [..., control, control]
    noise: Tensor  # its mean absolute size: [...]


class DelayDMDc(nn.Module):
    """Finds how an output responds to its controls, when the rest of the output has dynamics of its own.

    The model is y(t) = B u(t) + z(t). The state is the delay coordinates x(t) = (z(t - lag_1), z(t - lag_2), ...), and
    z(t) = A x(t) + noise. Each pass solves a ridge regression for A with B held, and then another for B with A held
    (Cochrane and Orcutt's method). Every step has a closed form, so gradients reach the outputs, the controls, the
    weights and both priors. A network can therefore learn which controls to offer, and what to expect of them.

    Parameters
    ----------
    lags : sequence of int
        The delays, in steps. z is taken as zero before the first step and at gaps, so centre the inputs first.
    passes : int, default=2
    huber_limit : float, default=1.5
        An error counts by its square up to this many mean sizes, and by its size beyond. It may be infinite.
    feedback_penalty : float, default=1e-6
        The starting value of the ridge penalty on A.

    Attributes
    ----------
    usual_feedback, log_feedback_penalty : Parameter of shape (lags,)
        A is shrunk towards the first, which starts at zero, with the penalty whose log is the second.
    """

    def __init__(
        self, lags: Sequence[int], passes: int = 2, huber_limit: float = 1.5, feedback_penalty: float = 1e-6
    ) -> None:
        super().__init__()
        if not (lags and min(lags) > 0 and passes > 0 and huber_limit > 0 and feedback_penalty > 0):
            raise KoopcastError("DelayDMDc needs at least one lag, and its lags and other arguments must be positive.")
        self.lags, self.passes, self.huber_limit = tuple(lags), passes, huber_limit
        self.usual_feedback = nn.Parameter(torch.zeros(len(lags)))
        self.log_feedback_penalty = nn.Parameter(torch.full((len(lags),), feedback_penalty).log())

    def forward(
        self,
        outputs: Tensor,
        controls: Tensor,
        penalty: Tensor | float = 1e-6,
        prior: Tensor | None = None,
        weights: Tensor | None = None,
        start: ForcedSystem | None = None,
    ) -> ForcedSystem:
        """Solves for A and B. The result has the fields `feedback` (A), `response` (B), `precision` and `noise`.

        Parameters
        ----------
        outputs : Tensor of shape (..., steps)
            y, with NaN at gaps.
        controls : Tensor of shape (..., steps, control)
            u, with no NaN.
        penalty : float, or Tensor of shape (..., control), default=1e-6
            The precision of the prior on B: one over its variance.
        prior : Tensor of shape (..., control), default=None
            The mean of the prior on B. None means zero.
        weights : Tensor of shape (..., steps), default=None
            How much each step counts. None gives every step a weight of 1.
        start : result of an earlier call, default=None
            The A and B that the first pass starts from. None starts from their priors.
        """
        known = (outputs == outputs).to(outputs.dtype)
        weights = known if weights is None else weights * known
        prior = controls.new_zeros(controls.shape[:-2] + controls.shape[-1:]) if prior is None else prior
        # With y as one more column, one filter and one product serve both sides of the regression.
        signals = torch.cat([controls, outputs.nan_to_num()[..., None]], -1) * known[..., None]
        usual = self.usual_feedback.to(outputs).expand(*outputs.shape[:-1], -1)
        feedback, response = (usual, prior) if start is None else start[:2]
        for _ in range(self.passes):
            deviation = _times(signals, nn.functional.pad(-response, (0, 1), value=1.0))
            padded = nn.functional.pad(deviation, (max(self.lags), 0))
            state = torch.stack([padded[..., max(self.lags) - lag : -lag] for lag in self.lags], -1)
            step_weights, noise = self._robust(deviation - _times(state, feedback), weights)
            columns = torch.cat([state, deviation[..., None]], -1)
            feedback, _ = _ridge(columns, step_weights, usual, self.log_feedback_penalty.exp())
            # Taking A x from both sides leaves errors that are independent, as least squares assumes.
            response, precision = _ridge(_Filter.apply(signals, feedback, self.lags), step_weights, prior, penalty)
        return ForcedSystem(feedback, response, precision, noise)

    def _robust(self, errors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The weights under Huber's loss, divided by the square of the noise's size; and that size."""
        sizes = errors.abs()
        noise = (sizes * weights).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + 1e-9) + _LEAST_NOISE
        return weights / (noise.square() * (sizes / noise / self.huber_limit).clamp(min=1)), noise[..., 0]


class _Filter(torch.autograd.Function):
    """Each signal [..., step, signal] minus what A forecasts from the signal's own past.

    Autograd's own gradient of the slices would take three times as long.
    """

    @staticmethod
    def forward(context: Any, signals: Tensor, feedback: Tensor, lags: tuple[int, ...]) -> Tensor:
        context.save_for_backward(signals, feedback)
        context.lags, filtered = lags, signals.clone()
        for lag, share in zip(lags, feedback.unbind(-1), strict=True):
            filtered[..., lag:, :].addcmul_(signals[..., :-lag, :], share[..., None, None], value=-1)
        return filtered

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        signals, feedback = context.saved_tensors
        of_signals, of_feedback = gradient.clone(), []
        for lag, share in zip(context.lags, feedback.unbind(-1), strict=True):
            later = gradient[..., lag:, :]
            of_signals[..., :-lag, :].addcmul_(later, share[..., None, None], value=-1)
            of_feedback.append(-(later * signals[..., :-lag, :]).sum((-2, -1)))
        return of_signals, torch.stack(of_feedback, -1), None


def _times(signals: Tensor, coefficients: Tensor) -> Tensor:
    """[..., step], from [..., step, signal] and [..., signal]."""
    return (coefficients[..., None, :] @ signals.mT)[..., 0, :]


def _ridge(columns: Tensor, weights: Tensor, prior: Tensor, penalty: Tensor | float) -> tuple[Tensor, Tensor]:
    """Regresses the last of the `columns` [..., step, column] on the others. Also returns the result's precision."""
    sums = (columns * weights[..., None]).mT @ columns
    gram, penalty = sums[..., :-1, :-1], penalty * torch.ones_like(prior)
    coefficients = solve_normal(gram, sums[..., :-1, -1:] + (penalty * prior)[..., None], penalty)
    return coefficients[..., 0], gram + penalty.diag_embed()
