"""Ridge regression. Products are taken in the input's precision, and solved in float64."""

from collections.abc import Callable

import torch
from torch import Tensor

EXCLUDING_PENALTY = 1e12  # a penalty that holds its coefficient at zero
_GRAM_BLOCK = 256  # columns that `weighted_gram` multiplies at a time


def solve_normal(gram: Tensor, moment: Tensor, penalty: Tensor | float) -> Tensor:
    """(gram + diag(penalty))^-1 moment, over any batch dimensions."""
    return normal_solver(gram, penalty)(moment)


def normal_solver(gram: Tensor, penalty: Tensor | float) -> Callable[[Tensor], Tensor]:
    """`solve_normal` as a function of the moment, for a system that is solved more than once."""
    system = gram.to(torch.float64, copy=True)
    diagonal = system.diagonal(dim1=-2, dim2=-1)
    # Rounding in a float32 Gram matrix can exceed a small penalty.
    diagonal += penalty + diagonal.detach() * 4 * torch.finfo(gram.dtype).eps
    factor, failed = torch.linalg.cholesky_ex(system)
    if failed.any():
        inverse = torch.linalg.pinv(system, hermitian=True)
        return lambda moment: (inverse @ moment.double()).to(moment.dtype)
    return lambda moment: torch.cholesky_solve(moment.double(), factor).to(moment.dtype)


def weighted_gram(columns: Tensor, weights: Tensor) -> Tensor:
    """X' diag(weights) X, where X is `columns` [row, column]. The result is symmetric, so only half is computed."""
    gram = columns.new_empty(columns.shape[1], columns.shape[1])
    scaled = columns * weights.sqrt()[:, None]
    for first in range(0, len(gram), _GRAM_BLOCK):
        block = slice(first, first + _GRAM_BLOCK)
        product = scaled[:, block].T @ scaled[:, first:]
        gram[block, first:], gram[first:, block] = product, product.T
    return gram


def ridge(inputs: Tensor, targets: Tensor, penalty: Tensor | float, weights: Tensor | None = None) -> Tensor:
    """Coefficients [..., feature, target] from inputs [..., row, feature] and targets [..., row, target]."""
    weighted = (inputs if weights is None else inputs * weights[..., None]).mT
    return solve_normal(weighted @ inputs, weighted @ targets, penalty)
