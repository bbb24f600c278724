"""The weather variables that the pretrained network knows, in the units that it knows them in."""

from typing import Any

# In °C, °C, W/m², a share of the sky, m/s and W/m². `clear_sky` is the irradiance that a sky with no cloud would give.
VARIABLES = ("temperature", "dew_point", "irradiance", "cloud", "wind", "clear_sky")
TEMPERATURE, DEW_POINT, IRRADIANCE, CLOUD, WIND, CLEAR_SKY = range(len(VARIABLES))
# Wind depends on the height and the site of its sensor, and its values cannot tell its unit. So each site's wind is
# scaled to have this mean.
USUAL_WIND = 3.5
_MAGNUS = (17.625, 243.04)  # Alduchov and Eskridge's constants for the vapour pressure over water


def dew_point_from(temperature: Any, log_humidity: Any) -> Any:
    """The dew point by Magnus's formula, from arrays or tensors. `log_humidity` is the log of a share."""
    slope, offset = _MAGNUS
    log_pressure = log_humidity + slope * temperature / (offset + temperature)
    return offset * log_pressure / (slope - log_pressure)
