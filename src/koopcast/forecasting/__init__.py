"""The way from load to a forecast: prepare, fit, predict and save. Only `fitting` needs Lightning."""
