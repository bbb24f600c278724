"""Ridge regression. Products are taken in the input's precision, and solved in float64."""

import torch
from torch import Tensor

LEFT_OUT = 1e12  # a penalty that holds its coefficient at zero


def solve_normal(gram: Tensor, moment: Tensor, penalty: Tensor | float) -> Tensor:
    """(gram + diag(penalty))^-1 moment, over any batch dimensions."""
    system = gram.to(torch.float64, copy=True)
    diagonal = system.diagonal(dim1=-2, dim2=-1)
    # Rounding in a float32 Gram matrix can exceed a small penalty.
    diagonal += penalty + diagonal.detach() * 4 * torch.finfo(gram.dtype).eps
    factor, failed = torch.linalg.cholesky_ex(system)
    if failed.any():
        return (torch.linalg.pinv(system, hermitian=True) @ moment.double()).to(moment.dtype)
    return torch.cholesky_solve(moment.double(), factor).to(moment.dtype)


def ridge(inputs: Tensor, targets: Tensor, penalty: Tensor | float, weights: Tensor | None = None) -> Tensor:
    """Coefficients [..., feature, target] from inputs [..., row, feature] and targets [..., row, target]."""
    weighted = (inputs if weights is None else inputs * weights[..., None]).mT
    return solve_normal(weighted @ inputs, weighted @ targets, penalty)
