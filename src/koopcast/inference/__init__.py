"""From a fitted model to forecasts. Nothing here needs Lightning."""
