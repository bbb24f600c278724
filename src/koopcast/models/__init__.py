"""A folder for each family of models.

In each, a `Predictor` is a plain torch module that forecasts and is saved, and a `Model` is the LightningModule that
fits it. A family's `__init__` imports neither, so that forecasting does not wait for Lightning.
"""
