"""PHATE (Moon et al., 2019) on the variable-bandwidth kernel, and k-means on it (Tavasoli et al., Algorithm 2)."""

import warnings

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.manifold import smacof
from sklearn.metrics import silhouette_score
from torch import Tensor

from koopcast.operators.kernels import MarkovKernel, squared_distances

_MOST_CLUSTERS = 12  # the largest count that is tried when none is given
_LEAST_SILHOUETTE = 0.4  # if no clustering scores higher, all points form one cluster
_SMACOF_BUDGET = 3e7  # iterations times pairs of series, so that a large panel gets fewer iterations


@torch.no_grad()
def phate(series: Tensor, neighbours: int = 15, dimensions: int = 3) -> Tensor:
    """Embeds [series, time] as points [series, dimension], so that similar series lie close together.

    Each series is first scaled to the range 0 to 1.
    """
    low, high = series.double().aminmax(dim=1, keepdim=True)
    scaled = (series - low) / (high - low).clamp(min=1e-9)
    distinct, distinct_row = scaled.round(decimals=6).unique(dim=0, return_inverse=True)
    if len(distinct) == 1:
        return distinct.new_zeros(len(series), dimensions)
    symmetric, weights = MarkovKernel(neighbours).fit(squared_distances(distinct, distinct))
    eigenvalues, vectors = torch.linalg.eigh(symmetric)
    diffused = weights[:, None] * ((vectors * eigenvalues ** diffusion_time(eigenvalues)) @ vectors.T) / weights
    potentials = -torch.log(diffused.clamp(min=0) + 1e-7)
    potentials -= potentials.mean(0)

    # Classical multidimensional scaling (MDS) gives the starting point for metric MDS, which SMACOF solves.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        left, singular_values, _ = torch.svd_lowrank(potentials, min(dimensions + 6, len(potentials)), niter=4)
    start = torch.nn.functional.pad(left * singular_values, (0, dimensions))[:, :dimensions]
    distances = squared_distances(potentials, potentials).sqrt().fill_diagonal_(0)
    iterations = int(np.clip(_SMACOF_BUDGET // distances.numel(), 10, 300))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a perfect fit divides zero by zero in its stopping rule
        points = smacof(((distances + distances.T) / 2).numpy(), init=start.numpy(), n_init=1, max_iter=iterations)[0]
    return torch.from_numpy(points)[distinct_row]


def diffusion_time(eigenvalues: Tensor, longest: int = 100) -> int:
    """The number of diffusion steps at the knee of the von Neumann entropy, where two straight lines fit it best."""
    times = np.arange(1, longest + 1)
    shares = eigenvalues.abs().numpy() ** times[:, None] + 1e-300
    shares /= shares.sum(1, keepdims=True)
    entropy = -(shares * np.log(shares)).sum(1)

    def misfit(part: slice) -> float:
        line = np.polyfit(times[part], entropy[part], 1)
        return float(np.abs(entropy[part] - np.polyval(line, times[part])).sum())

    best_knee = min(range(1, longest - 1), key=lambda knee: misfit(slice(knee + 1)) + misfit(slice(knee, None)))
    return int(times[best_knee])


def cluster(points: Tensor, count: int | None = None) -> list[list[int]]:
    """The indices of the points in each k-means cluster.

    Without `count`, the silhouette score chooses the number of clusters, which may be 1.
    """
    coordinates = points.numpy()
    distinct = len(np.unique(coordinates.round(6), axis=0))

    def kmeans_labels(clusters: int) -> np.ndarray:
        return KMeans(clusters, n_init=5, random_state=0).fit_predict(coordinates)

    if count is not None:
        labels = kmeans_labels(min(count, distinct))
    else:
        labels, best_score = np.zeros(len(points), dtype=int), _LEAST_SILHOUETTE
        for clusters in range(2, min(_MOST_CLUSTERS, distinct // 3) + 1):
            trial = kmeans_labels(clusters)
            if (score := silhouette_score(coordinates, trial, sample_size=600, random_state=0)) > best_score:
                labels, best_score = trial, score
    return sorted(np.flatnonzero(labels == label).tolist() for label in np.unique(labels))
