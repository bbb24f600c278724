"""Sample paths that add up over a tree, and still follow each parent's own quantiles.

Children's paths are summed, and each sum is moved to the parent's quantile of the same rank. The children then share
that move, by the widths of their bands. So a parent's spread is right, whichever chunks its children are in.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from koopcast.aggregation.tree.branches import Branches
from koopcast.distribution.distribution import Distribution, PathPieces
from koopcast.errors import KoopcastError
from koopcast.uncertainty.levels import BAND, ranks_as_scores

FEWEST_PATHS = 64  # with fewer, the rank of a sum would be too coarse
_SHARE_OF_ON_OFF_LOAD = 1e-4  # a move would blur its runs, so any other sibling takes the move instead
_MOST_VALUES_HELD = 30_000_000  # past this many values, the leaves' paths are drawn twice instead of being kept
_MOST_VALUES_OF_PARENTS = 500_000_000  # all parents' paths are held at once, at up to 24 bytes a value


def adding_up(forecast: Distribution, draw: Callable[[np.ndarray], PathPieces], count: int) -> PathPieces:
    """`count` paths of every node. `draw` gives the base load's own paths for a mask of series, the same each time."""
    children, parents = branches = Branches.of(forecast)
    is_leaf, shape = branches.is_leaf, (count, forecast.at_levels.shape[1])
    if len(children) * math.prod(shape) > _MOST_VALUES_OF_PARENTS:
        raise KoopcastError(
            f"{count:,} paths of {shape[1]:,} steps for the {len(children):,} parents in data.metadata are past the "
            f"limit of {_MOST_VALUES_OF_PARENTS:,} values. Use fewer paths or a shorter horizon, or split the tree."
        )
    leaf_paths = list(draw(is_leaf)) if is_leaf.sum() * np.prod(shape) <= _MOST_VALUES_HELD else None

    def add_to(sums: dict[int, np.ndarray], rows: np.ndarray, paths: np.ndarray) -> None:
        for parent in set(parents[rows].tolist()) - {-1}:
            sums[parent] += paths[parents[rows] == parent].sum(axis=0)

    # Up the tree: how far each parent must move from the sum of its children, to follow its own quantiles.
    sums = {parent: np.zeros(shape) for parent in children}
    for rows, paths in leaf_paths or draw(is_leaf):
        add_to(sums, rows, paths)
    moves = {}
    for parent in children:
        parent_paths = forecast.unadjusted.at_scores(
            np.array([parent]), ranks_as_scores(torch.from_numpy(sums[parent].T), ties_in_order=True)[None]
        ).swapaxes(1, 2)
        moves[parent] = parent_paths[0] - sums[parent]
        add_to(sums, np.array([parent]), parent_paths)
    # Down the tree: children share their parent's move by the widths of their bands.
    shares = forecast.at_levels[..., BAND[1]] - forecast.at_levels[..., BAND[0]] + 1e-30
    shares[list(forecast.resampled)] *= _SHARE_OF_ON_OFF_LOAD
    for parent, rows in reversed(children.items()):
        shares[rows] /= shares[rows].sum(axis=0)
        moves[parent] += shares[parent] * moves[parents[parent]] if parents[parent] >= 0 else 0

    # The leaves are moved, and the parents are summed from them again. Row -1 stands for having no parent.
    sums, moves[-1] = {parent: np.zeros(shape) for parent in children}, np.zeros(shape)
    for rows, paths in leaf_paths or draw(is_leaf):
        moved = paths + shares[rows, None] * np.stack([moves[parent] for parent in parents[rows].tolist()])
        moved = forecast.with_adjustments(rows, np.maximum(moved, forecast.floor[rows, None, None], out=moved))
        add_to(sums, rows, moved)
        yield rows, moved
    for parent in children:
        add_to(sums, np.array([parent]), sums[parent][None])
        yield np.array([parent]), sums.pop(parent)[None]
