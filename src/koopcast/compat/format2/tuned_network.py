"""The network as format 2 used it. It had no DMD layer, and learned of weather through a gain and an adapter."""

from functools import partial

from torch import Tensor

from koopcast.compat.format2.adapter import Adapter, Drivers
from koopcast.compat.format2.weather_gain import weather_gain
from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Shape
from koopcast.models.pretrained.network import NetworkOutput, SideInput
from koopcast.models.pretrained.network_input import PAST_DAYS, NetworkInput
from koopcast.models.pretrained.own_network import OwnNetwork


class TunedNetwork(OwnNetwork):
    """Subtracts the panel's derived `weather` and `events` effects from the load, forecasts, and adds them back."""

    def __init__(self, shape: Shape, context: int, sizes: dict[str, int], hidden: int, seasonal: bool) -> None:
        """`hidden` is the adapter's size, and 0 for none."""
        super().__init__(shape, context, sizes)
        del self.roles
        self.seasonal = seasonal
        self.adapter = Adapter(shape.covariates, hidden, sizes["width"]) if hidden else None

    def _forecast(self, days: LocalDays) -> NetworkOutput:
        derived, load = days.windows.panel.derived, days.past(days.windows.panel.load, PAST_DAYS, self.context)
        taken_out: Tensor | float = 0.0
        if "events" in derived:
            load, taken_out = load - days.past(derived["events"], PAST_DAYS), days.at_targets(derived["events"])
        if "weather" in derived:
            effect = days.past(derived["weather"], PAST_DAYS)
            gain = weather_gain(days, load, effect)
            load = load - gain[:, None] * effect
            taken_out = taken_out + gain.gather(1, days.ahead % days.day) * days.at_targets(derived["weather"])
        side = None
        if self.adapter is not None:
            drivers = Drivers.of(days, self.seasonal)
            side = SideInput(partial(self.adapter, drivers), self.adapter.gates, drivers.effect)
        output = self.network.forecast(NetworkInput.of(days, load), side)
        return output._replace(median=output.median + taken_out)
