# Two CPU processes, each on its own batches. For lstm and tcn.
defaults:
  - cpu
  - _self_

devices: 2
strategy: ddp_spawn
