"""The temporal convolutional baseline."""

from koopcast.models.datamodule import WindowDataModule
from koopcast.models.networks.quantile_model import NetworkModel
from koopcast.models.networks.tcn_predictor import TCNPredictor


class TCN(NetworkModel):
    def build(self, data: WindowDataModule) -> TCNPredictor:
        return TCNPredictor(data.shape, *self.sizes(data))
