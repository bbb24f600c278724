"""Minimum-trace reconciliation (Wickramasuriya, Athanasopoulos and Hyndman, 2019), with a shrunk covariance.

With constraints C y = 0 and the errors' covariance W, base forecasts move by -W C' (C W C')^-1 C y. Here W is a
diagonal plus the errors' own outer product, and is never formed, so the cost is linear in the number of series.
"""

import numpy as np

_LEAST_SHRINKAGE = 1e-4  # keeps the diagonal part invertible


def shrinkage(errors: np.ndarray, independent: float | None = None) -> float:
    """Schaefer and Strimmer's weight on the diagonal, for errors [series, sample] with no gaps.

    The weight is the correlations' sampling variance, divided by the sum of their squares. If the samples overlap,
    `independent` is the number of independent samples that they are worth.
    """
    count = errors.shape[1]
    scaled = errors[errors.any(axis=1)].astype(float)
    scaled /= np.sqrt((scaled**2).mean(axis=1, keepdims=True))
    squares = scaled**2
    # Both are sums over all pairs of different series. The samples' Gram matrix avoids a [series, series] matrix.
    squared_correlations = ((scaled.T @ scaled) ** 2).sum() / count**2 - len(scaled)
    squared_products = (squares.sum(axis=0) ** 2 - (squares**2).sum(axis=0)).mean()
    noise = (squared_products - squared_correlations) / max((independent or count) - 1, 1)
    return float(np.clip(noise / squared_correlations, _LEAST_SHRINKAGE, 1)) if squared_correlations > 0 else 1.0


def reconciled(base: np.ndarray, children: dict[int, np.ndarray], shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The forecasts `base` [series, lead], moved so that each parent equals the sum of its children.

    W is diag(own) + shared shared'. `children` maps each parent's row to its children's rows.
    """
    from scipy import sparse  # slow to import, and only a tree needs it
    from scipy.sparse.linalg import splu

    # C has a row for each parent: the parent minus its children.
    rows = np.repeat(np.arange(len(children)), [1 + len(family) for family in children.values()])
    columns = np.concatenate([np.append(parent, family) for parent, family in children.items()])
    signs = np.where(np.diff(rows, prepend=-1) > 0, 1.0, -1.0)
    constraints = sparse.csr_array((signs, (rows, columns)), shape=(len(children), len(base)))
    solve = splu(sparse.csc_array(constraints * own @ constraints.T)).solve
    # Woodbury's identity adds the shared part to the sparse solve.
    gaps, shared_gaps = constraints @ base, constraints @ shared
    solved_gaps, solved_shared = solve(gaps), solve(shared_gaps)
    shared_weights = np.linalg.solve(
        np.eye(shared.shape[1]) + shared_gaps.T @ solved_shared, shared_gaps.T @ solved_gaps
    )
    multipliers = solved_gaps - solved_shared @ shared_weights
    return base - own[:, None] * (constraints.T @ multipliers) - shared @ (shared_gaps.T @ multipliers)
