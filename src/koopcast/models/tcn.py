"""The temporal convolutional baseline."""

from koopcast.data.datamodule import WindowDataModule
from koopcast.models.network import NetworkModel
from koopcast.predictors.tcn import TCNPredictor


class TCN(NetworkModel):
    def build(self, data: WindowDataModule) -> TCNPredictor:
        return TCNPredictor(data.shape, *self.sizes(data))
