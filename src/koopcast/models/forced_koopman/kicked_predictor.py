"""The default model's forecast under `forcing=gp`, which has no network and no mix.

The forecast is the response m plus a deviation. The deviation is carried forward a day at a time, as in `forced_dmd`,
and a Gaussian process forecasts each day's forcing, which is called a kick.
"""

from typing import ClassVar

from torch import Tensor

from koopcast.data.panel import Shape, Windows
from koopcast.models.forced_dmd.linear_systems import DelaySystem, ShiftSystem
from koopcast.models.forced_dmd.predictor import ForcedDMDPredictor
from koopcast.models.forced_koopman.response import WARM_UP_DAYS, Response


class ResponseSystem(ShiftSystem):
    def __init__(self, shape: Shape, delays: int, kick: int, daily_harmonics: int, annual_harmonics: int) -> None:
        super().__init__(shape, delays, kick, persistent=True)
        self.response = Response(shape, daily_harmonics, annual_harmonics)

    def baseline(self, windows: Windows, first: int, stop: int) -> Tensor:
        windows = windows.narrowed(-first + WARM_UP_DAYS * self.shape.day, stop)
        return windows.gather(self.response(windows.panel), first, stop)

    def frequencies(self) -> Tensor:
        return self.response.frequencies()


class KickedKoopmanPredictor(ForcedDMDPredictor):
    systems: ClassVar[dict[str, type[DelaySystem]]] = {"response": ResponseSystem}
    system: ResponseSystem
