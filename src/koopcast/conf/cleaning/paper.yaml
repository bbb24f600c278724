# The cleaning in Yang's paper. It treats zeros as missing, and clips real peaks.
defaults:
  - default
  - _self_

rules: [drop, interpolate, same_day, horizontal, vertical]
