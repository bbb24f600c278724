"""The ensemble GP baseline. The predictor learns anew at each origin, so the fit only calibrates the intervals."""

from koopcast.config.durations import Duration
from koopcast.errors import KoopcastError
from koopcast.models.baselines.egpr_predictor import EnsembleGPPredictor
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.model import Model, steps


class EnsembleGP(Model):
    calibration_origins = 200

    def __init__(self, window: Duration, block: Duration, stride: Duration) -> None:
        super().__init__()
        self.lengths = {"window": window, "block": block, "stride": stride}

    def build(self, data: WindowDataModule) -> EnsembleGPPredictor:
        window, block, stride = (steps(length, data, name) for name, length in self.lengths.items())
        window = min(window, data.shape.history)
        if window < 2 * block + 2 * stride or block % stride:
            raise KoopcastError(
                "Too little history or model.window for three snapshots of two blocks each, or model.block is not "
                "a multiple of model.stride. Use a shorter model.block."
            )
        return EnsembleGPPredictor(data.shape, window, block, stride)
