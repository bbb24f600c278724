"""Backtests and comparisons. A config and a `LoadData` come in; an `Evaluation` of past forecasts goes out.

Read `evaluate` in `backtest.py` first. It takes its origins from `origins.py`, or from `routine.py` for a forecast that
is issued daily. `result.py` turns the forecasts into forecasts.csv and metrics.json, with the help of `peaks.py` and
`diagnosis.py`. `compare.py` ranks several models, and `gaps.py` says whether a difference could be luck.

The subpackage `analysis` builds the tables that explain a fitted model.
"""
