"""Forecasts with a fitted model.

In: a `FittedModel`, load that suits it, and the steps that are asked for. Out: a `Distribution` for every series.
Read `fitted_model.py` first. It makes the `forecast_inputs`, runs each `fitted_chunk` of series, and lets the
`forecast_builder` gather the results. `online_learning.py` first brings the model up to date with newer readings.
"""
