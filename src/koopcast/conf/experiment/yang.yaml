# @package _global_
# Yang: STL-ICEEMDAN against four single learners, a day ahead, after the paper's cleaning.
defaults:
  - override /cleaning: paper
  - override /model: stl_iceemdan

models: [stl_iceemdan, elm, svr, lstm, tcn]
horizon: 1d
