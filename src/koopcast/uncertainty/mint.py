"""Minimum-trace reconciliation (Wickramasuriya, Athanasopoulos and Hyndman, 2019), with a shrunk covariance.

With constraints C y = 0 and the errors' covariance W, base forecasts move by -W C' (C W C')^-1 C y. Here W is a
diagonal plus the errors' own outer product, and is never formed, so the cost is linear in the number of series.
"""

import numpy as np

_LEAST_SHRINKAGE = 1e-4  # keeps the diagonal part invertible


def shrinkage(errors: np.ndarray, independent: float | None = None) -> float:
    """Schaefer and Strimmer's weight on the diagonal, for errors [series, sample] with no gaps.

    It is the sampling variance of the correlations over their squares. Overlapping samples are worth only so many
    `independent` ones.
    """
    count = errors.shape[1]
    scaled = errors[errors.any(axis=1)].astype(float)
    scaled /= np.sqrt((scaled**2).mean(axis=1, keepdims=True))
    squares = scaled**2
    # Sums over all pairs of series, less each with itself, by way of the samples' Gram matrix.
    of_correlations = ((scaled.T @ scaled) ** 2).sum() / count**2 - len(scaled)
    of_products = (squares.sum(axis=0) ** 2 - (squares**2).sum(axis=0)).mean()
    noise = (of_products - of_correlations) / max((independent or count) - 1, 1)
    return float(np.clip(noise / of_correlations, _LEAST_SHRINKAGE, 1)) if of_correlations > 0 else 1.0


def reconciled(base: np.ndarray, children: dict[int, np.ndarray], shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    """`base` is [series, lead]. The covariance is diag(own) + shared shared'. `children` is by parent."""
    from scipy import sparse  # slow to import, and only a tree needs it
    from scipy.sparse.linalg import splu

    # A row for each parent: itself, less its children.
    rows = np.repeat(np.arange(len(children)), [1 + len(family) for family in children.values()])
    columns = np.concatenate([np.append(parent, family) for parent, family in children.items()])
    signs = np.where(np.diff(rows, prepend=-1) > 0, 1.0, -1.0)
    constraints = sparse.csr_array((signs, (rows, columns)), shape=(len(children), len(base)))
    solve = splu(sparse.csc_array(constraints * own @ constraints.T)).solve
    # Woodbury's identity adds the shared part to the sparse solve.
    gaps, mixed = constraints @ base, constraints @ shared
    of_gaps, of_mixed = solve(gaps), solve(mixed)
    through = np.linalg.solve(np.eye(shared.shape[1]) + mixed.T @ of_mixed, mixed.T @ of_gaps)
    multipliers = of_gaps - of_mixed @ through
    return base - own[:, None] * (constraints.T @ multipliers) - shared @ (mixed.T @ multipliers)
