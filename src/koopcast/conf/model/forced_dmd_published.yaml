# Dylewsky et al.: d=362, r=16, q=16, 8 forcing modes.
defaults:
  - dmd_published
  - _self_
  - override /forcing@_global_.forcing: gp_published

forcing: ${forcing}
forcing_modes: 8
state_modes: 362
memory: 16
spacing: 1h
epochs: 4
batches_per_epoch: 8
learning_rate: 0.25
