"""DMD with control, fitted recursively."""

import math
from typing import Self

import torch
from torch import Tensor, nn

from koopcast.errors import KoopcastError
from koopcast.operators.ridge import normal_solver, solve_normal


class OnlineDMDc(nn.Module):
    """The operator y = A x + B u, learned from a stream of snapshots in which older snapshots count less.

    With z = (x, u), it keeps G = sum of w z z' and M = sum of w z y', where a snapshot's weight w halves with each
    `half_life` of age. Then (A, B)' = (G + penalty I)^-1 M: ridge regression on all snapshots so far, at a cost that
    does not grow with their number. Gradients reach the snapshots, the half-life and the penalty.

    Parameters
    ----------
    states, controls, outputs : int
        The sizes of x, u and y. Where y is the next state, A is square, and its eigenvalues are DMD's.
    half_life : float
        In the unit of `update`'s ages, which by default is one snapshot. It may be infinite.
    penalty : float, default=1e-6
        The ridge penalty. It does not decay, so A and B fade to zero if time passes with no new snapshots.
    systems : tuple of int, default=()
        The leading dimensions, for many independent systems at once.
    """

    def __init__(
        self,
        states: int,
        controls: int,
        outputs: int,
        half_life: float,
        penalty: float = 1e-6,
        systems: tuple[int, ...] = (),
    ) -> None:
        super().__init__()
        if not (half_life > 0 and penalty > 0):
            raise KoopcastError(f"half_life and penalty must be positive, not {half_life} and {penalty}.")
        self.states, inputs = states, states + controls
        self.forgetting_rate = nn.Parameter(torch.tensor(math.log(2) / half_life))
        self.log_penalty = nn.Parameter(torch.tensor(math.log(penalty)))
        self.gram: Tensor = nn.Buffer(torch.zeros(*systems, inputs, inputs))
        self.moment: Tensor = nn.Buffer(torch.zeros(*systems, inputs, outputs))

    def update(
        self,
        states: Tensor,
        controls: Tensor,
        outputs: Tensor,
        weights: Tensor | None = None,
        ages: Tensor | None = None,
        elapsed: float | None = None,
    ) -> Self:
        """Learns from more snapshots, and returns `self`. A snapshot that holds a NaN is skipped.

        Parameters
        ----------
        states, controls, outputs : Tensor of shape (..., snapshots, size)
        weights : Tensor of shape (..., snapshots), default=None
            None gives every snapshot a weight of 1.
        ages : Tensor of shape (snapshots,), default=None
            None means that the snapshots are one unit apart, and that the last has age zero.
        elapsed : float, default=None
            How much older the earlier snapshots have become. None means one unit for each new snapshot.
        """
        inputs, count = torch.cat([states, controls], dim=-1), states.shape[-2]
        ages = torch.arange(count - 1, -1, -1, device=inputs.device) if ages is None else ages
        known = ~(inputs.sum(-1) + outputs.sum(-1)).isnan()
        weights = known * torch.exp(-self.forgetting_rate * ages) * (1 if weights is None else weights)
        inputs = inputs.nan_to_num()
        decay = torch.exp(-self.forgetting_rate * (count if elapsed is None else elapsed))
        weighted = (inputs * weights[..., None]).mT
        self.gram = decay * self.gram + weighted @ inputs
        self.moment = decay * self.moment + weighted @ outputs.nan_to_num()
        return self

    def matrices(self) -> tuple[Tensor, Tensor]:
        """A, of shape (..., outputs, states), and B, of shape (..., outputs, controls)."""
        coefficients = solve_normal(self.gram, self.moment, self.log_penalty.exp()).mT
        return coefficients[..., : self.states], coefficients[..., self.states :]

    def with_leverage(self, states: Tensor, controls: Tensor) -> tuple[Tensor, Tensor]:
        """The prediction A x + B u, and its leverage z' (G + penalty I)^-1 z, of shape (..., snapshots).

        The leverage is large where z is unlike the past snapshots. It is the prediction's variance divided by the noise
        variance of a snapshot of weight 1.

        Parameters
        ----------
        states, controls : Tensor of shape (..., snapshots, size)
        """
        inputs = torch.cat([states, controls], dim=-1)
        solve = normal_solver(self.gram, self.log_penalty.exp())
        identity = torch.eye(inputs.shape[-1]).to(self.gram).expand_as(self.gram)
        return inputs @ solve(self.moment), (inputs @ solve(identity) * inputs).sum(-1)

    def forward(self, states: Tensor, controls: Tensor) -> Tensor:
        """A x + B u, of shape (..., snapshots, outputs).

        Parameters
        ----------
        states, controls : Tensor of shape (..., snapshots, size)
        """
        from_states, from_controls = self.matrices()
        return states @ from_states.mT + controls @ from_controls.mT
