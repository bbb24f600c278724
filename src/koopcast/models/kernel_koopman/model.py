"""Kernel Koopman modes for clusters of series (Tavasoli et al., 2023)."""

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
        # By default, the longest that leaves a third of the training span for snapshots.
        usual = next(f"{days}d" for days in (14, 7, 3) if 3 * days * data.shape.day <= 2 * data.train_steps)
        delays = steps(usual if self.delays is None else self.delays, data, "delays")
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
        load, filled = panel.load[:, -self.span :], repeat_through_gaps(panel.load, panel.day)[:, -self.span :]
        left_over = load[:, self.predictor.delays - 1 :].clone()
        pieces = [(model, filled[members].T.double()) for members, model in self.predictor.clusters()]
        for at, (model, decoded) in enumerate(
            map_on_engine("Clusters", _solve_cluster, pieces, panel.day, self.largest_residual)
        ):
            self.predictor.models[at] = model
            left_over[self.predictor.members[at]] -= decoded.T.float()
        if self.predictor.transient is not None:
            self.predictor.transient.fit(bridge(left_over, panel.day), slow_share=0.4)


@torch.no_grad()
def _solve_cluster(
    piece: tuple[ClusterModel, Tensor], day: int, largest_residual: float | None
) -> tuple[ClusterModel, Tensor]:
    """Returns the fitted model, and the signal as it decodes it."""
    model, signal = piece
    eigenfunctions = model.koopman.fit(signal)
    # A smooth function passes any one-step test, so the residual looks up to a week ahead.
    lag = min(7 * day, len(eigenfunctions) // 2)
    model.residuals = residuals(eigenfunctions, lag)
    if largest_residual is None:
        model.used = torch.ones_like(model.residuals, dtype=torch.bool)
        evolution = evolution_matrix(model.states(eigenfunctions))
    else:
        frequencies = model.koopman.frequencies
        model.used = (model.residuals <= largest_residual) & (frequencies * model.koopman.delays > 5)
        evolution = rotation_matrix(eigenfunctions[:, model.used], frequencies[model.used], (min(day, lag), lag))
    states, newest = model.states(eigenfunctions), signal[-len(eigenfunctions) :]
    model.mean, model.evolution = newest.mean(0), nn.Parameter(evolution.contiguous())
    model.decoder = nn.Parameter(ridge(states, newest - model.mean, 1e-4 * len(states)).contiguous())
    return model, model.decode(states)
