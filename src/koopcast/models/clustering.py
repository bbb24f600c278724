"""Groups a panel's series into clusters, for the models that fit each cluster separately."""

from torch import Tensor

from koopcast.data.panel import Panel
from koopcast.errors import whole_number
from koopcast.operators.filters import repeat_through_gaps
from koopcast.operators.phate import cluster, phate


def clustered(panel: Panel, count: int | str) -> tuple[Tensor, list[list[int]]]:
    """Each series' PHATE coordinates from the last year, and the series in each cluster. `count` may be "auto"."""
    cluster_count = None if count == "auto" else whole_number(count, "model.clusters, unless it is auto,")
    embedding = phate(repeat_through_gaps(panel.load, panel.day)[:, -365 * panel.day :])
    return embedding, cluster(embedding, cluster_count)
