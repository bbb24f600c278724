"""The sun's height, and the irradiance under a clear sky."""

import numpy as np

SUN_TERMS = 2
CLEAR_SKY_MEAN, CLEAR_SKY_SPREAD = 250, 300  # in W/m²
_DAYS_TO_NOON_OF_2000 = 10957.5  # from 1970


def sun_terms(seconds: np.ndarray, longitude: float, latitude: float) -> np.ndarray:
    """[time, 2]: the clear sky's irradiance and the sine of the sun's elevation, each scaled to about unit variance."""
    height = sine_of_elevation(seconds, longitude, latitude)
    return np.stack([(clear_sky(height) - CLEAR_SKY_MEAN) / CLEAR_SKY_SPREAD, height / 0.5], axis=-1)


def terms_at_night() -> np.ndarray:
    """What `sun_terms` gives when the sun is on the horizon."""
    return np.array([-CLEAR_SKY_MEAN / CLEAR_SKY_SPREAD, 0])


def sine_of_elevation(seconds: np.ndarray, longitude: float, latitude: float) -> np.ndarray:
    """The sine of the sun's elevation at `seconds` from 1970.

    It uses the Astronomical Almanac's short formulae, which are good to a hundredth of a degree.
    """
    days = seconds / 86400 - _DAYS_TO_NOON_OF_2000
    mean_anomaly = np.radians(357.529 + 0.98560028 * days)
    tilt = np.radians(23.439)
    mean_longitude = 280.459 + 0.98564736 * days
    ecliptic_longitude = np.radians(mean_longitude + 1.915 * np.sin(mean_anomaly) + 0.020 * np.sin(2 * mean_anomaly))
    declination = np.arcsin(np.sin(tilt) * np.sin(ecliptic_longitude))
    right_ascension = np.arctan2(np.cos(tilt) * np.sin(ecliptic_longitude), np.cos(ecliptic_longitude))
    hour_angle = np.radians(280.46062 + 360.98564737 * days + longitude) - right_ascension
    north = np.radians(latitude)
    return np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * np.cos(hour_angle)


def clear_sky(height: np.ndarray) -> np.ndarray:
    """The irradiance on level ground in W/m2, by Haurwitz's model. `height` is the sine of the sun's elevation."""
    return 1098 * height.clip(min=0) * np.exp(-0.057 / height.clip(min=0.01))
