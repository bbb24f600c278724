"""The temporal convolutional baseline."""

from koopcast.data.datamodule import WindowDataModule
from koopcast.models.network import NetworkModel
from koopcast.predictors.tcn import TCNPredictor


class TCN(NetworkModel):
    def start(self, data: WindowDataModule) -> None:
        self.predictor = TCNPredictor(data.shape, *self.sizes(data))
