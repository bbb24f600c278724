"""Forecasts that add up over a network: its `nodes`, their `reconciliation`, and `paths` that add up too."""
