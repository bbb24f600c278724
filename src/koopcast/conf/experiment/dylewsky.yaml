# @package _global_
# Dylewsky et al. (2022): eight windows, each fitted on four weeks of delay vectors, two weeks ahead.
defaults:
  - override /model: forced_dmd_published

models: [forced_dmd_published, dmd_published, lstm_dylewsky, arima, gpr, egpr, seasonal_naive, forced_dmd]
horizon: 14d
history: 1033h
backtest:
  stride: spread
  origins: 8
  refit: true
