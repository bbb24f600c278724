"""Clusters the series, and fits kernel Koopman modes to each cluster (Tavasoli et al., 2023)."""

import torch
from torch import Tensor, nn

from koopcast.config.durations import Duration
from koopcast.data.panel import Panel
from koopcast.errors import KoopcastError, real_number, true_or_false, whole_number
from koopcast.models.clustering import clustered
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.kernel_koopman.predictor import ClusterModel, KernelKoopmanPredictor
from koopcast.models.model import Model, steps
from koopcast.operators.filters import bridge, repeat_through_gaps
from koopcast.operators.kernel_koopman import evolution_matrix, residuals, rotation_matrix
from koopcast.operators.ridge import ridge
from koopcast.runtime.engines import map_on_engine

_DEFAULT_DELAY_DAYS = (14, 7, 3)  # the default is the longest that leaves a third of the training span for snapshots
_SLOW_SHARE = 0.4  # the transient operator's slowest mode gets at least this share of the residual variance
_LEAST_RADIANS = 5  # a mode that turns less than this over one delay vector is too slow to use as a rotation
_DECODER_PENALTY = 1e-4  # the ridge penalty per snapshot


class KernelKoopmanModel(Model):
    predictor: KernelKoopmanPredictor
    series_at_once = 2000  # clusters are found within a chunk
    calibration_origins = 100

    def __init__(
        self,
        window: Duration | None,
        delays: Duration | None,
        eigenfunctions: int,
        basis: int,
        neighbours: int,
        theta: float,
        unalias: bool,
        exact_limit: int,
        clusters: int | str,
        largest_residual: float | None,
        forced: bool,
    ) -> None:
        super().__init__()
        self.window, self.delays, self.clusters = window, delays, clusters
        self.forced = true_or_false(forced, "model.forced")
        self.largest_residual = largest_residual and real_number(largest_residual, "model.largest_residual")
        self.operator = {
            "count": whole_number(eigenfunctions, "model.eigenfunctions", least=3),
            "basis": max(whole_number(basis, "model.basis"), eigenfunctions),
            "neighbours": whole_number(neighbours, "model.neighbours", least=2),
            "theta": real_number(theta, "model.theta"),
            "unalias": true_or_false(unalias, "model.unalias"),
            "exact_limit": whole_number(exact_limit, "model.exact_limit", least=60),
        }

    def start(self, data: WindowDataModule) -> None:
        default_delays = next(
            f"{days}d" for days in _DEFAULT_DELAY_DAYS if 3 * days * data.shape.day <= 2 * data.train_steps
        )
        delays = steps(default_delays if self.delays is None else self.delays, data, "delays")
        if data.train_steps < delays + data.shape.day:
            raise KoopcastError(f"Too little history for model.delays={self.delays}. Give more, or use fewer delays.")
        self.span = data.shape.history if self.window is None else steps(self.window, data, "window") + delays - 1
        embedding, members = clustered(data.train_panel, self.clusters)
        self.predictor = KernelKoopmanPredictor(data.shape, members, self.forced, delays=delays, **self.operator)
        self.predictor.embedding = embedding.float()
        self._solve(data.train_panel)

    def finish(self, data: WindowDataModule) -> None:
        self._solve(data.panel)

    @torch.no_grad()
    def _solve(self, panel: Panel) -> None:
        """Fits each cluster, and then fits the transient operator to what the clusters' modes do not explain."""
        load = panel.load[:, -self.span :]
        filled = repeat_through_gaps(panel.load, panel.day)[:, -self.span :]
        unexplained = load[:, self.predictor.delays - 1 :].clone()
        pieces = [(model, filled[members].T.double()) for members, model in self.predictor.clusters()]
        solved = map_on_engine("Clusters", _solve_cluster, pieces, panel.day, self.largest_residual)
        for cluster, (model, decoded) in enumerate(solved):
            self.predictor.models[cluster] = model
            unexplained[self.predictor.members[cluster]] -= decoded.T.float()
        if self.predictor.transient is not None:
            self.predictor.transient.fit(bridge(unexplained, panel.day), slow_share=_SLOW_SHARE)


@torch.no_grad()
def _solve_cluster(
    piece: tuple[ClusterModel, Tensor], day: int, largest_residual: float | None
) -> tuple[ClusterModel, Tensor]:
    """Fits one cluster's model to its signal [time, series]. Returns the model and its reconstruction of the signal."""
    model, signal = piece
    eigenfunctions = model.koopman.fit(signal)
    # Any smooth function has a small residual over one step, so the residual is measured over up to a week.
    lag = min(7 * day, len(eigenfunctions) // 2)
    model.residuals = residuals(eigenfunctions, lag)
    if largest_residual is None:
        model.used = torch.ones_like(model.residuals, dtype=torch.bool)
        evolution = evolution_matrix(model.states(eigenfunctions))
    else:
        frequencies = model.koopman.frequencies
        model.used = (model.residuals <= largest_residual) & (frequencies * model.koopman.delays > _LEAST_RADIANS)
        evolution = rotation_matrix(eigenfunctions[:, model.used], frequencies[model.used], (min(day, lag), lag))
    states, newest = model.states(eigenfunctions), signal[-len(eigenfunctions) :]
    model.mean, model.evolution = newest.mean(0), nn.Parameter(evolution.contiguous())
    model.decoder = nn.Parameter(ridge(states, newest - model.mean, _DECODER_PENALTY * len(states)).contiguous())
    return model, model.decode(states)
