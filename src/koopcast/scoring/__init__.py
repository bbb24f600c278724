"""Measures of forecast error. Arrays of forecasts and of actual load come in; a score for each series goes out.

Read `metrics.py` first: it defines WAPE, bias, CRPS and coverage. `past_forecasts.py` holds forecasts from several
origins beside the load that followed. Fitting, monitoring and backtests all score with this package.
"""
