"""Sample entropy (Richman and Moorman, 2000)."""

import math

import numpy as np
from scipy.spatial import cKDTree


def sample_entropy(signal: np.ndarray, order: int = 2, tolerance: float = 0.2) -> float:
    """-log of the chance that stretches which match for `order` steps match for one more.

    Two stretches match if they differ by at most `tolerance` standard deviations at every step. The result is
    infinite if no two stretches of `order` + 1 steps match.
    """
    stretches = np.lib.stride_tricks.sliding_window_view(np.asarray(signal, dtype=np.float64), order + 1)
    radius = tolerance * float(np.std(signal))

    def matches(length: int) -> int:
        tree = cKDTree(stretches[:, :length])
        return int(tree.count_neighbors(tree, radius, p=np.inf)) - len(stretches)

    shorter, longer = matches(order), matches(order + 1)
    return math.log(shorter / longer) if longer else math.inf
