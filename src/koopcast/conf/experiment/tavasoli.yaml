# @package _global_
# Tavasoli et al. (2023): the last week of each month, refitted each time.
defaults:
  - override /model: kernel_koopman_published

models: [kernel_koopman_published, lstm_tavasoli, seasonal_naive, kernel_koopman]
horizon: 7d
history: 6w
backtest:
  stride: month_end
  refit: true
