defaults:
  - dmd
  - _self_
  - override /forcing@_global_.forcing: gp

forcing: ${forcing}
kick: 1d  # the interval between kicks
forcing_modes: 8
state_modes: 8  # the state's coordinates that the forcing model sees
memory: 1  # the recent kicks that it sees
spacing: 5h  # between its training examples
epochs: 2
batches_per_epoch: 5
learning_rate: 0.25
