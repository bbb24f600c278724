"""The weather providers that `data.weather` can name."""

from koopcast.weather.open_meteo import source as open_meteo
from koopcast.weather.source import WeatherSource

PROVIDERS: dict[str, type[WeatherSource]] = {open_meteo.NAME: open_meteo.OpenMeteoSource}


def provider_named(weather: object) -> type[WeatherSource] | None:
    """The provider that the value of `data.weather` names; None if the value is a file, a table or unset."""
    return PROVIDERS.get(str(weather))
