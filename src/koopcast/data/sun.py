"""The sun's height, and the irradiance under a clear sky."""

import numpy as np

_DAYS_TO_NOON_OF_2000 = 10957.5  # from 1970


def sun_terms(seconds: np.ndarray, longitude: float, latitude: float) -> np.ndarray:
    """[time, 2]: the clear sky's irradiance and the sine of the elevation, each in about its standard deviations."""
    height = sine_of_elevation(seconds, longitude, latitude)
    return np.stack([(clear_sky(height) - 250) / 300, height / 0.5], axis=-1)


def sine_of_elevation(seconds: np.ndarray, longitude: float, latitude: float) -> np.ndarray:
    """By the Astronomical Almanac's short formulae, which are good to a hundredth of a degree."""
    days = seconds / 86400 - _DAYS_TO_NOON_OF_2000
    anomaly, tilt = np.radians(357.529 + 0.98560028 * days), np.radians(23.439)
    along = np.radians(280.459 + 0.98564736 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    declination = np.arcsin(np.sin(tilt) * np.sin(along))
    ascension = np.arctan2(np.cos(tilt) * np.sin(along), np.cos(along))
    hour_angle, north = np.radians(280.46062 + 360.98564737 * days + longitude) - ascension, np.radians(latitude)
    return np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * np.cos(hour_angle)


def clear_sky(height: np.ndarray) -> np.ndarray:
    """Haurwitz's model, in W/m2 on level ground. `height` is the sine of the elevation."""
    return 1098 * height.clip(min=0) * np.exp(-0.057 / height.clip(min=0.01))
