"""Clusters of a panel's series, for the models that fit one part to each."""

from torch import Tensor

from koopcast.data.panel import Panel
from koopcast.errors import whole_number
from koopcast.operators.filters import repeat_through_gaps
from koopcast.operators.phate import cluster, phate


def clustered(panel: Panel, count: int | str) -> tuple[Tensor, list[list[int]]]:
    """PHATE coordinates from the last year, and each cluster's members. `count` may be "auto"."""
    wanted = None if count == "auto" else whole_number(count, "model.clusters, unless it is auto,")
    embedding = phate(repeat_through_gaps(panel.load, panel.day)[:, -365 * panel.day :])
    return embedding, cluster(embedding, wanted)
