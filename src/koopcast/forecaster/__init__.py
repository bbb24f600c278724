"""The public `Forecaster` and `Forecast`.

In: a user's settings and load. Out: a fitted model, and forecasts as arrays and tables. These classes only call the
stages below them. Read `forecaster.py` first.
"""
